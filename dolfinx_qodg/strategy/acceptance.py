"""The one test that a solution must pass, whichever way it was found."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..solvers.gauge import Gauge, ratio
from .stages import Stages

_MARGIN = 30.0  # On the tolerance. A residual is at most about as large as the error.
_LEAST_BOUND = 1e-6  # Whatever the tolerance, rounding may leave this much of an error.
_GROWN = 1e3  # A u this large, against what is given, may have run away,
_HIDDEN = 1e-2  # and has if it leaves this share of the load in the residual.


class Rejection(NamedTuple):
    """Why a result is no solution.

    Attributes:
        reason: For the user.
        is_imbalance: Whether the load on a piece that nothing holds is out of balance.
        lost_share: If it solves the equation, the share of the cells where the law is not monotone.
    """

    reason: str
    is_imbalance: bool = False
    lost_share: float = 0.0


class Given(NamedTuple):
    """What the input says of the solution's scale.

    Attributes:
        sizes: The largest value that the guess, the data or the law at rest give each component.
        load: The load at the guess, on the unknowns.
    """

    sizes: np.ndarray
    load: PETSc.Vec


def examine(stages: Stages, x: PETSc.Vec, given: Given) -> Rejection | None:
    """Test x on the user's own equation. The system must have been linearised near it."""
    system = stages.system
    gauge = stages.newton.gauge
    residuals = gauge.residual(stages.newton.residual_at(x))
    used = system.relaxation.stage
    wanted = stages.last_stage(stages.slopes(x, used.pivot))
    if not (system.is_as_posed() and stages.suits(used, wanted)):
        return Rejection("it solves an equation on the way, and not the given one")

    if system.terms.load.blur().any():  # The rounding at another u excuses nothing here.
        system.terms.load.read_rounding()
    sizes, noise, _ = gauge.sizes(x)
    bound = max(_MARGIN * stages.newton.allowed_error(stages.tolerance), _LEAST_BOUND)
    fails = ~(residuals <= bound * sizes + _MARGIN * noise)
    if fails.any():
        a = int(np.argmax(fails))
        where = f"component {a}" if len(fails) > 1 else "u"
        return Rejection(f"the residual is {ratio(residuals, sizes)[a]:.1e} of the size of {where}")

    given = given._replace(sizes=np.maximum(given.sizes, system.terms.load.blur()))
    is_excused = (residuals > bound * sizes) | (system.measured.void_share() > 0)
    if (is_excused & _hides_load(gauge, x, residuals, given)).any():
        return Rejection("u grows until rounding hides the load")

    if excess := system.terms.constraint.imbalance(with_law=system.relaxation.traits.is_geometric):
        return Rejection(excess, is_imbalance=True)

    if share := system.measured.lost_share():
        reason = f"the law is not monotone in {100 * share:.3g}% of the cells"
        return Rejection(reason, lost_share=share)
    return None


def _hides_load(gauge: Gauge, x: PETSc.Vec, residuals: np.ndarray, given: Given) -> np.ndarray:
    """Mark the components that have far outgrown the input, and still leave much of the load."""
    loads = gauge.residual(given.load)
    is_left = (loads > 0) & (residuals > _HIDDEN * (loads + gauge.couplings @ loads))
    return np.asarray(is_left & (gauge.peaks(x) > _GROWN * given.sizes))
