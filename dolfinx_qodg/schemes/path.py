"""From any start to the solution: by Newton alone if it can, else along a path from a linear law.

Every quantity on the path is relative to the size of the solution, so units play no part.
"""

import logging
import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..laws.constitutive import InverseLaw, Structure
from ..laws.relaxation import Stage
from ..solvers.continuation import ConvergenceError, follow
from ..solvers.newton import Newton
from .system import System

REGULARIZATION = 1e-9  # Against the root mean square of the gradient.
_FIRST_FLOOR, _STAGE_TOLERANCE = 0.1, 3e-3


class DataError(ConvergenceError, ValueError):
    """A solve failed because its data are not finite."""


class _Point(NamedTuple):
    """A stage, with its floor relative to the gradient's size. The last one has the floor 0."""

    theta: float
    floor: float


_TARGET = _Point(1.0, 0.0)


class LawPath:
    """Drives Newton's method to the solution. Below `regularization` the law was left linear."""

    def __init__(self, system: System, newton: Newton) -> None:
        self._system, self._newton, self._law = system, newton, system.law
        self._relaxation, self._size, self._g = system.relaxation, system.law_size, system.gradient
        self._unknowns, self._setting = system.unknowns, system.setting
        self.regularization = self._tolerance = self._least_slope = 0.0

    def solve(self, start: fem.Function | None, warm: bool, tolerance: float) -> None:
        """Solve or raise. Newton's method alone is tried from a `start`, or if `warm` from u."""
        if start is not None:
            self._unknowns.interpolate(start)
        self._tolerance, self._system.is_solving = tolerance, True
        try:
            self._solve(warm or start is not None)
        except ConvergenceError:
            self._size.check(self._system.alpha)
            raise
        finally:
            self._system.is_solving = False
        self._size.check(self._system.alpha)

    def _solve(self, warm: bool) -> None:
        system, size = self._system, self._size
        x, data = system.read_data()
        if warm or system.holds_u:
            system.assign(x, move_lagged=False)
        load = system.read_load()
        for name, value in ("Dirichlet data are", data), ("load is", load):
            if not math.isfinite(value):
                raise DataError(f"The {name} NaN or infinite somewhere: check every coefficient.")
        self._least_slope = 0.0
        slope = self._slope(x) if warm or system.holds_u else 0.0
        size.read(slope or 1.0)
        if self._relaxation["symmetry"] and system.alpha == 0:
            raise ValueError(
                "A law of sym A needs alpha > 0: without jumps Korn's inequality fails."
            )
        system.read_motions()
        # Nothing but rounding may be left of S(0) in u, and with terms in u nothing of the guess.
        self._least_slope = 1e-3 * size.rest_slope + 1e-10 * slope * system.holds_u
        system.least_energy = 1e-6 * size.rest_energy + 1e-20 * size.energy(slope) * system.holds_u
        load += size.rest_slope

        if load == data == 0 and not (system.holds_u and slope):
            system.clear(x)
            self.regularization = 0.0
        elif system.holds_u:
            guess = x.copy()
            if not (warm and slope > 0 and self._finish(x) is None):
                guess.copy(x)
                self._follow_path(x, self._start_with_terms(x, slope or 1.0))
            self._check_balance()
        else:
            self._check_balance()
            if not (slope > 0 and self._finish(x) is None):
                self._follow_path(x, self._linear_start(x, load > 0, data > 0))

    def _check_balance(self) -> None:
        if excess := self._system.imbalance():
            raise DataError(
                "A piece of the mesh has no Dirichlet part, and no term in u holds it, so its load "
                f"must be in balance: {excess}. Balance it, or add a Dirichlet or Robin condition."
            )

    def _start_with_terms(self, x: PETSc.Vec, pivot: float) -> float:
        """Solve with linear laws until one fits the true law at the gradient that it gives.

        That gradient goes as the viscosity to a power between -1, where diffusion rules, and 0,
        where the data or the terms in u do. Two solves tell the power.
        """
        viscosity, power, last = self._relaxation.viscosity, 0.5, None
        for _ in range(8):
            pivot = self._solve_linear(x, pivot)
            slope, used = self._slope(x) or pivot, viscosity(pivot)
            if 0.5 < viscosity(slope) / used < 2:
                break
            if last is not None and last[1] != used:
                power = min(1.0, max(0.0, math.log(slope / last[0]) / math.log(last[1] / used)))
            last, pivot = (slope, used), self._relaxation.slope_for(slope * used**power, power)
        self._size.read(slope)
        return slope

    def _linear_start(self, x: PETSc.Vec, has_load: bool, has_data: bool) -> float:
        """Solve with a linear law that fits the true one at the pivot, and return the pivot.

        The Dirichlet data fix a gradient and the load fixes a flux, so each gets its own solve.
        """
        system, relaxation = self._system, self._relaxation
        x.zeroEntries()
        pivot = 0.0
        if has_data:
            system.load_factor = 0.0
            try:
                self._solve_linear(x, 1.0)
            finally:
                system.load_factor = 1.0
            pivot = self._slope(x)
        if has_load:
            from_data, g = x.copy(), self._g.by_cell().copy()
            viscosity = relaxation.viscosity(self._solve_linear(x, pivot or 1.0))
            self._g.by_cell()[:] -= g if has_data else 0.0
            pivot = max(pivot, relaxation.slope_for(viscosity * self._g.mean_norm())) or 1.0
            if abs(math.log(pivot)) > 300:
                raise ConvergenceError(
                    f"The gradient would be about {pivot:.0e}, which overflows or underflows in "
                    "the law: choose units in which the flux is nearer to 1."
                )
            ratio = viscosity / relaxation.viscosity(pivot)
            x.axpby(1 - ratio, ratio, from_data)
            if not self._law.is_built_in:
                pivot = self._fit_load(x, from_data, pivot)
        self._size.read(pivot or 1.0)
        return pivot or 1.0

    def _solve_linear(self, x: PETSc.Vec, slope: float) -> float:
        """Solve with the law's viscosity at a slope, or at others if that is out of its range."""
        failures, start = [], x.copy()
        is_plain = self._law.is_built_in and not self._system.holds_u
        for trial in slope * np.array([1.0] if is_plain else [1, 1e-4, 1e4, 1e-12]):
            start.copy(x)
            self._system.assign(x, move_lagged=False)
            self._size.read(trial)
            failure = self._run(x, Stage(0.0, trial, trial), _STAGE_TOLERANCE)
            if failure is None:
                return float(trial)
            failures.append(failure)
        if all("NAN" in failure and "after 0 steps" in failure for failure in failures):
            hint = " An inverse law must be invertible on all matrices, not on sym σ alone."
            raise DataError(
                "The law is NaN or infinite somewhere: check its coefficients."
                + hint * (isinstance(self._law, InverseLaw) and self._setting.width > 1)
            )
        raise ConvergenceError(
            f"The solver did not converge even with a linear law ({failures[0]}). Check that "
            "the law and any terms in u are monotone; try another first guess, a "
            "larger alpha, or higher limits in petsc_options."
        )

    def _fit_load(self, x: PETSc.Vec, from_data: PETSc.Vec, pivot: float) -> float:
        """Scale the load's part of x until the true law balances it, and return the new pivot.

        A law that saturates is far from the power law that its p and δ describe.
        """
        system, part, residual = self._system, x - from_data, x.duplicate()

        def is_short(length: float) -> bool:
            x.waxpy(length, part, from_data)
            self._size.moves = 0
            self._relaxation.select(Stage(1.0, pivot, REGULARIZATION * pivot * min(1.0, length)))
            system.assign(x)
            system.residual(residual)
            return bool(part.dot(residual) < 0)

        factor = 2.0 if is_short(1.0) else 0.5
        lengths = (factor**i for i in range(1, 60))
        length = next((t for t in lengths if is_short(t) != (factor > 1)), 1.0)
        is_short(length / 2 if length > 1 else length)
        return self._slope(x) or pivot

    def _follow_path(self, x: PETSc.Vec, pivot: float) -> None:
        """Visit the stages in turn. After a failure, go back and aim halfway."""

        def visit(point: _Point) -> str | None:
            if point == _TARGET:
                return self._finish(x)
            scale = self._slope(x) or pivot
            limit = self._limit(scale) if point.theta == 1 else math.inf
            return self._run(
                x, Stage(point.theta, pivot, point.floor * scale, limit), _STAGE_TOLERANCE
            )

        def halfway(reached: _Point, missed: _Point) -> _Point:
            self._system.assign(x, move_lagged=False)
            self._size.read(pivot)
            floor = math.sqrt(reached.floor * (missed.floor or REGULARIZATION))
            return _Point((reached.theta + missed.theta) / 2, floor)

        self._system.assign(x, move_lagged=False)
        path = _path(self._law, pivot)
        if not self._size.is_power_like(pivot):  # The path would be that of another law.
            path = [point for point in path if point.theta == 1]
        if failure := follow(x, [_Point(0.0, _FIRST_FLOOR), *path], visit, halfway):
            raise ConvergenceError(
                f"Newton's method did not converge ({failure}) at p = "
                f"{self._relaxation['exponent']:.4g} on the way to p = {self._law.p:g}. Try a "
                "larger alpha or delta, the scheme ldg, or higher limits in petsc_options, and "
                "check that the law is monotone."
            )

    def _finish(self, x: PETSc.Vec) -> str | None:
        """Solve with the user's law, again if the solution's size leaves the floor out of scale."""
        scale = self._slope(x) or 1.0
        limit = self._limit(scale)
        for _ in range(5):
            regularized = self._law.delta < REGULARIZATION * scale
            floor = REGULARIZATION * scale if regularized else 1e-16 * self._law.delta
            if failure := self._run(x, Stage(1.0, scale, floor, limit), self._tolerance):
                return failure
            old, scale = scale, self._slope(x) or scale
            used, limit = limit, self._limit(scale)
            suits = 0.5 < scale / old < 2 or self._law.delta >= REGULARIZATION * max(old, scale)
            if suits and limit <= 10 * used:
                self.regularization = floor if regularized else 0.0
                return None
        return "the size of the solution does not settle"

    def _slope(self, x: PETSc.Vec) -> float:
        """Return the size of the gradient, kept above rounding where u is nearly constant."""
        natural = x.norm(PETSc.NormType.INFINITY) / self._setting.diameter
        return max(self._g.mean_norm(), 1e-3 * natural, self._least_slope)

    def _limit(self, scale: float) -> float:
        """Return the viscosity at which the mean flux leaves a gradient that can be neglected."""
        if self._law.is_built_in or self._law.p >= 2:
            return math.inf
        flux = self._system.mean_flux()
        return flux / (REGULARIZATION * scale) if 0 < flux < math.inf else math.inf

    def _run(self, x: PETSc.Vec, stage: Stage, tolerance: float = 0.0) -> str | None:
        newton, self._size.moves = self._newton, 0
        self._relaxation.select(stage)
        steps, iterations = newton.steps, newton.iterations
        failure = newton.solve(x, tolerance)
        if failure and newton.go_direct():
            failure = newton.solve(x, tolerance)
        newton.log(
            logging.INFO,
            "p = %.4g, linear below %.1e: %d Newton steps, %d Krylov iterations, %s",
            *(self._relaxation["exponent"], stage.floor),
            *(newton.steps - steps, newton.iterations - iterations, failure or "converged"),
        )
        return failure


def _path(law: Structure, pivot: float) -> list[_Point]:
    """Let p - 1 at most double in a stage, or fall to an eighth, and then lower the floor."""
    count = math.ceil(math.log(law.p - 1, 2 if law.p > 2 else 1 / 8) - 1e-9)
    exponents = [1 + (law.p - 1) ** (i / count) for i in range(1, count + 1)]
    path = [_Point((p - 2) / (law.p - 2), _FIRST_FLOOR) for p in exponents]
    if law.p < 2:
        floors = (_FIRST_FLOOR / 1000**i for i in (1, 2))
        path += [_Point(1.0, floor) for floor in floors if floor * pivot > law.delta]
    return [*path, _TARGET]
