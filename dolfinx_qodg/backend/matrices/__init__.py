"""PETSc matrices that are stored by cell, or applied factor by factor."""
