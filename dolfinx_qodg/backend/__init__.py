"""What only serves speed or MPI, by subject."""
