"""When Newton's method has converged.

The error of an iterate is estimated as the last step, times the drop of the residual in that step.
Set against the size of the solution, this measures the natural distance, on any mesh and in any
units. Every component must pass by itself.
"""

import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from .gauge import Gauge, ratio

_STALLED = 1e-8  # Rounding may keep the error from falling below this, whatever the tolerance.
_STAGNANT = 0.5  # A residual that keeps more than this share has stalled.
_FALLING = 1e-2  # One that keeps less than this share is not yet rounding, whatever is estimated,
_RESOLVED = 1e-3  # if rounding is less than this share of the component.
_BY_RESIDUAL = 0.3  # The error is at least about this share of the residual.


class Outcome(NamedTuple):
    """A `step` and the `error` that it has left, as in `Progress`."""

    step: float
    error: float


class Progress:
    """The record of one solve.

    Attributes:
        step: The largest relative size of a component's last step. Before the first it is inf.
        error: Likewise, what that step has left, unless rounding explains it.
        first: Both after the first step.
        precedent: The same of an earlier solve whose guess was about as good, if there is one.
    """

    def __init__(self, gauge: Gauge, tolerance: float) -> None:
        self._gauge = gauge
        self.tolerance = tolerance
        self.step = self.error = math.inf
        self.first: Outcome | None = None
        self.precedent: Outcome | None = None
        self._steps: np.ndarray | None = None

    def begin_step(self, F: PETSc.Vec, y: PETSc.Vec) -> None:
        """Note a full step y, and the residual from which it starts."""
        self._steps = self._gauge.step(y)
        self.residuals = self._gauge.residual(F)

    def end_step(self, x: PETSc.Vec, F: PETSc.Vec) -> bool:
        """Note where the step has led, and tell whether that is near enough."""
        if self._steps is None:
            return False
        gauge = self._gauge
        steps = self._steps
        sizes, noise, resolution = gauge.sizes(x)
        residuals = gauge.residual(F)
        drops = np.minimum(1.0, ratio(residuals, self.residuals + gauge.couplings @ steps))
        errors = np.maximum(steps * drops, _BY_RESIDUAL * (residuals - noise))
        is_stalled = (drops > _STAGNANT) | (residuals <= noise)
        is_small = errors <= _STALLED * sizes
        is_gaining = (drops < _FALLING) & ~is_small & (resolution < _RESOLVED * sizes)
        is_rounding = ((errors <= resolution) & ~is_gaining) | (is_stalled & is_small)
        self.step = float(ratio(steps, np.maximum(sizes, resolution)).max())
        self.error = float(np.where(is_rounding, 0.0, ratio(errors, sizes)).max())
        self.first = self.first or Outcome(self.step, self.error)
        return self.error <= self.tolerance
