"""Which terms a problem has. No other place asks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import ufl
from dolfinx import fem

from ..backend.compilation.terminals import sharing_values
from ..backend.mpi.sharing import new_function
from ..laws.formula import Formula
from ..laws.relaxation import Relaxation
from ..laws.strain_rates import FlowRelaxation
from ..operators.bdm import Projection
from ..operators.blend import Blend
from ..operators.blended_load import BlendedLoad
from ..operators.divergence import Divergence
from ..operators.loads import PointLoad
from ..operators.lower_order import LowerOrder
from ..operators.smoothing_map import smoothing_map
from ..schemes.balance import balanced
from ..schemes.scheme import Builder
from ..spaces.discretization import Discretization
from ..terms.floating import Anchored, Floating
from ..terms.jump_inertia import JumpInertia
from ..terms.load import FixedLoad, LoadTerm
from ..terms.load_pressure import LoadPressure
from ..terms.normal_jumps import NormalJumps
from ..terms.penalty import Penalty
from ..terms.pressure import Pressure
from ..terms.reaction import FlowReaction, Reaction
from ..terms.shift import MovingShift
from ..terms.stiff_penalty import StiffPenalty
from ..terms.stress import Stress
from ..terms.term import PenaltyTerm, Term
from ..terms.viscous_penalty import ViscousPenalty
from ..terms.wall_penalty import WallPenalty
from .crouzeix_raviart import FreeNodes
from .flow import FlowSystem
from .system import System, Terms
from .unknowns import Unknowns

# On a round domain a weight is seldom a polynomial, and what its rule misses moves the fluid.
_FOR_GRADIENTS = 8
# Of a flow's penalty. In H(div) the tangential jumps alone keep the volume, and must be freer.
_TANGENTIAL = 0.4


class Recipe(NamedTuple):
    """What a system is built from, besides its discretization. `PrimalProblem` documents most.

    Attributes:
        is_unknown: Whether the law and the load see u as the unknown, and not as data.
        other_terms: Builds any further terms, given u in V_h.
    """

    formula: Formula
    loads: Sequence[ufl.Form | PointLoad]
    scheme: Builder
    alpha: float | None
    averaging: str
    u: fem.Function
    is_unknown: bool
    other_terms: Callable[[Discretization, fem.Function], Sequence[Term]]


def pose(discrete: Discretization, recipe: Recipe) -> System:
    """Build the system of a diffusion."""
    relaxation = _relaxation(discrete, recipe, Relaxation)
    holds_u = _holds_u(discrete, recipe, relaxation)
    if holds_u and recipe.alpha != 0:  # A layer that the mesh misses would make u oscillate.
        discrete.fixes_nodes = False
    unknowns = _unknowns(discrete, recipe)
    u = unknowns.broken
    E = smoothing_map(discrete, recipe.averaging)
    load: LoadTerm
    if holds_u:
        blend = Blend(discrete, E)
        blended = BlendedLoad(discrete, blend, recipe.loads, {recipe.u: u}, relaxation, False)
        build = recipe.scheme if blended.drift else partial(balanced, recipe.scheme, blend)
        stress = Stress(discrete, relaxation, build, E, u)
        load = Reaction(discrete, blended, blend, relaxation, stress)
    else:
        load = FixedLoad(discrete, recipe.loads, E)
        stress = Stress(discrete, relaxation, recipe.scheme, E, u)
    penalties: list[PenaltyTerm] = []
    shifts = []
    if recipe.alpha != 0:
        penalty = Penalty(discrete, relaxation, u, recipe.alpha)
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


def pose_flow(discrete: Discretization, recipe: Recipe, pressure: fem.Function) -> FlowSystem:
    """Build that of an incompressible flow."""
    if discrete.is_curved:
        discrete.load_surplus = _FOR_GRADIENTS
    relaxation = _relaxation(discrete, recipe, FlowRelaxation)
    unknowns = _unknowns(discrete, recipe)
    u = unknowns.broken
    E = smoothing_map(discrete, recipe.averaging)
    stress = Stress(discrete, relaxation, recipe.scheme, E, u)
    holds_u = _holds_u(discrete, recipe, relaxation)
    # The interpolant of Crouzeix-Raviart determines it, and H(div) would lock it.
    is_in_hdiv = holds_u and not discrete.is_cr
    share = _TANGENTIAL if is_in_hdiv else 1.0
    penalty = ViscousPenalty(discrete, relaxation, u, recipe.alpha, stress, share)
    load: LoadTerm
    penalties: list[PenaltyTerm] = [penalty]
    normal_jumps = None
    if holds_u:
        projection = Projection(discrete)
        blend = Blend(discrete, E, projection)
        blended = BlendedLoad(discrete, blend, recipe.loads, {recipe.u: u}, relaxation, True)
        load = FlowReaction(discrete, blended, blend, relaxation, stress)
        if is_in_hdiv:
            normal_jumps = NormalJumps(discrete, projection, penalty, load)
        elif blended.terms.rates:
            penalties.append(JumpInertia(discrete, blended.terms))
    else:
        load = FixedLoad(discrete, recipe.loads, E)
    divergence = Divergence(discrete)
    pressures = Pressure(discrete, divergence, load, pressure), LoadPressure(discrete, load, u)
    constraint = _constraint(discrete, relaxation, u, stress, load)
    others = recipe.other_terms(discrete, u)
    terms = Terms(stress, load, pressures, penalties, [], others, constraint, normal_jumps)
    return FlowSystem(discrete, unknowns, relaxation, E, terms, recipe.alpha, divergence)


def _unknowns(discrete: Discretization, recipe: Recipe) -> Unknowns:
    return FreeNodes(discrete, recipe.u) if discrete.is_cr else Unknowns(discrete, recipe.u)


def _relaxation(discrete: Discretization, recipe: Recipe, family: type[Relaxation]) -> Relaxation:
    """Return the law's family. It sees a copy of u, which can be frozen."""
    in_law = {recipe.u: new_function(discrete.broken)} if recipe.is_unknown else {}
    return family(discrete.mesh, recipe.formula, in_law, discrete.width)


def _holds_u(discrete: Discretization, recipe: Recipe, relaxation: Relaxation) -> bool:
    """Tell whether there is a term in u: one in the load, or a drift in the law."""
    forms = [load for load in recipe.loads if isinstance(load, ufl.Form)]
    if recipe.is_unknown and any(sharing_values(recipe.u, form) for form in forms):
        return True
    if (u := relaxation.u) is None or (law := relaxation.plain_flux(u)) is None:
        return False
    return LowerOrder(discrete, ufl.TestFunction(discrete.broken), u, ufl.zero(), law).is_carried


def _constraint(
    discrete: Discretization,
    relaxation: Relaxation,
    u: fem.Function,
    stress: Stress,
    load: LoadTerm,
) -> Anchored:
    loose_pieces, _ = discrete.unanchored
    return Floating(discrete, relaxation, u, stress, load) if loose_pieces else Anchored()
