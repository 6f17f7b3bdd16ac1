"""A problem's Dirichlet callables, called at times that the clock has yet to reach."""

import contextlib

import numpy as np
from dolfinx import fem

from ..spaces.discretization import Discretization

_IN_A_RUN = 2560  # Samples. Each is a call of Python, so a step gets its share of these,
_IN_A_STEP = 24, 512  # within these bounds.
_STEADY = 1e-9  # A sum that varies by less than this share of itself is rounding.


class Callables:
    """Two sums of each component over the nodes of its facets, as a `Source` of signals.

    Args:
        time: The clock's.
        discrete: That of the problem.
        span: The length of the run.
    """

    has_conditions = False

    def __init__(self, time: fem.Constant, discrete: Discretization, span: float) -> None:
        self._time = time
        self._comm = discrete.comm
        self._span = span
        self._callables = discrete.boundary.callables
        # The second sum sees a pulse that cancels in the first.
        phases = (
            np.sqrt([2, 3, 5]) @ given.points / discrete.diameter for given in self._callables
        )
        self._weights = [np.column_stack([np.ones_like(x), np.exp(np.sin(7 * x))]) for x in phases]

    def __bool__(self) -> bool:
        """Tell whether there are any."""
        return bool(self._callables)

    def samples(self, length: float) -> int:
        """Return how many a stretch of time gets."""
        return int(np.clip(_IN_A_RUN * length / self._span, *_IN_A_STEP))

    def data(self, times: np.ndarray) -> np.ndarray:
        """Return the sums. They are NaN where a call fails, which is left for a step to report."""
        sums = [np.full((len(times), given.width, 2), np.nan) for given in self._callables]
        now = float(self._time.value)
        try:
            for i, self._time.value in enumerate(times):
                for given, weights, own in zip(self._callables, self._weights, sums, strict=True):
                    with contextlib.suppress(Exception), np.errstate(all="ignore"):
                        own[i] = given.values().T @ weights
        finally:
            self._time.value = now
        return np.asarray(self._comm.allreduce(np.hstack(sums).reshape(len(times), -1).T))

    switches = data

    def parts(self, times: np.ndarray) -> np.ndarray:
        """Return their changes since the first time, so that no background hides a peak."""
        sums = self.data(times)
        changes = sums - sums[:, :1]
        return np.where(np.abs(changes) > _STEADY * np.abs(sums), changes, 0.0)
