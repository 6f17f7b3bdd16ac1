"""The way from a linear law, through the members of its family, to the user's.

It needs no guess. Nor does it keep to the branch of one, so it suits a law with one solution.
"""

import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..laws.constitutive import Structure
from ..laws.relaxation import Stage
from ..solvers.continuation import ConvergenceError, follow
from .stages import REGULARIZATION, Stages

_FIRST_FLOOR = 0.1  # Against the gradient. It smooths the law while the exponent moves.
# A linear member takes the law at its pivot. If that is out of its range, it may be at these times.
_OTHER_PIVOTS = 1e-4, 1e4, 1e-12
_LARGEST_LOGARITHM = 300  # Of a gradient whose square neither overflows nor underflows.
_FITS = 8  # The most linear solves that look for the gradient's size. Two or three mostly find it.
_FITTING = 2.0  # The factor within which a linear law's viscosity fits the true one.
_DOUBLINGS = 60  # These scale the load's part of u by up to 18 digits.
_RISE = 2  # The most that one stage multiplies p - 1 by.
_FALL = 1 / 8  # And the least. Below p = 2 the first floor keeps the law mild.
_FLOOR_STEP = 1000  # What one stage divides the floor by.
_ROUNDING = 1e-9  # It must not add a stage to a whole number of them.


class _Point(NamedTuple):
    """A stage, with its floor relative to the gradient's size. The last one has the floor 0."""

    theta: float
    floor: float


_TARGET = _Point(1.0, 0.0)
_SHORT_STEPS = [
    *(_Point(theta, _FIRST_FLOOR) for theta in (0.25, 0.5, 0.75, 1.0)),
    *(_Point(1.0, floor) for floor in (1e-3, 1e-5, 1e-7)),
    _TARGET,
]


class _NoLinearSolution(Exception):
    """Not even a linear member could be solved."""


def from_linear_law(stages: Stages, x: PETSc.Vec) -> str | None:
    """Solve with a linear law of the right size, and follow the family from there."""
    system = stages.system
    try:
        pivot = _start_with_terms(stages, x) if system.holds_u else _start(stages, x)
    except _NoLinearSolution as error:
        return f"{error} with a linear law"
    system.measured.read(pivot)
    system.assign(x, move_lagged=False)
    points = _points(system.law, pivot.max())
    if not system.measured.is_power_like(pivot):  # The path would be that of another law.
        points = [point for point in points if point.theta == 1]
    return _follow(stages, x, pivot, points)


def from_even_law(stages: Stages, x: PETSc.Vec) -> str | None:
    """Follow the family in short steps, for a law whose growth differs between its materials.

    No one p then predicts the gradient, and at a wrong one the materials are too far apart.
    """
    try:
        pivot = _solve_linear(stages, x, stages.system.measured.most_even(stages.usual))
    except _NoLinearSolution as error:
        return f"{error} with a linear law"
    return _follow(stages, x, pivot, _SHORT_STEPS)


def _start_with_terms(stages: Stages, x: PETSc.Vec) -> np.ndarray:
    """Solve with linear laws until one fits the true law at the gradient that it gives.

    That gradient goes as the viscosity to a power between -1, where diffusion rules, and 0,
    where the data or the terms in u do. Two solves tell the power.
    """
    relaxation = stages.system.relaxation
    pivot = stages.slopes(x)
    power = np.full(len(pivot), 0.5)
    last = None
    for _ in range(_FITS):
        pivot = _solve_linear(stages, x, pivot)
        slopes = stages.slopes(x, pivot)
        if (np.abs(np.log(relaxation.viscosity(slopes))) < math.log(_FITTING)).all():
            break
        if last is not None:
            found = np.log(slopes / last[0]) / np.log(relaxation.viscosity(last[1]))
            power = np.where(np.isfinite(found), np.clip(found, 0, 1), power)
        last = (slopes, pivot)
        pivot = relaxation.balanced(slopes, power)
    return slopes


def _start(stages: Stages, x: PETSc.Vec) -> np.ndarray:
    """Solve with a linear law that fits the true one at the pivot, and return the pivot.

    The Dirichlet data fix a gradient and the load fixes a flux, so each gets its own solve.
    """
    system = stages.system
    relaxation = stages.system.relaxation
    gradient = stages.system.terms.stress.gradient
    x.zeroEntries()
    slopes = np.zeros(system.width)
    from_data = None
    if not system.discrete.data.are_zero:
        with system.terms.load.switched_off():
            _solve_linear(stages, x, stages.usual)
        slopes = stages.slopes(x, 0.0)
        from_data = gradient.by_cell().copy()
    pivot = np.where(slopes > 0, slopes, stages.usual)
    if system.terms.load.is_zero and not system.measured.rest_slopes.any():
        return pivot

    base = x.copy()
    _solve_linear(stages, x, pivot)
    from_load = gradient.mean_norm(relaxation.traits, less=from_data)
    slopes = np.maximum(slopes, relaxation.balanced(from_load))
    pivot = np.where(slopes > 0, slopes, pivot)
    if (sizes := np.abs(np.log(pivot))).max() > _LARGEST_LOGARITHM:
        raise ConvergenceError(
            f"The gradient would be about {pivot[sizes.argmax()]:.0e}, which overflows or "
            "underflows in the law: choose units in which the flux is nearer to 1."
        )
    x.axpy(-1.0, base)
    system.components.scale(x, 1 / relaxation.viscosity(pivot))
    x.axpy(1.0, base)
    return pivot if system.law.is_built_in else _fit_load(stages, x, base, pivot)


def _solve_linear(stages: Stages, x: PETSc.Vec, slopes: np.ndarray) -> np.ndarray:
    """Solve with the law's viscosity at some slopes or else at others, and return those."""
    system = stages.system
    failures = []
    start = x.copy()
    is_plain = system.law.is_built_in and not system.holds_u
    for factor in (1.0,) if is_plain else (1.0, *_OTHER_PIVOTS):
        start.copy(x)
        system.assign(x, move_lagged=False)
        system.measured.read(pivot := factor * slopes)
        failures.append(stages.run(x, Stage(0.0, pivot, pivot)))
        if failures[-1] is None:
            return pivot
    raise _NoLinearSolution(failures[0])


def _fit_load(stages: Stages, x: PETSc.Vec, base: PETSc.Vec, pivot: np.ndarray) -> np.ndarray:
    """Scale the load's part of x until the true law balances it, and return the new pivot.

    A law that saturates is far from the power law that its p and δ describe.
    """
    system = stages.system
    part = x - base
    residual = x.duplicate()

    def is_short(lengths: np.ndarray) -> np.ndarray:
        part.copy(x)
        system.components.scale(x, lengths)
        x.axpy(1.0, base)
        system.select(Stage(1.0, pivot, REGULARIZATION * pivot * np.minimum(1, lengths)))
        system.assign(x)
        system.residual(residual)
        return np.asarray(system.kinship() @ system.components.dots(part, residual) < 0)

    lengths = np.ones(system.width)
    grows = is_short(lengths)
    is_open = system.components.dots(part, part) @ system.kinship() > 0
    for _ in range(_DOUBLINGS):
        lengths[is_open] *= np.where(grows, 2.0, 0.5)[is_open]
        is_open &= is_short(lengths) == grows
        if not is_open.any():
            break
    is_short(np.where(is_open, 1.0, np.where(grows, lengths / 2, lengths)))
    return stages.slopes(x, pivot)


def _follow(stages: Stages, x: PETSc.Vec, pivot: np.ndarray, points: list[_Point]) -> str | None:
    """Visit the stages in turn. After a failure, go back and aim halfway."""
    system = stages.system

    def visit(point: _Point) -> str | None:
        if point == _TARGET:
            return stages.finish(x)
        slopes = stages.slopes(x, pivot)
        limits = stages.limits(slopes) if point.theta == 1 else math.inf
        return stages.run(x, Stage(point.theta, pivot, point.floor * slopes, limits))

    def halfway(reached: _Point, missed: _Point) -> _Point:
        system.assign(x, move_lagged=False)
        system.measured.read(pivot)
        floor = math.sqrt(reached.floor * (missed.floor or REGULARIZATION))
        return _Point((reached.theta + missed.theta) / 2, floor)

    if failure := follow(x, [_Point(0.0, _FIRST_FLOOR), *points], visit, halfway):
        return f"{failure} at p = {system.relaxation.numbers.exponent[0]:.4g}"
    return None


def _points(law: Structure, pivot: float) -> list[_Point]:
    """Move the exponent in stages, and then lower the floor."""
    count = math.ceil(math.log(law.p - 1, _RISE if law.p > 2 else _FALL) - _ROUNDING)
    exponents = [1 + (law.p - 1) ** (i / count) for i in range(1, count + 1)]
    points = [_Point((p - 2) / (law.p - 2), _FIRST_FLOOR) for p in exponents]
    if law.p < 2:
        floors = (_FIRST_FLOOR / _FLOOR_STEP**i for i in (1, 2))
        points += [_Point(1.0, floor) for floor in floors if floor * pivot > law.delta]
    return [*points, _TARGET]
