"""The Numba loops over cells and their sides, and the tables that they read."""
