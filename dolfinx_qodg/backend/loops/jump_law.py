"""The penalty's flux on every side, and its derivative. `Penalty.forms` says what they compute.

In the loops c is a cell, f one of its facets, q a point on it, and a and b are components.
"""

from typing import NamedTuple

import numba
import numpy as np

from ..compilation.loop import Loop


class Facets(NamedTuple):
    """The tables of `Sides`, with h_F as `lengths`, and |F| or on a natural side 0 as `areas`."""

    on: np.ndarray
    across: np.ndarray
    slots: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    lengths: np.ndarray
    areas: np.ndarray


class VertexField(NamedTuple):
    """A continuous, piecewise linear vector, or if it is not used the constant `default`."""

    is_used: bool
    default: float
    values: np.ndarray  # By vertex and component.
    vertices: np.ndarray  # Those of each cell.
    corners: np.ndarray  # The barycentric coordinates of the points on a facet.


class JumpLaw(NamedTuple):
    """The viscosity gain · c · ((offset + max(t, floor)) / reference)^power at a slope t.

    The tuples run over the components. `Parameters` has the meaning of the other names.
    """

    power: float
    lift: float
    delta: float
    gain: tuple[float, ...]
    offset: tuple[float, ...]
    reference: tuple[float, ...]
    floor: tuple[float, ...]
    give: tuple[float, ...]
    pivot: tuple[float, ...]
    metric: tuple[float, ...]  # Row by row.


class LastStep(NamedTuple):
    """What the chord needs of the Newton step before.

    Attributes:
        is_kept: Whether to write `shares`.
        is_known: Whether the other two are those of the last step.
        u: Where that step began.
        shares: Its derivative over the viscosity, by cell, facet, point and component.
    """

    is_kept: bool
    is_known: bool
    u: np.ndarray
    shares: np.ndarray


@Loop
def add_penalty(
    sizes: tuple,
    facets: Facets,
    law: JumpLaw,
    c_at: VertexField,
    r_at: VertexField,
    data: np.ndarray,
    u: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Add J(u; ·) to a vector."""
    d, w, n, nf = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    on, across, slots, weights, basis, lengths, areas = facets
    jumps, moments, t = np.empty(nf * w), np.empty(nf * w), np.empty(w)
    for c in range(len(slots)):
        for f in range(d + 1):
            slot, area, per_length = slots[c, f], areas[c, f], 1 / lengths[c, f]
            _read_jumps(w, n, nf, on, across, c, f, slot, u, jumps)
            for k in range(nf * w):
                moments[k] = 0.0
            for q in range(len(weights) if area else 0):
                _at_point(w, nf, basis, data, slot, q, jumps, t)
                for a in range(w):
                    size = _value(d, c_at, c, f, q, a)
                    slope = _norm(w, law, a, t) * per_length
                    viscosity = size * _viscosity(law, a, slope, _floor(law, a, size))
                    secant = viscosity * per_length * area + _value(d, r_at, c, f, q, a) / 2
                    for j in range(nf):
                        moments[j * w + a] += weights[q] * secant * t[a] * basis[q, j]
            for k in range(nf * w):
                vector[np.uint64((c * n + on[f, k // w]) * w + k % w)] += moments[k]


@Loop
def linearize_penalty(
    sizes: tuple,
    facets: Facets,
    law: JumpLaw,
    c_at: VertexField,
    r_at: VertexField,
    data: np.ndarray,
    u: np.ndarray,
    last: LastStep,
    blocks: np.ndarray,
) -> None:
    """Write the derivative by the jump, or if the last step is known a chord, to `blocks`."""
    d, w, n, nf = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    on, across, slots, weights, basis, lengths, areas = facets
    is_kept, is_known, old_u, shares = last
    jumps, t = np.empty(nf * w), np.empty(w)
    old_jumps, old_t = np.empty(nf * w), np.empty(w)
    block = np.empty(nf * w * nf * w)
    for c in range(len(slots)):
        for f in range(d + 1):
            slot, area, per_length = slots[c, f], areas[c, f], 1 / lengths[c, f]
            _read_jumps(w, n, nf, on, across, c, f, slot, u, jumps)
            if is_known:
                _read_jumps(w, n, nf, on, across, c, f, slot, old_u, old_jumps)
            for k in range(nf * w * nf * w):
                block[k] = 0.0
            for q in range(len(weights) if area else 0):
                _at_point(w, nf, basis, data, slot, q, jumps, t)
                if is_known:
                    _at_point(w, nf, basis, data, slot, q, old_jumps, old_t)
                for a in range(w):
                    size, norm = _value(d, c_at, c, f, q, a), _norm(w, law, a, t)
                    slope, floor, offset = norm * per_length, _floor(law, a, size), law.offset[a]
                    viscosity = size * _viscosity(law, a, slope, floor) * per_length * area
                    share = 1 + law.power * slope / (offset + slope) if slope > floor else 1.0
                    if is_known and slope > floor:
                        old_slope = max(_norm(w, law, a, old_t) * per_length, floor)
                        was = ((offset + old_slope) / (offset + slope)) ** law.power
                        part = _inner(w, law, a, t, old_t) / (norm * norm)
                        share = _chord(share, was * (part + shares[c, f, q, a] * (1 - part)))
                    if is_kept:
                        shares[c, f, q, a] = share
                    secant = viscosity + _value(d, r_at, c, f, q, a) / 2
                    for b in range(w):
                        entry = secant if a == b else 0.0
                        if share != 1:
                            along = t[a] * law.metric[a * w + b] * t[b] / (norm * norm)
                            entry += viscosity * (share - 1) * (1.0 if w == 1 else along)
                        for i in range(nf):
                            for j in range(nf):
                                place = (i * w + a) * nf * w + j * w + b
                                block[place] += weights[q] * entry * basis[q, i] * basis[q, j]
            for k in range(nf * w):
                for s in range(nf * w):
                    blocks[c, f, k, s] = block[k * nf * w + s]


@numba.njit(error_model="numpy", forceinline=True)
def _chord(share: float, aim: float) -> float:
    """Turn the tangent's share into that of the chord to a flux `aim` times the present one.

    For p < 2 the tangent overshoots a root near 0, and creeps away from 0. The flux that the last
    step aimed at is a far better guide.
    """
    if not abs(aim - 1) > 1e-6:
        return share
    chord = (1 - aim) / (1 - np.sign(aim) * abs(aim) ** (1 / share))
    return min(1.0, max(chord, share / 4))


@numba.njit(forceinline=True)
def _read_jumps(
    w: int,
    n: int,
    nf: int,
    on: np.ndarray,
    across: np.ndarray,
    c: int,
    f: int,
    slot: int,
    u: np.ndarray,
    jumps: np.ndarray,
) -> None:
    """Write the jump at the nodes of a side. On Γ_D it is u's own value."""
    kept = 0.0 if slot else 1.0
    for k in range(nf * w):
        ours = np.uint64((c * n + on[f, k // w]) * w + k % w)
        theirs = np.uint64(across[c, f, k // w] * w + k % w)
        jumps[k] = u[ours] - kept * u[theirs]


@numba.njit(forceinline=True)
def _at_point(
    w: int,
    nf: int,
    basis: np.ndarray,
    data: np.ndarray,
    slot: int,
    q: int,
    jumps: np.ndarray,
    t: np.ndarray,
) -> None:
    """Write the jump at a point, less the Dirichlet data."""
    for a in range(w):
        total = -data[slot, q, a]
        for j in range(nf):
            total += basis[q, j] * jumps[j * w + a]
        t[a] = total


@numba.njit(forceinline=True)
def _inner(w: int, law: JumpLaw, a: int, s: np.ndarray, t: np.ndarray) -> float:
    total = 0.0
    for b in range(w):
        total += law.metric[a * w + b] * s[b] * t[b]
    return total


@numba.njit(forceinline=True)
def _norm(w: int, law: JumpLaw, a: int, t: np.ndarray) -> float:
    return abs(t[0]) if w == 1 else np.sqrt(_inner(w, law, a, t, t))


@numba.njit(forceinline=True)
def _value(d: int, field: VertexField, c: int, f: int, q: int, a: int) -> float:
    total = 0.0 if field.is_used else field.default
    for v in range(d if field.is_used else 0):
        total += field.corners[q, v] * field.values[field.vertices[c, v + (v >= f)], a]
    return total


@numba.njit(forceinline=True)
def _floor(law: JumpLaw, a: int, size: float) -> float:
    if not law.give[a]:
        return law.floor[a]
    lifted = law.reference[a] * (size * law.give[a]) ** law.lift - law.delta
    return max(law.floor[a], min(lifted, law.pivot[a]))


@numba.njit(error_model="numpy", forceinline=True)
def _viscosity(law: JumpLaw, a: int, slope: float, floor: float) -> float:
    base = (law.offset[a] + (floor if slope < floor else slope)) * (1 / law.reference[a])
    if law.power == 1:
        return law.gain[a] * base
    return law.gain[a] * (np.exp(law.power * np.log(base)) if law.power else 1.0)
