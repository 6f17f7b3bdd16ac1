"""Compiling UFL and Numba loops once, on one rank, into caches that jobs may share."""
