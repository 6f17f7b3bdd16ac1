"""What keeps the ranks in step: sums, numbering, errors on all ranks, shared communicators."""
