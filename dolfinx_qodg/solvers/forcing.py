"""The share of the residual that the linear solve of a Newton step may leave."""

import math
from typing import NamedTuple

from .progress import Progress

_LOOSEST_LAST = 0.1  # A step that is meant to be the last gains at least a digit.
_AIM = 0.3  # Against the tolerance. The estimate of the error is no better than that.
_BLIND_AIM = 0.1  # The same before there is any estimate.
_TRIAL = 1e-3  # Enough to show how fast a preconditioner is.
_TIGHTEST = 1e-13  # Rounding allows no more.


class Thrift(NamedTuple):
    """How exactly to solve. A step gains nothing from far more than Newton's own rate.

    Attributes:
        share: Of that rate in the last step.
        least: Whatever the rate.
        most: Likewise.
        first: For a step that has none before it.
        reach: A step that could meet the tolerance with this share may try to.
    """

    share: float
    least: float
    most: float
    first: float
    reach: float = 1.0


LOOSE = Thrift(share=0.5, least=0.01, most=0.3, first=0.05)  # Where iterations are the cost.
QUADRATIC = LOOSE._replace(share=0.1, least=3e-3, reach=1e-4)  # The same if nothing lags.
TIGHT = Thrift(share=0.1, least=1e-5, most=0.3, first=1e-3)  # Beside a factorisation they are not.
# A chord is no better than the solve that it aims by, and new patches cost several iterations.
STEADY = Thrift(share=0.5, least=0.01, most=0.03, first=0.03)


def linear(progress: Progress, is_trial: bool) -> float:
    """Return it for a linear problem, which one step should solve unless that `is_trial`."""
    if progress.error < math.inf:
        return max(_enough(progress), _TIGHTEST)
    return max(_BLIND_AIM * progress.tolerance, _TRIAL if is_trial else _TIGHTEST)


def nonlinear(progress: Progress, thrift: Thrift) -> float:
    """Return it for any other problem."""
    enough = _enough(progress)
    if not 0 < progress.step < math.inf:
        return max(_first(progress, thrift), enough)
    rate = progress.error / progress.step
    if enough >= max(rate**2, thrift.reach):  # Newton's rate is squared in each step.
        return enough
    return max(min(thrift.most, max(thrift.least, thrift.share * rate)), enough)


def _first(progress: Progress, thrift: Thrift) -> float:
    """Return it for a first step, which may do a little better than its precedent, and end."""
    if progress.precedent is None or progress.precedent.step == 0:
        return thrift.first
    step, error = progress.precedent
    return min(thrift.first, max(thrift.share * error, _AIM * progress.tolerance) / step)


def _enough(progress: Progress) -> float:
    """Return the share that would just meet the tolerance."""
    if progress.error == 0:
        return _LOOSEST_LAST
    return min(_LOOSEST_LAST, _AIM * progress.tolerance / progress.error)
