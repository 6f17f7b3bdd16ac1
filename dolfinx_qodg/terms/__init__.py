"""The terms that add up to a system, each in a file of its own."""
