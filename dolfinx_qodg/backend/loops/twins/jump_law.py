"""The twins of the penalty's loops. Values are by cell, facet, point and component."""

from typing import NamedTuple

import numpy as np

from ..indices import SideTables, Sizes
from ..jump_tables import FLATTEST_CHORD, SAME_FLUX, Facets, JumpLaw, LastStep, VertexField
from .indices import add_sides, jumps_at_points


class _Response(NamedTuple):
    """As in the loops."""

    norm: np.ndarray
    slope: np.ndarray
    floor: np.ndarray
    secant: np.ndarray


def add_penalty(
    sizes: Sizes,
    facets: Facets,
    law: JumpLaw,
    size_at: VertexField | None,
    data: np.ndarray,
    u: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Add J(u; ·) to a vector."""
    t = _at_points(sizes, facets, data, u)
    here = _respond(sizes, facets, law, size_at, t)
    moments = facets.basis.T * facets.weights @ (here.secant * t)
    moments[facets.areas == 0] = 0
    add_sides(sizes, moments, vector)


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
    """Write each side's block of J', with chords if there is a `last` step."""
    t = _at_points(sizes, facets, data, u)
    here = _respond(sizes, facets, law, size_at, t)
    is_steep = here.slope > here.floor
    has_area = facets.areas != 0
    share = np.where(is_steep, 1 + law.power * here.slope / (law.offset + here.slope), 1.0)
    if last is not None:
        aim = _aim(facets, law, here, t, _at_points(sizes, facets, data, last.u), last.shares)
        share = np.where(is_steep, chord_shares(share, aim), share)
        last.shares[has_area] = share[has_area]
    direction = t[..., None, :] / here.norm[..., None]
    along = (t / here.norm)[..., None] * _metric(law) * direction if sizes.width > 1 else 1.0
    change = (here.secant * (share - 1))[..., None] * along
    change[share == 1] = 0  # There t may be 0.
    derivative = here.secant[..., None] * np.eye(sizes.width) + change
    products = np.einsum("q,qi,qj->qij", facets.weights, facets.basis, facets.basis)
    blocks[:] = np.einsum("qij,cfqab->cfiajb", products, derivative).reshape(blocks.shape)
    blocks[~has_area] = 0


def chord_shares(share: np.ndarray, aim: np.ndarray) -> np.ndarray:
    """Turn the tangent's shares into those of the chords to fluxes `aim` times the present ones."""
    chord = (1 - aim) / (1 - np.sign(aim) * np.abs(aim) ** (1 / share))
    return np.where(np.abs(aim - 1) > SAME_FLUX, np.clip(chord, FLATTEST_CHORD * share, 1.0), share)


def _at_points(sizes: Sizes, facets: Facets, data: np.ndarray, u: np.ndarray) -> np.ndarray:
    return jumps_at_points(sizes, SideTables(facets.across, facets.slots), facets.basis, data, u)


def _sizes(sizes: Sizes, facets: Facets, field: VertexField | None) -> np.ndarray | float:
    if field is None:
        return 1.0
    corners = [[i for i in range(sizes.facets) if i != f] for f in range(sizes.facets)]
    return np.asarray(field.corners @ field.values[field.vertices[: len(facets.areas), corners]])


def _respond(
    sizes: Sizes,
    facets: Facets,
    law: JumpLaw,
    size_at: VertexField | None,
    t: np.ndarray,
) -> _Response:
    size = _sizes(sizes, facets, size_at)
    lengths = facets.lengths[..., None, None]
    norm = _norm(law, t)
    slope = norm / lengths
    lifted = law.reference * (size * np.array(law.give)) ** law.lift - law.delta
    raised = np.maximum(law.floor, np.minimum(lifted, law.pivot))
    floor = np.where(np.equal(law.give, 0), law.floor, raised)
    viscosity = law.gain * ((law.offset + np.maximum(slope, floor)) / law.reference) ** law.power
    secant = size * viscosity / lengths * facets.areas[..., None, None]
    return _Response(norm, slope, floor, secant)


def _metric(law: JumpLaw) -> np.ndarray:
    return np.reshape(law.metric, (len(law.gain),) * 2)


def _inner(law: JumpLaw, t: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the inner product of two jumps, as each component sees it."""
    return np.asarray(np.einsum("ab,...b,...b->...a", _metric(law), t, other))


def _norm(law: JumpLaw, t: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(t) if t.shape[-1] == 1 else np.sqrt(_inner(law, t, t)))


def _aim(
    facets: Facets,
    law: JumpLaw,
    here: _Response,
    t: np.ndarray,
    last_t: np.ndarray,
    last_share: np.ndarray,
) -> np.ndarray:
    """Return the flux along t that the last step's linear model gives at t, over the true one."""
    last_slope = np.maximum(_norm(law, last_t) / facets.lengths[..., None, None], here.floor)
    viscosity_ratio = ((law.offset + last_slope) / (law.offset + here.slope)) ** law.power
    start = _inner(law, t, last_t) / here.norm**2
    return np.asarray(viscosity_ratio * (start + last_share * (1 - start)))
