"""The twins of the loops for a ∇_h - b R."""

import numpy as np

from ..indices import SideTables, Sizes
from . import blocks, compact
from .indices import across, add_sides, by_cell, by_node, jumps


def apply(
    sizes: Sizes,
    sides: SideTables,
    slopes: np.ndarray,
    derivatives: np.ndarray,
    liftings: np.ndarray | None,
    data: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the image of u, less the `data` on Γ_D."""
    along = derivatives @ by_node(sizes, by_cell(sizes, len(slopes), u))[:, None]
    if liftings is not None:
        jump = by_node(sizes, jumps(sizes, sides, u)) - data[sides.slots]
        along += _shares(sides) * (liftings @ jump)
    along = along.reshape(len(slopes), sizes.facets, sizes.gradient_nodes * sizes.width)
    image = along.swapaxes(1, 2) @ slopes
    out[: image.size] = image.ravel()


def add_transpose(
    sizes: Sizes,
    sides: SideTables,
    slopes: np.ndarray,
    derivatives: np.ndarray,
    liftings: np.ndarray | None,
    sigma: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the transpose times σ to a vector with its ghosts."""
    cells = len(slopes)
    sigma = sigma[: cells * sizes.gradient_entries]
    sigma = sigma.reshape(cells, sizes.gradient_nodes * sizes.width, sizes.dim)
    along = by_node(sizes, slopes @ sigma.swapaxes(1, 2))
    own = (derivatives.swapaxes(1, 2) @ along).sum(axis=1)
    out[: own.size] += own.ravel()
    if liftings is not None:
        lifted = _shares(sides) * (liftings.swapaxes(1, 2) @ along)
        add_sides(sizes, lifted, out)
        lifted[sides.slots != 0] = 0
        out -= np.bincount(across(sizes, sides).ravel(), lifted.ravel(), len(out))


def add_jacobian(
    sizes: Sizes,
    sides: SideTables,
    slopes: np.ndarray,
    derivatives: np.ndarray,
    liftings: np.ndarray,
    trial_liftings: np.ndarray | None,
    K: np.ndarray,
    B: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Gᵀ K g + Σ_sides traceᵀ B [[u]], factor by factor."""
    g, flux = np.empty((2, len(K) * sizes.gradient_entries))
    no_data = np.zeros((1 + sides.slots.max(initial=0), 1, 1))
    apply(sizes, sides, slopes, derivatives, trial_liftings, no_data, u, g)
    blocks.multiply(K, g, flux)
    add_transpose(sizes, sides, slopes, derivatives, liftings, flux, out)
    compact.add_jumps(sizes, sides, B, u, out)


def sandwich(
    sizes: Sizes, slopes: np.ndarray, derivatives: np.ndarray, K: np.ndarray, out: np.ndarray
) -> None:
    """Write ∇_hᵀ K ∇_h."""
    scalar = np.einsum("fij,cfx->cixj", derivatives, slopes)
    gradients = np.einsum("cixj,ab->ciaxjb", scalar, np.eye(sizes.width))
    gradients = gradients.reshape(len(K), sizes.gradient_entries, sizes.cell_entries)
    out[:] = gradients.swapaxes(1, 2) @ K @ gradients


def _shares(sides: SideTables) -> np.ndarray:
    """Return the weight of a cell in the average on each of its sides."""
    return np.where(sides.slots != 0, 1.0, 0.5)[..., None, None]
