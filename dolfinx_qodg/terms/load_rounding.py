"""What rounding does to the terms in u.

It hides small changes of u: for exp(u) - 1 those below 1e-16, however small u is. And where terms
cancel, it leaves a noise that changes with every digit of u.
"""

import numpy as np
from dolfinx import fem

from ..backend.matrices.by_component import Components
from ..backend.mpi.numbering import owned_vector
from ..operators.blended_load import BlendedLoad
from ..operators.load_derivative import LoadDerivative

_STEPS = 10.0 ** np.arange(-40, 4, 2)  # From below any unit of u to beyond the usual ones.
_SEEN = 0.02  # A secant is this near the tangent once rounding is out of the way.
_JUMP = 2.0  # Rounding hides a change. A load whose secant is further off than this jumps.
# Relative changes of u whose square is lost to rounding. A jump does not show in all of them.
_HAIRS = 1e-9, -1e-11, 1e-13, -1e-13


def resolutions(load: BlendedLoad, derivative: LoadDerivative, u: fem.Function) -> np.ndarray:
    """Return, for each component, the step from u = 0 below which the secant misses the tangent.

    It leaves u, the load and its derivative at other values.
    """
    width = u.x.block_size
    components = Components(width)
    u.x.array[:] = 0
    derivative.update()
    at_zero = owned_vector(load.update()).copy()

    def resolution(a: int) -> float:
        u.x.array[:] = 0
        u.x.array[a::width] = 1
        slope = derivative.of_values(owned_vector(u))
        misfits = []
        for step in _STEPS:
            u.x.array[a::width] = step
            gap = (owned_vector(load.update()) - at_zero) / step - slope
            misfits.append(np.sqrt(components.dots(gap, gap)[a] / components.dots(slope, slope)[a]))
            if not _SEEN < misfits[0] < _JUMP:
                return 0.0
            if len(misfits) > 2 and max(misfits[-2:]) < _SEEN:
                return float(_STEPS[len(misfits) - 2])
        return 0.0

    return np.array([resolution(a) for a in range(width)])


def scatter(load: BlendedLoad, u: fem.Function) -> np.ndarray:
    """Return, for each component, the integral of the load's noise at the current u.

    That is its second difference across a hair. It leaves u and the load at other values.
    """
    values = u.x.array.copy()
    comm = u.function_space.mesh.comm

    def at(factor: float) -> np.ndarray:
        u.x.array[:] = factor * values
        return np.array(owned_vector(load.update()).array_r).reshape(-1, u.x.block_size)

    bends = (at(1 + hair) - 2 * at(1 + 2 * hair) + at(1 + 3 * hair) for hair in _HAIRS)
    return np.nan_to_num(np.min([comm.allreduce(abs(bend).sum(axis=0)) for bend in bends], axis=0))
