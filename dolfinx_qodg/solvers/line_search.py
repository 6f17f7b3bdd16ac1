"""A search for the zero of the residual's component along a Newton step."""

import math
from collections.abc import Callable

_TOLERANCE = 0.25  # Against the first slope. A better length would not save a Newton step.
_MAX_TRIALS = 40  # These can shorten a step by 28 digits.
_LONGEST = 64.0  # Beyond it a new direction is worth more.
_GROWTH = 4.0  # The most that one trial lengthens a step.
# A trial stays off the ends of a bracket, where the secant creeps.
_NEAR_END = 0.2
_FAR_END = 0.8


def is_flat(slope: float, initial: float) -> bool:
    """Tell whether a slope is near enough to zero, against the negative one at the start."""
    return abs(slope) <= -_TOLERANCE * initial


def find_length(slope: Callable[[float], float], initial: float) -> float | None:
    """Return a length at which an increasing function nearly vanishes, or None.

    For a monotone operator F and a step d that function is d · F(x + length · d). Unlike the
    norm of the residual it does not depend on how the equations are scaled.

    Args:
        slope: The function. Where it is not finite the step counts as too long.
        initial: Its negative value at 0.
    """
    if not initial < 0:
        return None
    low = 0.0
    high = math.inf
    at_low = initial
    at_high = math.inf
    length = 1.0
    for _ in range(_MAX_TRIALS):
        value = slope(length)
        if is_flat(value, initial) or (value < 0 and length >= _LONGEST):
            return length
        if value < 0:
            low = length
            at_low = value
        else:
            high = length
            at_high = value if value > 0 else math.inf
        if high == math.inf:
            reach = initial / (initial - value) if value > initial else math.inf
            length *= min(_GROWTH, reach)
        else:
            secant = at_low / (at_low - at_high)
            length = low + (high - low) * min(_FAR_END, max(_NEAR_END, secant))
    return low or None
