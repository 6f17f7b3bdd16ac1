"""The twins of the loops for the sizes of a function of Σ_h."""

import numpy as np

from ..indices import Sizes


def write_products(
    sizes: Sizes, mass: np.ndarray, g: np.ndarray, other: np.ndarray, out: np.ndarray
) -> None:
    """Write the mean of g_a · other_a by cell and component."""
    out[:] = np.einsum("ciax,ciax->ca", _applied(sizes, mass, g), other.reshape(_shape(sizes)))


def write_tops(
    sizes: Sizes, basis: np.ndarray, metric: np.ndarray, g: np.ndarray, tops: np.ndarray
) -> None:
    """Write the largest Σ_b metric_ab |g_b|² by component and cell."""
    values = _applied(sizes, basis, g)
    tops[:] = np.einsum("ab,cqbx,cqbx->acq", metric, values, values).max(axis=2)


def _shape(sizes: Sizes) -> tuple[int, ...]:
    return -1, sizes.gradient_nodes, sizes.width, sizes.dim


def _applied(sizes: Sizes, matrix: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Return a matrix times the nodes' values, by cell, row, component and direction."""
    values = matrix @ g.reshape(-1, sizes.gradient_nodes, sizes.width * sizes.dim)
    return np.asarray(values.reshape(-1, len(matrix), sizes.width, sizes.dim))
