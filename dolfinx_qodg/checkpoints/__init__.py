"""Saving a run, and loading it on any number of ranks. docs/checkpoints.md has the format."""
