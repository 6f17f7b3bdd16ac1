"""When two times count as one."""

import numpy as np

_ROUNDING = 16 * np.finfo(np.float64).eps  # Against their size.


def blur(time: float, step: float = 0.0) -> float:
    """Return the distance within which other times cannot be told from one at a step's end."""
    return float(_ROUNDING * max(abs(time), step))
