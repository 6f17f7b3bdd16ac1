"""The least change of u that a load can see. For exp(u) - 1 it is 1e-16, however small u is."""

import numpy as np
from dolfinx import fem

from ..backend.matrices.by_component import dots
from ..backend.mpi.numbering import owned_vector
from ..operators.load_derivative import LoadDerivative
from ..operators.loads import RightSide

_STEPS = 10.0 ** np.arange(-40, 4, 2)  # From below any unit of u to beyond the usual ones.
_SEEN = 0.02  # A secant is this near the tangent once rounding is out of the way.
_JUMP = 2.0  # Rounding hides a change. A load whose secant is further off than this jumps.


def resolutions(load: RightSide, derivative: LoadDerivative, u: fem.Function) -> np.ndarray:
    """Return, for each component, the step from u = 0 below which the secant misses the tangent.

    It leaves u, the load and its derivative at other values.
    """
    width = u.x.block_size
    u.x.array[:] = 0
    derivative.forget(only_u_changed=True)
    derivative.update()
    at_zero = owned_vector(load.update()).copy()

    def resolution(a: int) -> float:
        u.x.array[:] = 0
        u.x.array[a::width] = 1
        slope = derivative.matrix @ owned_vector(u)
        misfits = []
        for step in _STEPS:
            u.x.array[a::width] = step
            gap = (owned_vector(load.update()) - at_zero) / step - slope
            misfits.append(np.sqrt(dots(gap, gap, width)[a] / dots(slope, slope, width)[a]))
            if not _SEEN < misfits[0] < _JUMP:
                return 0.0
            if len(misfits) > 2 and max(misfits[-2:]) < _SEEN:
                return float(_STEPS[len(misfits) - 2])
        return 0.0

    return np.array([resolution(a) for a in range(width)])
