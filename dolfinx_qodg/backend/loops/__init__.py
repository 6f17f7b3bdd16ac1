"""The Numba loops over cells and their sides, and the tables that they read.

How to read them:

- A function marked `@Loop` is compiled at its first call. It reads plain arrays and NamedTuples of
  them, and writes its last argument. Its caller passes a communicator first.
- One marked `@twin_of` is a `Loop` too. Its twin in `twins/` does the same with NumPy's arrays, and
  stands in for it while the work is too little to repay a compilation.
- A function marked `@inlined` is a helper that is compiled into its callers, and costs nothing to
  call. It must lie in this folder, whose text is the version of the cache.
- `sizes` holds constants: a loop is compiled for each element, and its short ranges are unrolled.
  A helper that takes its ranges from `sizes` is faster than one that takes them from an array.
- An optional argument is None if it is absent, and `if … is not None` is settled at compilation.
  So is a test of an array's `ndim`.
- A loop allocates nothing, and so has no array expressions. `scratch` gives it small work arrays.
- Vectors are flat. `indices.py` says where each value lies in them.

The indices have the same names throughout:

    c       a cell                          a, b    components of u
    f       a facet of the cell             x       a direction in space
    q       a point on the facet            i, j    nodes
    k, s    entries: pairs of a node and a component, on a cell or on a side

A side is a facet as one of its cells sees it.
"""
