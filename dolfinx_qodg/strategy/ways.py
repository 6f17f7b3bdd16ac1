"""The ways to a solution, and the order in which they are tried."""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from ..system.system import System
from .freezing import with_frozen_u
from .path import from_even_law, from_linear_law
from .stages import Stages
from .stepping import from_creeping, in_steps, plain_newton


class Way(NamedTuple):
    """`solve` takes x from the guess to a solution. It returns None, or what went wrong.

    If there is a `caveat`, the result comes with that warning.
    """

    name: str
    solve: Callable[[Stages, PETSc.Vec], str | None]
    caveat: str = ""


type Plan = Callable[[System, bool], list[Way]]  # As `ways_for`.

NEWTON = Way("Newton's method with a line search", Stages.finish)
PLAIN = Way("Newton's method with full steps", plain_newton)
PATH = Way("the path from a linear law", from_linear_law)
EVEN = Way("that path in short steps", from_even_law)
STEPS = Way("raising the load and the data in steps", in_steps)
CREEP = Way("raising them from a creeping flow", from_creeping)
FROZEN = Way("freezing u in the law", with_frozen_u)
JUMP = NEWTON._replace(
    caveat="The solution could not be reached from the guess in small steps, and may lie on "
    "another branch: the body may have snapped through, or the data have changed too much at once."
)


def ways_for(system: System, has_guess: bool) -> list[Way]:
    """Return the ways that can help, with the likeliest first."""
    law = system.law
    traits = system.relaxation.traits
    if system.is_linear:
        return [NEWTON]
    if traits.is_geometric:
        return [PLAIN, STEPS, JUMP]

    is_smooth = traits.is_affine or (traits.is_regular and law.p == 2)
    if is_smooth and system.width > 1 and system.holds_u:
        # Components that drive each other are not monotone, which misleads the line search.
        order = [PLAIN, STEPS, FROZEN, NEWTON, PATH]
    elif traits.is_affine and has_guess:
        order = [NEWTON, FROZEN, PATH, STEPS, PLAIN]
    elif traits.is_affine:  # Where a constant meets other data, the tangent by u is far off.
        order = [FROZEN, NEWTON, PATH, STEPS, PLAIN]
    else:
        # For p < 2 the path's linear law is too thin where the fluid is slow.
        cold = [CREEP, PATH] if law.p < 2 else [PATH, CREEP]
        order = [NEWTON, *cold, FROZEN, EVEN, STEPS, PLAIN]

    is_path_sure = law.is_built_in and not system.holds_u
    can_step = (has_guess or traits.is_regular) and not is_path_sure
    can_help = {
        NEWTON: has_guess or is_smooth,
        CREEP: bool(traits.turning) and system.may_convect and not system.terms.load.is_affine(),
        PATH: True,
        FROZEN: system.relaxation.u is not None,
        EVEN: not law.is_built_in,
        STEPS: can_step,
        PLAIN: can_step,
    }
    return [way for way in order if can_help[way]]


def has_one_solution(system: System) -> bool:
    """Tell whether nothing suggests that the solution might depend on the guess."""
    return not (system.holds_u or system.relaxation.traits.is_geometric)
