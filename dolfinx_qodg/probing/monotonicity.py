"""Where a law has stopped resisting jumps.

That is the condition of Legendre and Hadamard: n · S′ n is positive for every normal n. For a
scalar it is monotonicity. A hyperelastic law, which is never monotone, meets it until it fails.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from ..spaces.discretization import Discretization

_ROUNDING = 1e-9  # A minor may be this negative, against the product of its diagonal.
_UNDERSHOOT = 0.1  # At a cell's extreme u, the tangent may be this negative against its mean.


def lost_cells(
    discrete: Discretization, blocks: np.ndarray, extremes: Iterable[np.ndarray]
) -> np.ndarray:
    """Mark the owned cells that fail the condition.

    Args:
        discrete: That of the problem.
        blocks: Those of the tangent on Σ_h.
        extremes: The tangent in each cell, at values that u takes in only a corner of it.
    """
    width = discrete.width
    dim = discrete.dim
    cells = discrete.num_cells
    nodes = blocks.shape[1] // (width * dim)
    by_node = blocks.reshape(cells, *(nodes, width, dim) * 2)
    is_lost = _fails(np.einsum("ckaikbj->ckaibj", by_node))
    mean = by_node.sum(axis=(1, 4)) / discrete.volumes[:, None, None, None, None]
    for tangent in extremes:
        is_lost |= _fails((tangent + _UNDERSHOOT * mean)[:, None])
    return is_lost


def _fails(tangents: np.ndarray) -> np.ndarray:
    """Mark the cells where one of some tangents has a negative leading minor, in any units."""
    cells, _, width, dim = tangents.shape[:4]
    own = np.abs(np.einsum("ckaiai->ckai", tangents)).sum(axis=3)
    tangents = tangents / np.where(own > 0, own, 1.0)[..., None, None, None]
    is_lost = np.zeros(cells, dtype=bool)
    for n in _normals(dim):
        acoustic = np.einsum("ckaibj,ij->ckab", tangents, np.outer(n, n))
        for size in range(1, width + 1):
            minors = np.linalg.det(acoustic[..., :size, :size]) if size > 1 else acoustic[..., 0, 0]
            is_lost |= (minors < -_ROUNDING).any(axis=1)
    return is_lost


def _normals(dim: int) -> list[np.ndarray]:
    """Return those of a cube's faces, edges and corners, up to their sign."""
    corners = [np.array(n) for n in itertools.product((-1, 0, 1), repeat=dim) if n > (0,) * dim]
    return [n / np.linalg.norm(n) for n in corners]
