"""PETSc matrices whose rows are filled cell by cell, with no entry sent between ranks."""
