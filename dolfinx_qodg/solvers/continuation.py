"""From any start to the solution: by Newton alone if it can, else along a path from a linear law.

Every quantity on the path is relative to the size of the solution, so units play no part.
"""

import logging
import math
from typing import NamedTuple

from petsc4py import PETSc

from ..laws import Structure
from ..meshes.geometry import bounding_box
from ..relaxation import Stage
from ..system import System
from .newton import Newton

REGULARIZATION = 1e-9  # Against the root mean square of the gradient.
_FIRST_FLOOR, _STAGE_TOLERANCE, _MAX_RETREATS = 0.1, 1e-3, 12
_log = logging.getLogger(__name__)


class ConvergenceError(RuntimeError):
    """A solve failed. It is raised on all ranks, and the problem keeps its last solution."""


class DataError(ConvergenceError, ValueError):
    """A solve failed because its data are not finite."""


class _Point(NamedTuple):
    """A stage, with its floor relative to the gradient's size. The last one has the floor 0."""

    theta: float
    floor: float


_TARGET = _Point(1.0, 0.0)


class Continuation:
    """Drives Newton's method to the solution of a system.

    Attributes:
        regularization: The gradient below which the last solve took the law as linear, or 0.
    """

    def __init__(self, system: System, newton: Newton) -> None:
        self._system, self._newton, self._law = system, newton, system.relaxation.law
        self.regularization = self._tolerance = 0.0
        self._diameter = math.dist(*bounding_box(system.setting.mesh))

    def solve(self, warm: bool, tolerance: float) -> None:
        """Solve for the current data, or raise.

        Args:
            warm: Whether to try Newton's method alone first, from the current u.
            tolerance: Holds in place of `snes_rtol` if it is looser.
        """
        self._tolerance = tolerance
        load, data = self._system.read_data()
        for name, size in ("load is", load), ("Dirichlet data are", data):
            if not math.isfinite(size):
                raise DataError(f"The {name} NaN or infinite somewhere: check every coefficient.")
        x = self._system.unknowns.create_vector()
        if load == data == 0:
            x.zeroEntries()
            self._system.assign(x)
            for function in self._system.scheme.memory:
                function.x.array[:] = 0
            self.regularization = 0.0
            return
        if warm:
            self._system.assign(x)
            if self._scale(x) > 0 and self._finish(x) is None:
                return
        self._follow_path(x, self._linear_start(x, load > 0, data > 0))

    def _linear_start(self, x: PETSc.Vec, has_load: bool, has_data: bool) -> float:
        """Solve with a linear law that fits the true one at the pivot, and return the pivot.

        The Dirichlet data fix a gradient and the load fixes a flux, so each gets its own solve.
        """
        system, relaxation = self._system, self._system.relaxation
        x.zeroEntries()
        pivot = 0.0
        if has_data:
            system.load_factor = 0.0
            try:
                self._solve_linear(x, 1.0)
            finally:
                system.load_factor = 1.0
            pivot = self._scale(x)
        if has_load:
            from_data, g, trial = x.copy(), system.gradient.value.x.array.copy(), pivot or 1.0
            self._solve_linear(x, trial)
            system.gradient.value.x.array[:] -= g if has_data else 0.0
            flux = relaxation.viscosity(trial) * system.gradient.mean_norm()
            pivot = max(pivot, _gradient_for(self._law, flux)) or 1.0
            ratio = relaxation.viscosity(trial) / relaxation.viscosity(pivot)
            x.axpby(1 - ratio, ratio, from_data)
        return pivot or 1.0

    def _solve_linear(self, x: PETSc.Vec, pivot: float) -> None:
        failure = self._run(x, Stage(0.0, pivot, pivot), _STAGE_TOLERANCE)
        if failure and "NAN" in failure and self._newton.snes.getIterationNumber() == 0:
            raise DataError("The law is NaN or infinite somewhere: check its coefficients.")
        if failure:
            raise ConvergenceError(
                f"The solver did not converge even with a linear law ({failure}). Check that "
                "each piece of the mesh has a Dirichlet part and that the law is monotone; try a "
                "larger alpha, or higher limits in petsc_options."
            )

    def _follow_path(self, x: PETSc.Vec, pivot: float) -> None:
        """Visit the stages in turn. After a failure, go back and aim halfway."""
        self._system.assign(x)
        ahead, reached, good = _path(self._law, pivot), _Point(0.0, _FIRST_FLOOR), x.copy()
        retreats = 0
        while ahead:
            point = ahead[0]
            if point == _TARGET:
                failure = self._finish(x)
            else:
                stage = Stage(point.theta, pivot, point.floor * (self._scale(x) or pivot))
                failure = self._run(x, stage, _STAGE_TOLERANCE)
            if failure is None:
                reached = ahead.pop(0)
                x.copy(good)
                continue
            retreats += 1
            if retreats > _MAX_RETREATS:
                raise ConvergenceError(
                    f"Newton's method did not converge ({failure}) at p = "
                    f"{self._system.relaxation['exponent']:.4g} on the way to p = {self._law.p:g}. "
                    "Try a larger alpha or delta, the scheme ldg, or higher limits in "
                    "petsc_options, and check that the law is monotone."
                )
            good.copy(x)
            self._system.assign(x)
            floor = math.sqrt(reached.floor * (point.floor or REGULARIZATION))
            ahead.insert(0, _Point((reached.theta + point.theta) / 2, floor))

    def _finish(self, x: PETSc.Vec) -> str | None:
        """Solve with the user's law, again if the solution's size leaves the floor out of scale."""
        scale = self._scale(x) or 1.0
        for _ in range(5):
            regularized = self._law.delta < REGULARIZATION * scale
            floor = REGULARIZATION * scale if regularized else 1e-16 * self._law.delta
            if failure := self._run(x, Stage(1.0, scale, floor), self._tolerance):
                return failure
            old, scale = scale, self._scale(x) or scale
            if 0.5 < scale / old < 2 or self._law.delta >= REGULARIZATION * max(old, scale):
                self.regularization = floor if regularized else 0.0
                return None
        return "the size of the solution does not settle"

    def _run(self, x: PETSc.Vec, stage: Stage, tolerance: float = 0.0) -> str | None:
        newton, relaxation = self._newton, self._system.relaxation
        relaxation.select(stage)
        steps, iterations = newton.steps, newton.iterations
        failure = newton.solve(x, tolerance)
        if self._system.setting.comm.rank == 0:
            _log.info(
                "p = %.4g, linear below %.1e: %d Newton steps, %d Krylov iterations, %s",
                relaxation["exponent"],
                stage.floor,
                newton.steps - steps,
                newton.iterations - iterations,
                failure or "converged",
            )
        return failure

    def _scale(self, x: PETSc.Vec) -> float:
        """Return the size of the gradient, kept above rounding where u is nearly constant."""
        height = x.norm(PETSc.NormType.INFINITY)
        return max(self._system.gradient.mean_norm(), 1e-3 * height / self._diameter)


def _path(law: Structure, pivot: float) -> list[_Point]:
    """Let p - 1 change by at most a factor of 2 a stage, and then lower the floor."""
    count = math.ceil(abs(math.log2(law.p - 1)) - 1e-9)
    exponents = [1 + (law.p - 1) ** (i / count) for i in range(1, count + 1)]
    path = [_Point((p - 2) / (law.p - 2), _FIRST_FLOOR) for p in exponents]
    if law.p < 2:
        floors = (_FIRST_FLOOR / 100**i for i in range(1, 4))
        path += [_Point(1.0, floor) for floor in floors if floor * pivot > law.delta]
    return [*path, _TARGET]


def _gradient_for(law: Structure, flux: float) -> float:
    """Return roughly the t with (δ + t)^(p-2) t = flux."""
    if flux == 0:
        return 0.0
    logarithm = math.log(flux) / (law.p - 1)
    if law.delta > 0 and logarithm < math.log(law.delta):
        logarithm = math.log(flux) + (2 - law.p) * math.log(law.delta)
    if abs(logarithm) > 300:
        raise ConvergenceError(
            f"The gradient would be about 1e{logarithm / math.log(10):.0f}, which overflows or "
            "underflows in the law: choose units in which the flux is nearer to 1."
        )
    return math.exp(logarithm)
