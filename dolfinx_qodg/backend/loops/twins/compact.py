"""The twins of the loops for A = C + Σ_sides traceᵀ B jump."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve_triangular

from ..indices import SideTables, Sizes
from .indices import across, add_sides, by_cell, jumps, on_sides


def multiply(
    sizes: Sizes,
    sides: SideTables,
    C: np.ndarray | None,
    B: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Write y = A x."""
    y[:] = 0 if C is None else _times(C, by_cell(sizes, len(B), x)).ravel()
    add_jumps(sizes, sides, B, x, y)


def add_jumps(sizes: Sizes, sides: SideTables, B: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Add Σ_sides traceᵀ B [[x]]."""
    add_sides(sizes, _times(square(B), jumps(sizes, sides, x)), y)


def write_diagonal(
    sizes: Sizes, sides: SideTables, C: np.ndarray, B: np.ndarray, diagonal: np.ndarray
) -> None:
    """Write the diagonal of D."""
    diagonal[:] = _own_blocks(sizes, sides, C, B).diagonal(axis1=1, axis2=2).ravel()


def write_inverses(
    sizes: Sizes, sides: SideTables, C: np.ndarray, B: np.ndarray, inverses: np.ndarray
) -> None:
    """Write D⁻¹, without pivoting: LAPACK's would mix components of unlike size."""
    D = _own_blocks(sizes, sides, C, B)
    for k, unit in enumerate(np.eye(sizes.cell_entries)):
        column = D[:, :, k].copy()
        D[:, :, k] = unit
        row = D[:, k] / column[:, k, None]
        D -= column[:, :, None] * row[:, None, :]
        D[:, k] = row
    inverses[:] = D


def sweep(
    sizes: Sizes,
    sides: SideTables,
    B: np.ndarray,
    inverses: np.ndarray,
    order: np.ndarray | None,
    first: int,
    step: int,
    b: np.ndarray,
    x: np.ndarray,
) -> None:
    """Sweep over all cells. Their new values solve a triangular system, x = known + N x."""
    cells, n = len(B), sizes.cell_entries
    if not cells:
        return
    B = square(B)
    neighbours = sides.across[:, :, 0].astype(np.intp) // sizes.nodes
    faces_ghost = _faces_ghost(sizes, sides)
    turns = np.arange(cells) if order is None else np.argsort(order)
    is_updated = (step * (turns[:, None] - turns.take(neighbours, mode="clip")) > 0) & ~faces_ghost
    outside = across(sizes, sides)

    old = x.take(outside) + by_cell(sizes, cells, x)[:, on_sides(sizes)] * faces_ghost[..., None]
    old[is_updated | (sides.slots != 0)] = 0
    right = b.copy()
    add_sides(sizes, _times(B, old), right)
    known = _times(inverses, right.reshape(cells, n)).ravel()

    c, f = np.nonzero(is_updated)
    links = inverses[c[:, None], :, on_sides(sizes)[f]].swapaxes(1, 2) @ B[c, f]
    in_turn = (n * turns[:, None] + np.arange(n)).ravel()
    rows = (n * c[:, None] + np.arange(n))[:, :, None]
    places = (in_turn[i.ravel()] for i in np.broadcast_arrays(rows, outside[c, f][:, None, :]))
    N = csr_array((links.ravel(), tuple(i.astype(np.int32) for i in places)), (cells * n,) * 2)
    known[in_turn] = known.copy()
    x[: cells * n] = spsolve_triangular(-N, known, lower=step > 0, unit_diagonal=True)[in_turn]


def _own_blocks(sizes: Sizes, sides: SideTables, C: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return D, in which a side that faces a ghost counts twice."""
    counted = square(B) * np.where(_faces_ghost(sizes, sides), 2.0, 1.0)[..., None, None]
    D = C.copy()
    for f, entries in enumerate(on_sides(sizes)):
        D[:, entries[:, None], entries] += counted[:, f]
    return D


def _faces_ghost(sizes: Sizes, sides: SideTables) -> np.ndarray:
    return sides.across[:, :, 0] >= len(sides.across) * sizes.nodes


def square(B: np.ndarray) -> np.ndarray:
    """Return the blocks of the sides in full, if they are held as their diagonals."""
    return B[..., None] * np.eye(B.shape[2]) if B.ndim == 3 else B


def _times(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...ks,...s->...k", blocks, values))
