"""Noticing that the user's loop has changed a Function or a Constant of the problem."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from .history import Datum, History, shares_values


class Data:
    """Those in some expressions that the clock neither sets nor follows."""

    def __init__(self, history: History, expressions: Iterable[Expr]) -> None:
        self._comm = history.comm
        held = [d for e in expressions for d in [*extract_coefficients(e), *extract_constants(e)]]
        own = [history.time, history.weights]
        own += [datum for track in history.tracks for datum in (track.datum, *track.earlier)]
        self._data = [d for d in dict.fromkeys(held) if not any(shares_values(d, o) for o in own)]

    def summary(self) -> np.ndarray:
        """Return numbers that stand for their values, on any ranks and in any order of creation."""
        return np.sort(np.concatenate([np.zeros(0), *map(self._numbers, self._data)]))

    def _numbers(self, datum: Datum) -> np.ndarray:
        if isinstance(datum, fem.Constant):
            return np.ravel(datum.value)
        owned = datum.x.array[: datum.x.index_map.size_local * datum.x.block_size]
        sums = [owned.clip(min=0).sum(), owned.clip(max=0).sum()]
        return np.asarray(self._comm.allreduce(np.array(sums)))
