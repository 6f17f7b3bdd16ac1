"""From the numbers that a file gives its nodes, which may have gaps, to their places."""

from collections.abc import Callable

import numpy as np


def indexer(numbers: np.ndarray, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return what finds numbers in the list, with -1 for one that is not there."""
    if not len(numbers):
        raise ValueError("it has no nodes")
    known, first, copies = np.unique(numbers, return_index=True, return_inverse=True)
    if not np.array_equal(points, points[first[copies]], equal_nan=True):
        raise ValueError("two different nodes have the same number. Save one mesh to a file")

    def indices(wanted: np.ndarray) -> np.ndarray:
        found = np.searchsorted(known, wanted) % len(known)
        return np.where(known[found] == wanted, first[found], -1)

    return indices
