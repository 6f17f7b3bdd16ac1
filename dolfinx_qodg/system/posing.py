"""Which terms a problem has. No other place asks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from dolfinx import fem

from ..backend.mpi.sharing import new_function
from ..laws.formula import Formula
from ..laws.relaxation import Relaxation
from ..laws.strain_rates import FlowRelaxation
from ..operators.divergence import Divergence
from ..operators.loads import Load, RightSide
from ..operators.smoothing_map import SmoothingMap, smoothing_map
from ..schemes.scheme import Builder
from ..spaces.discretization import Discretization
from ..terms.floating import Anchored, Floating
from ..terms.load import FixedLoad
from ..terms.load_pressure import LoadPressure
from ..terms.penalty import Penalty
from ..terms.pressure import Pressure
from ..terms.reaction import Reaction
from ..terms.shift import MovingShift
from ..terms.stiff_penalty import StiffPenalty
from ..terms.stress import Stress
from ..terms.term import Term
from ..terms.viscous_penalty import Memory, ViscousPenalty
from ..terms.wall_penalty import WallPenalty
from .crouzeix_raviart import FreeNodes
from .flow import FlowSystem
from .system import System, Terms
from .unknowns import Unknowns


class Recipe(NamedTuple):
    """What a system is built from, besides its discretization. `PrimalProblem` documents most.

    Attributes:
        is_unknown: Whether the law and the load see u as the unknown, and not as data.
        other_terms: Builds any further terms, given u in V_h.
    """

    formula: Formula
    loads: Load
    scheme: Builder
    alpha: float | None
    averaging: str
    u: fem.Function
    is_unknown: bool
    other_terms: Callable[[Discretization, fem.Function], Sequence[Term]]


def pose(discrete: Discretization, recipe: Recipe) -> System:
    """Build the system of a diffusion."""
    unknowns, relaxation, E, stress, load = _common(discrete, recipe, Relaxation)
    u = unknowns.broken
    penalties: list[Penalty | WallPenalty | StiffPenalty] = []
    shifts = []
    if recipe.alpha != 0 or load.holds_u:
        penalty = Penalty(discrete, relaxation, u, recipe.alpha, load)
        penalties.append(penalty)
        shifts.append(MovingShift(discrete, relaxation, stress.gradient, penalty))
        if discrete.walls is not None:
            penalties.append(WallPenalty(discrete, discrete.walls, u, penalty))
    is_sized = recipe.alpha is None and not relaxation.law.is_built_in
    if is_sized and discrete.width > 1 and not stress.scheme.is_stable:
        penalties.append(StiffPenalty(discrete, u, stress.measured))
    constraint = _constraint(discrete, relaxation, u, stress, load)
    terms = Terms(stress, load, [], penalties, shifts, recipe.other_terms(discrete, u), constraint)
    return System(discrete, unknowns, relaxation, E, terms, recipe.alpha)


def pose_flow(
    discrete: Discretization, recipe: Recipe, pressure: fem.Function, memory: Memory
) -> FlowSystem:
    """Build that of an incompressible flow."""
    unknowns, relaxation, E, stress, load = _common(discrete, recipe, FlowRelaxation)
    u = unknowns.broken
    divergence = Divergence(discrete)
    pressures = Pressure(discrete, divergence, E, pressure), LoadPressure(discrete, load, E, u)
    penalties = [ViscousPenalty(discrete, relaxation, u, recipe.alpha, load, stress, memory)]
    constraint = _constraint(discrete, relaxation, u, stress, load)
    others = recipe.other_terms(discrete, u)
    terms = Terms(stress, load, pressures, penalties, [], others, constraint)
    return FlowSystem(discrete, unknowns, relaxation, E, terms, recipe.alpha, divergence)


def _common(
    discrete: Discretization, recipe: Recipe, family: type[Relaxation]
) -> tuple[Unknowns, Relaxation, SmoothingMap, Stress, FixedLoad]:
    """Build what every system has."""
    unknowns = FreeNodes(discrete, recipe.u) if discrete.is_cr else Unknowns(discrete, recipe.u)
    u = unknowns.broken
    E = smoothing_map(discrete, recipe.averaging)
    in_load = {recipe.u: u} if recipe.is_unknown else {}
    right_side = RightSide(discrete, E.space, recipe.loads, in_load)
    # The law sees a copy of u, which can be frozen.
    in_law = {recipe.u: new_function(discrete.broken)} if recipe.is_unknown else {}
    relaxation = family(discrete.mesh, recipe.formula, in_law, discrete.width)
    stress = Stress(discrete, relaxation, recipe.scheme, E, u)
    load: FixedLoad
    if right_side.in_u:
        load = Reaction(discrete, right_side, E, relaxation, u)
    else:
        load = FixedLoad(discrete, right_side, E)
    return unknowns, relaxation, E, stress, load


def _constraint(
    discrete: Discretization,
    relaxation: Relaxation,
    u: fem.Function,
    stress: Stress,
    load: FixedLoad,
) -> Anchored:
    loose_pieces, _ = discrete.unanchored
    return Floating(discrete, relaxation, u, stress, load) if loose_pieces else Anchored()
