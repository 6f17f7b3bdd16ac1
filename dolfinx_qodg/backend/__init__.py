"""What only serves speed or MPI: compilation, block matrices, collective errors."""
