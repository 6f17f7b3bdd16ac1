"""The ways to a solution, in their order, and the one test that each result must pass."""
