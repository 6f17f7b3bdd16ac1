"""The ways for a step in time, which end with each component in balance to rounding.

An inexact solve leaves a little of the residual, and its sum is what the step gains or loses. A
constant for each component, found by Newton's method, takes that sum to zero.
"""

import functools

from petsc4py import PETSc

import numpy as np

from ..solvers.gauge import ROUNDING, ratio
from ..system.system import System
from .stages import Stages
from .ways import Way, ways_for

_ROUNDS = 8  # One is enough on an insulated body. Elsewhere the Jacobian may be an earlier one.
_GAIN = 0.5  # A round that keeps more than this share of the last shift has met rounding.
_WORSE = 3.0  # A shift that raises the residual by more is no small correction.


def conserving_ways(system: System, has_guess: bool) -> list[Way]:
    """Return the usual ways, each followed by the balance."""
    ways = ways_for(system, has_guess)
    return [way._replace(solve=functools.partial(_then_balance, way)) for way in ways]


def first_conserving_way(system: System, has_guess: bool) -> list[Way]:
    """Return the likeliest alone. If it fails, a shorter step is cheaper than the others."""
    return conserving_ways(system, has_guess)[:1]


def _then_balance(way: Way, stages: Stages, x: PETSc.Vec) -> str | None:
    failure = way.solve(stages, x)
    if failure is None and stages.system.terms.load.holds_u:
        _balance(stages, x)
    return failure


def _balance(stages: Stages, x: PETSc.Vec) -> None:
    system = stages.system
    newton = stages.newton
    gauge = newton.gauge
    one = system.widened(system.unknowns.constant())
    F = newton.residual_at(x)
    bound = _WORSE * (gauge.residual(F) + gauge.sizes(x).noise)
    slopes = _slopes(system, one)
    peaks = gauge.peaks(x)
    trial = x.duplicate()
    last = np.inf
    for _ in range(_ROUNDS):
        try:
            shifts = np.linalg.solve(slopes, system.components.dots(one, F))
        except np.linalg.LinAlgError:  # Nothing in the sum holds some component.
            return
        size = ratio(np.abs(shifts), peaks).max()
        if not ROUNDING < size < _GAIN * last:
            return
        last = size
        one.copy(trial)
        system.components.scale(trial, -shifts)
        trial.axpy(1.0, x)
        F = newton.residual_at(trial)
        if not (gauge.residual(F) <= bound).all():
            return
        trial.copy(x)


def _slopes(system: System, one: PETSc.Vec) -> np.ndarray:
    """Return the derivative of each component's sum (rows) by a constant in each component."""
    part, response = system.jacobian.createVecs()
    slopes = np.empty((system.width, system.width))
    for b in range(system.width):
        system.components.select(one, b, part)
        system.jacobian.mult(part, response)
        slopes[:, b] = system.components.dots(one, response)
    return slopes
