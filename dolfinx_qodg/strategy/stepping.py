"""Ways that keep to the branch of the guess, by moving the load and the data away from it.

    F(x; data_t) = (1 - t) F(guess; data_0)        data_0: the guess's own trace on Γ_D

At t = 0 the guess solves this, and at t = 1 it is the user's problem. New data would otherwise
meet the old u as a jump, whose gradient turns the cells at the wall inside out.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from petsc4py import PETSc

from ..solvers.newton import FULL, NEARBY, SEARCHING
from .path import from_linear_law
from .stages import ROUGH, Stages

_FIRST = 1e-6  # A t so small that the solution there gives the direction of the way.
_CREEPING = 1e-2  # A t that takes a moderate Reynolds number down to about 1.
_ONE_STEP = 1e30  # A tolerance that any step meets.
_GROWTH = 2.0  # On the length of a step, after a success.
_CUT = 4.0  # A failure divides it by more, so that the two do not alternate.
_SHORTEST = 1e-2  # Against t. A way that takes shorter steps has met a limit load.
_MOST_STEPS = 100  # It ends a way that creeps.
_CLOSE = 1e-6  # Rubber turns a larger error in one step into pressures that ruin the next.


def plain_newton(stages: Stages, x: PETSc.Vec) -> str | None:
    """Take full Newton steps, the first along with the data, as a conforming code does."""
    with _homotopy(stages, x) as go_to:
        guess = x.copy()
        go_to(_FIRST)
        if failure := stages.finish(x, _ONE_STEP, FULL):
            return failure
        x.axpby(1 - 1 / _FIRST, 1 / _FIRST, guess)
    return stages.finish(x, manner=FULL)


def in_steps(stages: Stages, x: PETSc.Vec) -> str | None:
    """Raise t in steps, each of which starts on the secant and must leave the law monotone."""
    with _homotopy(stages, x) as go_to:
        return _raise(stages, x, go_to, 0 * x, 0.0, _FIRST)


def from_creeping(stages: Stages, x: PETSc.Vec) -> str | None:
    """Follow the path from a linear law at so small a t that convection is weak, and raise t."""
    with _homotopy(stages, x) as go_to:
        guess = x.copy()
        go_to(_CREEPING)
        if failure := from_linear_law(replace(stages, tolerance=ROUGH), x):
            return failure
        return _raise(stages, x, go_to, (x - guess) / _CREEPING, _CREEPING, 1 / _CUT)


def _raise(
    stages: Stages,
    x: PETSc.Vec,
    go_to: Callable[[float], None],
    direction: PETSc.Vec,
    reached: float,
    length: float,
) -> str | None:
    """Go on from the solution x at the t that is `reached`, at first by this step."""
    system = stages.system
    is_geometric = system.relaxation.traits.is_geometric
    manner, tolerance = (NEARBY, _CLOSE) if is_geometric else (SEARCHING, ROUGH)
    lost = system.measured.lost_share()
    good = x.copy()
    for _ in range(_MOST_STEPS):
        t = min(1.0, reached + length)
        x.waxpy(t - reached, direction, good)
        go_to(t)
        failure = stages.finish(x, max(tolerance, stages.tolerance), manner)
        if not failure and system.measured.lost_share() > lost:
            failure = "the law ceases to be monotone"
        if failure:
            length = (t - reached) / _CUT
            if length < _SHORTEST * max(reached, _FIRST):
                break
        elif t == 1:
            return stages.finish(x, manner=manner._replace(most_steps=math.inf))
        else:
            direction.waxpy(-1.0, good, x)
            direction.scale(1 / (t - reached))
            x.copy(good)
            length = _GROWTH * (t - reached) if reached else 1 / _CUT
            reached = t
    return f"{failure or 'too many steps'} beyond {100 * reached:.3g}% of the load and the data"


@contextlib.contextmanager
def _homotopy(stages: Stages, x: PETSc.Vec) -> Iterator[Callable[[float], None]]:
    """Yield an action that sets t, for the guess x. It starts at 0 and ends at 1."""
    system = stages.system
    start = x.duplicate()
    with system.unknowns.moving_data() as move_data:

        def go_to(t: float) -> None:
            move_data(t)
            system.set_offset(None if t in (0, 1) else (1 - t) * start)

        try:
            go_to(0.0)
            system.assign(x, move_lagged=False)
            system.select(stages.last_stage(stages.slopes(x)))
            system.assign(x)
            system.residual(start)
            yield go_to
        finally:
            system.set_offset(None)
