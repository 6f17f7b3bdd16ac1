"""Continuation, Newton's method and the preconditioner. They know no scheme by name."""
