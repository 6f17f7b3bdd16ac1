"""Picard's way for a law that holds u: solve with the u of the last round, until Newton can."""

import math

from petsc4py import PETSc

from .path import from_linear_law
from .stages import ROUGH, Stages

_ROUNDS = 60  # As many as Newton's method gets steps.
_NEAR = 0.03  # The relative change from which Newton's method is tried.
_LEAST_DAMPING = 1 / 16  # With less, the rounds would not get anywhere.
_FALLING = 0.9  # A change that keeps more than this share of the last has failed to fall.
_NEARER = 10  # After Newton's method has failed, the change must fall by this.


def with_frozen_u(stages: Stages, x: PETSc.Vec) -> str | None:
    """Iterate, and move only a part of the way whenever the change fails to fall."""
    near = _NEAR
    damping = 1.0
    last = math.inf
    for _ in range(_ROUNDS):
        seen = x.copy()
        if failure := _solve_frozen(stages, x):
            return failure
        change = stages.change(seen, x)
        if change > _FALLING * last:
            damping = max(damping / 2, _LEAST_DAMPING)
        x.axpby(1 - damping, damping, seen)
        last = change
        if change < near:
            kept = x.copy()
            if stages.finish(x) is None:
                return None
            kept.copy(x)
            near = min(near, change) / _NEARER
    return f"no fixed point after {_ROUNDS} rounds"


def _solve_frozen(stages: Stages, x: PETSc.Vec) -> str | None:
    system = stages.system
    start = x.copy()
    system.assign(x, move_lagged=False)
    with system.terms.stress.frozen():
        failure = stages.finish(x, ROUGH)
        if failure and not system.relaxation.traits.is_affine:
            start.copy(x)
            failure = from_linear_law(stages, x)
        return failure
