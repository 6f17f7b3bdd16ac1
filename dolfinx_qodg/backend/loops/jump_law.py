"""The penalty's flux on every side, and its derivative. `Penalty.form` says what they compute.

At a point of a facet, with the jump t = [[u]] less the Dirichlet data, component a has

    slope = |t| / h_F        secant = size · viscosity(slope) |F| / h_F

and the flux secant · t_a. The size is the c of the method.
"""

from typing import NamedTuple

import numpy as np

from ..compilation.loop import inlined, twin_of
from .indices import SideTables, Sizes, entry, inside, is_dirichlet, outside, read_jumps
from .jump_tables import FLATTEST_CHORD, SAME_FLUX, Facets, JumpLaw, LastStep, VertexField
from .scratch import clear, scratch
from .twins import jump_law as twins


class _Response(NamedTuple):
    """The law of one component at one point.

    Attributes:
        norm: |t|, as this component sees it.
        slope: |t| / h_F.
        floor: The slope below which the viscosity is constant.
        secant: The flux over t.
    """

    norm: float
    slope: float
    floor: float
    secant: float


@twin_of(twins.add_penalty)
def add_penalty(
    sizes: Sizes,
    facets: Facets,
    law: JumpLaw,
    size_at: VertexField | None,
    data: np.ndarray,
    u: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Add J(u; z) = Σ_sides Σ_q weight · secant · t · z to a vector, for each basis function z."""
    sides = SideTables(facets.across, facets.slots)
    jumps = scratch(sizes.side_entries)
    moments = scratch(sizes.side_entries)
    t = scratch(sizes.width)
    for c in range(len(facets.areas)):
        for f in range(sizes.facets):
            # Of two owned cells the first computes their facet, for both.
            other = c if is_dirichlet(sides, c, f) else sides.across[c, f, 0] // sizes.nodes
            if facets.areas[c, f] == 0 or other < c:
                continue
            read_jumps(sizes, sides, c, f, u, jumps)
            clear(moments)
            for q in range(len(facets.weights)):
                _at_point(sizes, facets, data, c, f, q, jumps, t)
                for a in range(sizes.width):
                    size = _size_at(sizes, size_at, c, f, q, a)
                    here = _respond(sizes, facets, law, size, c, f, a, t)
                    flux = facets.weights[q] * here.secant * t[a]
                    for j in range(sizes.facet_nodes):
                        moments[entry(sizes, j, a)] += flux * facets.basis[q, j]
            for k in range(sizes.side_entries):
                vector[inside(sizes, c, f, k)] += moments[k]
            if c < other < len(facets.areas):
                for k in range(sizes.side_entries):
                    vector[outside(sizes, sides, c, f, k)] -= moments[k]


@twin_of(twins.linearize_penalty)
def linearize_penalty(
    sizes: Sizes,
    facets: Facets,
    law: JumpLaw,
    size_at: VertexField | None,
    data: np.ndarray,
    u: np.ndarray,
    last: LastStep | None,
    blocks: np.ndarray,
) -> None:
    """Write each side's block Σ_q weight · basisᵀ (∂flux / ∂t) basis.

    With a `last` step a chord stands in for the derivative along t, and its shares replace those
    of that step.
    """
    sides = SideTables(facets.across, facets.slots)
    n = sizes.side_entries
    jumps = scratch(n)
    last_jumps = scratch(n)
    t = scratch(sizes.width)
    last_t = scratch(sizes.width)
    block = scratch((n, n))
    for c in range(len(facets.areas)):
        for f in range(sizes.facets):
            for k in range(n):
                for s in range(n):
                    block[k, s] = 0.0
            if facets.areas[c, f] != 0:
                read_jumps(sizes, sides, c, f, u, jumps)
                if last is not None:
                    read_jumps(sizes, sides, c, f, last.u, last_jumps)
                for q in range(len(facets.weights)):
                    _at_point(sizes, facets, data, c, f, q, jumps, t)
                    if last is not None:
                        _at_point(sizes, facets, data, c, f, q, last_jumps, last_t)
                    for a in range(sizes.width):
                        size = _size_at(sizes, size_at, c, f, q, a)
                        here = _respond(sizes, facets, law, size, c, f, a, t)
                        share = _tangent_share(law, a, here)
                        if last is not None:
                            if here.slope > here.floor:
                                h = facets.lengths[c, f]
                                last_share = last.shares[c, f, q, a]
                                aim = _aim(sizes, law, a, here, h, t, last_t, last_share)
                                share = _chord_share(share, aim)
                            last.shares[c, f, q, a] = share
                        _add_derivative(sizes, facets, law, q, a, here, share, t, block)
            for k in range(n):
                for s in range(n):
                    blocks[c, f, k, s] = block[k, s]


@inlined
def _at_point(
    sizes: Sizes,
    facets: Facets,
    data: np.ndarray,
    c: int,
    f: int,
    q: int,
    jumps: np.ndarray,
    t: np.ndarray,
) -> None:
    """Write the jump at a point, less the Dirichlet `data` by slot, point and component."""
    for a in range(sizes.width):
        total = -data[facets.slots[c, f], q, a]
        for j in range(sizes.facet_nodes):
            total += facets.basis[q, j] * jumps[entry(sizes, j, a)]
        t[a] = total


@inlined
def _size_at(sizes: Sizes, field: VertexField | None, c: int, f: int, q: int, a: int) -> float:
    """Return a component's c at a point. Without a field it is 1."""
    if field is None:
        return 1.0
    total = 0.0
    for i in range(sizes.dim):
        corner = i if i < f else i + 1  # Facet f has all corners of the cell but corner f.
        total += field.corners[q, i] * field.values[field.vertices[c, corner], a]
    return total


@inlined
def _respond(
    sizes: Sizes,
    facets: Facets,
    law: JumpLaw,
    size: float,
    c: int,
    f: int,
    a: int,
    t: np.ndarray,
) -> _Response:
    """Evaluate the law of component a at the jump t."""
    per_length = 1 / facets.lengths[c, f]
    norm = _norm(sizes, law, a, t)
    slope = norm * per_length
    floor = _floor(law, a, size)
    secant = size * _viscosity(law, a, slope, floor) * per_length * facets.areas[c, f]
    return _Response(norm, slope, floor, secant)


@inlined
def _inner(sizes: Sizes, law: JumpLaw, a: int, t: np.ndarray, other: np.ndarray) -> float:
    """Return the inner product of two jumps, as component a sees it."""
    total = 0.0
    for b in range(sizes.width):
        total += law.metric[a * sizes.width + b] * t[b] * other[b]
    return total


@inlined
def _norm(sizes: Sizes, law: JumpLaw, a: int, t: np.ndarray) -> float:
    return abs(t[0]) if sizes.width == 1 else np.sqrt(_inner(sizes, law, a, t, t))


@inlined
def _floor(law: JumpLaw, a: int, size: float) -> float:
    """Return the floor, raised to where the viscosity meets the stage's limit if it has one."""
    if law.give[a] == 0:
        return law.floor[a]
    lifted = law.reference[a] * (size * law.give[a]) ** law.lift - law.delta
    return max(law.floor[a], min(lifted, law.pivot[a]))


@inlined
def _viscosity(law: JumpLaw, a: int, slope: float, floor: float) -> float:
    """Return that of `JumpLaw`. The power is most of the work, so p = 2 and p = 3 go without."""
    if law.power == 0:
        return law.gain[a]
    floored = floor if slope < floor else slope  # This keeps a NaN.
    base = (law.offset[a] + floored) * (1 / law.reference[a])
    if law.power == 1:
        return law.gain[a] * base
    return law.gain[a] * np.exp(law.power * np.log(base))


@inlined
def _tangent_share(law: JumpLaw, a: int, here: _Response) -> float:
    """Return the derivative of the law's flux along t, over its secant."""
    if here.slope > here.floor:
        return 1 + law.power * here.slope / (law.offset[a] + here.slope)
    return 1.0


@inlined
def _aim(
    sizes: Sizes,
    law: JumpLaw,
    a: int,
    here: _Response,
    h: float,
    t: np.ndarray,
    last_t: np.ndarray,
    last_share: float,
) -> float:
    """Return the flux along t that the last step's linear model gives at t, over the true one."""
    last_slope = max(_norm(sizes, law, a, last_t) * (1 / h), here.floor)
    viscosity_ratio = ((law.offset[a] + last_slope) / (law.offset[a] + here.slope)) ** law.power
    start = _inner(sizes, law, a, t, last_t) / (here.norm * here.norm)  # last_t along t, over t.
    return viscosity_ratio * (start + last_share * (1 - start))


@inlined
def _chord_share(share: float, aim: float) -> float:
    """Turn the tangent's share into that of the chord to a flux `aim` times the present one.

    For p < 2 the tangent overshoots a root near 0, and creeps away from 0. The flux that the last
    step aimed at is a far better guide.
    """
    if not abs(aim - 1) > SAME_FLUX:
        return share
    chord = (1 - aim) / (1 - np.sign(aim) * abs(aim) ** (1 / share))
    return min(1.0, max(chord, FLATTEST_CHORD * share))


@inlined
def _add_derivative(
    sizes: Sizes,
    facets: Facets,
    law: JumpLaw,
    q: int,
    a: int,
    here: _Response,
    share: float,
    t: np.ndarray,
    block: np.ndarray,
) -> None:
    """Add a point's ∂flux_a / ∂t_b = secant δ_ab + secant (share - 1) t_a metric_ab t_b / |t|²."""
    for b in range(sizes.width):
        derivative = here.secant if a == b else 0.0
        if share != 1:  # Else t may be 0.
            along = 1.0
            if sizes.width > 1:
                along = t[a] * law.metric[a * sizes.width + b] * t[b] / (here.norm * here.norm)
            derivative += here.secant * (share - 1) * along
        for i in range(sizes.facet_nodes):
            tested = facets.weights[q] * derivative * facets.basis[q, i]
            for j in range(sizes.facet_nodes):
                block[entry(sizes, i, a), entry(sizes, j, b)] += tested * facets.basis[q, j]
