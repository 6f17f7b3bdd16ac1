"""Newton's method on one member of the law's family, and on the user's own law.

Every quantity is relative to the size of the solution's components, so units play no part.
"""

import dataclasses
import logging
import math

from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike

from ..backend.mpi.ranks import on_all
from ..laws.relaxation import Stage
from ..solvers.gauge import ratio
from ..solvers.newton import SEARCHING, Manner, Newton
from ..system.system import System

REGULARIZATION = 1e-9  # Against the root mean square of the gradient.
ROUGH = 3e-3  # The tolerance of a solve that only gives a start for the next.
_LEAST_SLOPE = 1e-3  # Against max |u| / diam Ω, and against what the law amounts to at rest.
_SETTLED = 2.0  # The factor within which a solution's size must meet the one that was assumed.
_REPEATS = 20  # Two or three settle the size, unless u runs off to 0 or to infinity.
_FAR = 0.1  # After such a change in u, sizes that were held up on the way are measured anew.
_STIFF = 50.0  # With a higher contrast between directions, the compact matrix is of no use.
_NO_FLOOR = 1e-16  # Against δ, in whose rounding such a floor is lost.
_LOST_FLOOR = 1e-15  # A bound for it that allows for rounding.
_LOOSE_LIMIT = 10  # A limit on the viscosity serves until its solution calls for this multiple.


def gradient_sizes(system: System, x: PETSc.Vec, otherwise: ArrayLike) -> np.ndarray:
    """Return the size of the current gradient, kept above rounding where u is nearly constant.

    A component that is 0 gets the value `otherwise`.
    """
    traits = system.relaxation.traits
    diameter = system.discrete.diameter
    sizes = system.components.peaks(x)
    negligible = system.negligible()
    natural = np.where(sizes > negligible, sizes, 0.0) / diameter
    least = _LEAST_SLOPE * traits.tied(np.maximum(natural, system.measured.rest_slopes))
    least = np.maximum(least, system.blurred_slopes())
    slopes = np.maximum(system.terms.stress.gradient.mean_norm(traits), least)
    return np.where(slopes > negligible / diameter, slopes, otherwise)


@dataclasses.dataclass(frozen=True)
class Stages:
    """What all ways of one solve have in common. A method that solves returns None, or what failed.

    Attributes:
        tolerance: What the user asked for, if it is looser than `snes_rtol`.
        usual: The slopes to take while a component has none.
    """

    system: System
    newton: Newton
    tolerance: float
    usual: np.ndarray

    def slopes(self, x: PETSc.Vec, otherwise: ArrayLike | None = None) -> np.ndarray:
        """Return the `gradient_sizes`, by default with the usual ones where there are none."""
        return gradient_sizes(self.system, x, self.usual if otherwise is None else otherwise)

    def run(
        self, x: PETSc.Vec, stage: Stage, tolerance: float = ROUGH, manner: Manner = SEARCHING
    ) -> str | None:
        """Solve at a stage, from x."""
        newton = self.newton
        steps = newton.steps
        iterations = newton.iterations
        if self.is_stiff():
            newton.go_direct(anyway=True)
        self.system.select(stage)
        failure = newton.solve(x, tolerance, manner)
        if failure and newton.go_direct():
            failure = newton.solve(x, tolerance, manner)
            if failure:
                newton.go_iterative()  # The Krylov method was not to blame.
        newton.log(
            logging.INFO,
            "p = %.4g, linear below %.1e: %d Newton steps, %d Krylov iterations, %s",
            *(self.system.relaxation.numbers.exponent[0], self.regularization().max()),
            *(newton.steps - steps, newton.iterations - iterations, failure or "converged"),
        )
        return failure

    def finish(
        self, x: PETSc.Vec, tolerance: float | None = None, manner: Manner = SEARCHING
    ) -> str | None:
        """Solve with the user's law, again if the floor or the law's sizes are out of scale."""
        tolerance = self.tolerance if tolerance is None else tolerance
        system = self.system
        system.assign(x, move_lagged=False)
        stage = self.last_stage(self.slopes(x))
        for _ in range(_REPEATS):
            if failure := self.run(x, stage, tolerance, manner):
                return failure
            used = stage
            stage = self.last_stage(self.slopes(x, stage.pivot))
            is_stale = system.is_held_up() and self.newton.change > _FAR
            if self.suits(used, stage) and not is_stale:
                return None
        return "the size of the solution does not settle"

    def is_stiff(self) -> bool:
        """Tell whether the law resists some jumps far more than others, as rubber does."""
        return self.system.measured.contrast() > _STIFF

    def change(self, old: PETSc.Vec, x: PETSc.Vec) -> float:
        """Return the largest change of a component, against its largest value."""
        peaks = self.system.components.peaks
        return float(ratio(peaks(x - old), peaks(x)).max())

    def last_stage(self, slopes: np.ndarray) -> Stage:
        """Return the stage that stands for the user's law, at a solution of this size."""
        law = self.system.law
        traits = self.system.relaxation.traits
        is_fine = law.delta >= REGULARIZATION * slopes
        floors = np.where(is_fine, _NO_FLOOR * law.delta, REGULARIZATION * slopes)
        spares_law = traits.is_regular and (law.p == 2 or bool(is_fine.all()))
        return Stage(1.0, slopes, floors, self.limits(slopes), spares_law)

    def suits(self, used: Stage, wanted: Stage) -> bool:
        """Tell whether a stage is near enough to the one that its solution calls for."""
        is_near = np.abs(np.log(np.divide(used.floor, wanted.floor))) < math.log(_SETTLED)
        has_floor = not (used.spares_law and self.system.law.p == 2)
        is_free = np.less_equal(wanted.limit, np.multiply(_LOOSE_LIMIT, used.limit))
        return used.theta == 1 and bool((is_near.all() or not has_floor) and is_free.all())

    def regularization(self) -> np.ndarray:
        """Return the |g| below which the current stage takes the law as linear."""
        stage = self.system.relaxation.stage
        delta = self.system.law.delta
        is_exact = stage.spares_law | np.less(stage.floor, _LOST_FLOOR * delta)
        return np.where(is_exact, 0.0, stage.floor)

    def limits(self, slopes: np.ndarray) -> np.ndarray | float:
        """Return the viscosity at which the mean flux leaves a gradient that can be neglected."""
        system = self.system
        if system.law.is_built_in or system.law.p >= 2:
            return math.inf
        floors = REGULARIZATION * slopes
        flux = system.terms.stress.mean_flux()
        limits = np.where((flux > 0) & (flux < np.inf), flux / floors, np.inf)
        at_floors = system.relaxation.sizes() * system.relaxation.viscosity(floors)
        is_idle = on_all(system.discrete.comm, (at_floors <= limits).all())
        # A material may thicken, whatever the law's p. A higher floor would then make it rigid.
        return limits if is_idle or not system.measured.thickens(floors, slopes) else math.inf
