"""A first Newton step without a linear solve, in a series of like solves such as steps in time.

If the residual at the guess is about a combination of those that the last solves have removed, the
step to take is the same combination of their changes.
"""

import collections
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from .gauge import Gauge

_KEPT = 3  # Solves. More would add their errors, and little else.
_ALIKE = 0.2  # The combination may leave this share of each component's residual.
_FURTHEST = 2.0  # Against the last change. A longer step would reach beyond what has been seen.
_LEAST_SQUARE = 1e-290  # One over less would overflow.
_DEPENDENT = 1e-12  # A smaller share of the largest square is rounding.


class Forecast:
    """Remembers the last solves."""

    def __init__(self, gauge: Gauge) -> None:
        self._gauge = gauge
        self._removed: collections.deque[PETSc.Vec] = collections.deque(maxlen=_KEPT)
        self._changes: collections.deque[PETSc.Vec] = collections.deque(maxlen=_KEPT)
        self._gram = np.zeros((0, 0, gauge.components.width))  # Of the removed residuals.
        self._start: PETSc.Vec
        self._unloaded: PETSc.Vec | None = None  # The last residual, without the load.

    def advance(self, x: PETSc.Vec, load: PETSc.Vec, residual: Callable[[], PETSc.Vec]) -> bool:
        """Move a guess x if the last solves were alike, and tell whether so.

        As a rule only the `load` has changed, which spares the `residual` at the guess.
        """
        if self._unloaded is not None and self._advance(x, self._unloaded - load):
            return True
        return self._advance(x, residual().copy())

    def _advance(self, x: PETSc.Vec, F: PETSc.Vec) -> bool:
        gauge = self._gauge
        self._start = F
        if not self._changes:
            return False
        weights = self._fit(F)
        left = F.copy()
        left.maxpy(-weights, list(self._removed))
        step = x.duplicate()
        step.zeroEntries()
        step.maxpy(weights, list(self._changes))
        is_alike = gauge.residual(left) <= _ALIKE * gauge.residual(F)
        is_near = gauge.peaks(step) <= _FURTHEST * gauge.peaks(self._changes[-1])
        if moves := bool((is_alike & is_near).all()):
            x.axpy(1.0, step)
        return moves

    def note(self, change: PETSc.Vec, F: PETSc.Vec, load: PETSc.Vec) -> None:
        """Take the change from that guess to the solution, and the residual and the load there."""
        self._unloaded = F + load
        self._start.axpy(-1.0, F)
        self._removed.append(self._start)
        self._changes.append(change.copy())
        components = self._gauge.components
        count = len(self._removed)
        gram = np.empty((count, count, components.width))
        older = slice(len(self._gram) - count + 1, None)
        gram[:-1, :-1] = self._gram[older, older]
        gram[-1] = gram[:, -1] = [components.dots(self._start, other) for other in self._removed]
        self._gram = gram

    def _fit(self, F: PETSc.Vec) -> np.ndarray:
        """Return the weights of the nearest combination, with each component in its own units."""
        dots = self._gauge.components.dots
        products = np.array([dots(F, removed) for removed in self._removed])
        squares = dots(F, F)
        weights = np.divide(1, squares, out=np.zeros_like(squares), where=squares > _LEAST_SQUARE)
        shares = self._gram @ weights, products @ weights
        matrix, right = (np.where(np.isfinite(values), values, 0.0) for values in shares)
        return np.asarray(np.linalg.lstsq(matrix, right, _DEPENDENT)[0])
