"""The values of a vector of V_h by cell and by side."""

import functools

import numpy as np

from ..indices import SideTables, Sizes


@functools.cache
def on_sides(sizes: Sizes) -> np.ndarray:
    """Return by facet the entries of a cell that lie on it."""
    return _entries(sizes, np.array(sizes.on))


def across(sizes: Sizes, sides: SideTables) -> np.ndarray:
    """Return by cell and facet the indices of what lies across from each entry."""
    return _entries(sizes, sides.across.astype(np.intp))


def _entries(sizes: Sizes, nodes: np.ndarray) -> np.ndarray:
    entries = nodes[..., None] * sizes.width + np.arange(sizes.width)
    return entries.reshape(*nodes.shape[:-1], sizes.side_entries)


def by_cell(sizes: Sizes, cells: int, u: np.ndarray) -> np.ndarray:
    """Return a view of the owned values by cell and entry."""
    return u[: cells * sizes.cell_entries].reshape(cells, sizes.cell_entries)


def jumps(sizes: Sizes, sides: SideTables, u: np.ndarray) -> np.ndarray:
    """Return [[u]] by cell, facet and entry. It is u on Γ_D, and 0 on a natural side."""
    outside = u.take(across(sizes, sides), mode="clip")  # A wall's copy has no neighbours.
    outside[sides.slots != 0] = 0
    return np.asarray(by_cell(sizes, len(outside), u)[:, on_sides(sizes)] - outside)


def jumps_at_points(
    sizes: Sizes, sides: SideTables, basis: np.ndarray, data: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Return [[u]] by cell, facet, point and component, less the data at the points by slot."""
    return np.asarray(basis @ by_node(sizes, jumps(sizes, sides, u)) - data[sides.slots])


def by_node(sizes: Sizes, values: np.ndarray) -> np.ndarray:
    """Split the last axis, of entries, into nodes and components."""
    return values.reshape(*values.shape[:-1], values.shape[-1] // sizes.width, sizes.width)


def add_sides(sizes: Sizes, values: np.ndarray, out: np.ndarray) -> None:
    """Add values by cell, facet and entry to a vector."""
    values = values.reshape(len(values), sizes.facets, sizes.side_entries)
    cells = by_cell(sizes, len(values), out)
    for f, entries in enumerate(on_sides(sizes)):
        cells[:, entries] += values[:, f]
