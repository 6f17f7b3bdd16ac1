"""Dörfler's marking, with no rank seeing more than its own cells."""

from mpi4py import MPI

import numpy as np

from ..backend.mpi.ranks import maximum

# Histograms this fine and this many leave the threshold open by far less than a tie.
_BINS = 1024
_ROUNDS = 3
_NEGLIGIBLE = 1e-30  # Against the largest square.
_DEEPEST = 70.0  # A little more than minus its logarithm.
_TIE = 1e-5  # Cells of a symmetric mesh differ by rounding, which must not decide between them.


def dorfler(comm: MPI.Comm, squares: np.ndarray, share: float) -> np.ndarray:
    """Return this rank's part of the fewest cells that hold a share of the sum over all ranks.

    The threshold is found by a histogram of the logarithms, and then by finer ones.
    """
    top = maximum(comm, squares)
    if top == 0:
        return np.zeros(0, dtype=np.int32)
    weights = squares / top
    depths = -np.log(np.maximum(weights, _NEGLIGIBLE))
    start = 0.0
    width = _DEEPEST
    for _ in range(_ROUNDS):
        width /= _BINS
        bins = np.clip((depths - start) // width, 0, _BINS).astype(int)
        sums = comm.allreduce(np.bincount(bins, weights, _BINS + 1)).cumsum()
        start += width * np.searchsorted(sums, share * sums[-1])
    return np.flatnonzero(depths <= start + width + _TIE).astype(np.int32)
