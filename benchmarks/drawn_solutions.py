"""Solve a drawn problem as a user would: in its own units, with the package's defaults."""

import dataclasses
import time
import warnings
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from drawn_domains import samples
from drawn_equations import Equations
from drawn_features import FIXED_SIDES
from drawn_laws import FAMILIES
from drawn_problems import ClockedDraw, Draw
from ufl.core.expr import Expr

import dolfinx_qodg as qodg

_TOLERANCE = 1e-3  # Of a time step. The steps add up to less than the bound on the error.


@dataclasses.dataclass
class Attempt:
    """What the package made of a sweep, up to its first error.

    Attributes:
        values: For each factor, u in natural units, by sample point and component.
        error: The exception that ended the sweep.
        has_diverged: Whether that was a failure to converge, and no refusal or crash.
        seconds: For posing and solving, with any compilation.
    """

    values: list[np.ndarray] = dataclasses.field(default_factory=list)
    newton_steps: list[int] = dataclasses.field(default_factory=list)
    linear_iterations: list[int] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    error: str | None = None
    has_diverged: bool = False
    seconds: float = 0.0


def attempt(draw: Draw, comm: MPI.Comm) -> Attempt:
    """Run a draw's sweep, and record its warnings and any error. Collective."""
    result = Attempt()
    points = samples(draw)[0] * draw.units.length
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            for problem in sweep(draw, comm):
                result.values.append(qodg.evaluate(problem.u, points) / draw.units.unknowns)
                result.newton_steps.append(problem.newton_steps)
                result.linear_iterations.append(problem.linear_iterations)
        except Exception as error:  # Every draw is valid, so a refusal or a crash is a finding too.
            result.error = f"{type(error).__name__}: {error}"
            is_refusal = isinstance(error, ValueError)
            result.has_diverged = isinstance(error, qodg.ConvergenceError) and not is_refusal
    result.seconds = time.perf_counter() - began
    result.warnings = sorted({str(warning.message) for warning in caught})
    return result


def sweep(draw: Draw, comm: MPI.Comm) -> Iterator[qodg.PrimalProblem | qodg.MixedProblem]:
    """Pose a draw once, and yield the problem after each solve. Errors pass, for debugging."""
    equations = Equations(draw, comm, draw.grid.cells, draw.units)
    V = fem.functionspace(equations.mesh, ("DG", draw.grid.degree, equations.shape))
    u = fem.Function(V)
    if isinstance(draw, ClockedDraw):
        yield from _in_time(draw, equations, u)
        return
    u.interpolate(equations.guess())
    old = fem.Function(V)
    old.interpolate(equations.initial_state())
    start = None if draw.passes_u or draw.guess == "zero" else u
    equations.factor.value = draw.sweep[0]
    problem = _pose(equations, u, u - old)
    for factor in draw.sweep:
        equations.factor.value = factor
        problem.solve(start=start)
        yield problem
        old.x.array[:] = problem.u.x.array
        start = None


def _in_time(
    draw: ClockedDraw, equations: Equations, u: fem.Function
) -> Iterator[qodg.PrimalProblem | qodg.MixedProblem]:
    """Do the same with a clock, whose time gives the factor."""
    u.interpolate(equations.initial_state())
    clock = qodg.Clock(u)
    duration = fem.Constant(equations.mesh, draw.duration)
    first, second = fem.Constant(equations.mesh, np.resize(draw.sweep, 2))
    t = clock.time / duration
    equations.factor = ufl.conditional(t < 1, first * t, first + (second - first) * (t - 1))
    problem = _pose(equations, u, duration * clock.rate(u))
    steps = {"step": draw.duration / draw.steps} if draw.steps else {"tolerance": _TOLERANCE}
    stops = draw.duration * (1 + np.arange(len(draw.sweep)))
    for now in clock.run(problem, stops[-1], stops=stops, progress=False, **steps):
        if now in stops:
            yield problem


def _pose(
    equations: Equations, u: fem.Function, rate: Expr
) -> qodg.PrimalProblem | qodg.MixedProblem:
    draw = equations.draw
    V = u.function_space
    keywords = {"scheme": draw.grid.scheme} | ({"u": u} if draw.passes_u else {})
    if draw.boundary != "all" or draw.features.supports or _has_values(draw):
        keywords["dirichlet"] = _conditions(equations)
    pose = qodg.MixedProblem if draw.grid.is_mixed else qodg.PrimalProblem
    return pose(V, _law(equations, u), equations.load(u, rate, ufl.TestFunction(V)), **keywords)


def _has_values(draw: Draw) -> bool:
    return bool(draw.data.offset or np.any(draw.data.values))


def _conditions(equations: Equations) -> list[qodg.Dirichlet | qodg.Slip]:
    """Return the conditions. All take their values from one field, so they agree at corners."""
    draw = equations.draw
    values = equations.boundary_values()
    supports = draw.features.supports
    fixed = set(draw.features.sides(draw.dim, FIXED_SIDES[draw.boundary]))
    fixed -= {support.side for support in supports}
    conditions = [qodg.Dirichlet(values, equations.fixed)] if fixed else []
    for support in supports:
        facets = equations.sides[support.side]
        if (i := support.component) is not None:
            conditions.append(qodg.Dirichlet(values[i], facets, component=i))
        elif _has_values(draw):
            conditions.append(qodg.Slip(facets, ufl.dot(values, ufl.FacetNormal(equations.mesh))))
        else:
            conditions.append(qodg.Slip(facets))
    return conditions


def _law(equations: Equations, u: fem.Function) -> qodg.Law | qodg.InverseLaw:
    """Declare the law: δ in the first component's units, and p = 2 if there is no single one."""
    draw = equations.draw
    units = equations.units
    p = draw.exponents[0] if len(set(draw.exponents)) == 1 else 2.0
    delta = draw.law.get("delta", 0.0) * units.unknowns[0] / units.length
    if built_in := FAMILIES[draw.family].built_in:
        return built_in[draw.grid.is_mixed](p, delta)
    if draw.grid.is_mixed:
        return qodg.InverseLaw(lambda sigma: equations.gradient(sigma, u), p, delta)
    return qodg.Law(lambda A: equations.flux(A, u), p, delta)
