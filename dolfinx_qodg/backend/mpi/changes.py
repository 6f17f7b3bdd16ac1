"""Noticing that some arrays hold what they held, so that work on them need not be done again."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from .ranks import on_all


class Seen:
    """Copies of the arrays that were last shown."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._copies: list[np.ndarray] | None = None

    def is_new(self, *arrays: np.ndarray) -> bool:
        """Tell whether these differ from them on any rank, and keep these."""
        is_same = self._copies is not None and all(map(np.array_equal, arrays, self._copies))
        if not is_same:
            self._copies = [array.copy() for array in arrays]
        return not on_all(self._comm, is_same)


def inputs_of(parts: Sequence[ufl.Form | Expr]) -> list[np.ndarray]:
    """Return the arrays of all Functions and Constants in some forms or expressions."""
    functions = dict.fromkeys(f for part in parts for f in extract_coefficients(part))
    constants = dict.fromkeys(c for part in parts for c in extract_constants(part))
    return [f.x.array for f in functions] + [c.value for c in constants]
