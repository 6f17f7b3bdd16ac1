"""The ways to a solution, and the order in which they are tried."""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

from ..schemes.system import System
from .freezing import with_frozen_u
from .path import from_even_law, from_linear_law
from .stages import Stages
from .stepping import in_steps, plain_newton


class Way(NamedTuple):
    """`solve` takes x from the guess to a solution. It returns None, or what went wrong."""

    name: str
    solve: Callable[[Stages, PETSc.Vec], str | None]


NEWTON = Way("Newton's method with a line search", Stages.finish)
PLAIN = Way("Newton's method with full steps", plain_newton)
PATH = Way("the path from a linear law", from_linear_law)
EVEN = Way("that path in short steps", from_even_law)
STEPS = Way("raising the load and the data in steps", in_steps)
FROZEN = Way("freezing u in the law", with_frozen_u)


def ways_for(system: System, has_guess: bool) -> list[Way]:
    """Return the ways that can help, with the likeliest first."""
    law, traits = system.law, system.relaxation.traits
    if system.is_linear:
        return [NEWTON]
    if traits.is_geometric:  # Only these keep to the branch of the guess.
        return [PLAIN, STEPS, NEWTON]
    starts_well = has_guess or (traits.is_regular and law.p == 2)
    ways = [NEWTON, PATH] if starts_well else [PATH]
    if law.is_built_in and not system.holds_u:  # It is monotone, and the path is sure.
        return ways
    if system.relaxation.u is not None and traits.is_affine:
        ways.insert(1 if has_guess else 0, FROZEN)
    elif system.relaxation.u is not None:
        ways.append(FROZEN)
    if not (law.is_built_in or traits.is_affine):
        ways.append(EVEN)
    return [*ways, STEPS, PLAIN] if starts_well or traits.is_regular else ways


def has_one_solution(system: System) -> bool:
    """Tell whether nothing suggests that the solution might depend on the guess."""
    return not (system.holds_u or system.relaxation.traits.is_geometric)
