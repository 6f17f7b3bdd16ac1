"""Small dense products in every cell. NumPy's would be slower, and start threads on each rank."""

from mpi4py import MPI

import numpy as np

from ..compiler import Loop, read_only
from .block_matrix import BlockMatrix


def apply_to_cells(comm: MPI.Comm, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a reference matrix to values that are arranged by cell, node and component."""
    out = np.empty((len(values), len(matrix), values.shape[2]))
    _apply(comm, read_only(matrix), read_only(values), out)
    return out


def quadratic_form(K: BlockMatrix, x: np.ndarray) -> float:
    """Return xᵀ K x over all ranks, for a block-diagonal K and the owned values x."""
    return float(K.comm.allreduce(_quadratic(K.comm, K.diagonal_blocks, x.reshape(-1, K.shape[0]))))


def congruence(outer: BlockMatrix, inner: BlockMatrix, out: BlockMatrix) -> None:
    """Set `out` to outerᵀ · inner · outer, for three block-diagonal matrices."""
    _congruence(out.comm, outer.diagonal_blocks, inner.diagonal_blocks, out.diagonal_blocks)
    out.changed()


def copy_to_first_blocks(diagonal: BlockMatrix, out: BlockMatrix) -> None:
    """Set `out` to a block-diagonal matrix, whose blocks are the first of its rows."""
    out.data[:] = 0
    _copy(out.comm, diagonal.diagonal_blocks, out.data, out.start)


@Loop
def _congruence(B: np.ndarray, K: np.ndarray, out: np.ndarray) -> None:
    cells, m, n = B.shape
    row = np.empty(m)
    for c in range(cells):
        for i in range(n):
            for b in range(m):
                total = 0.0
                for a in range(m):
                    total += B[c, a, i] * K[c, a, b]
                row[b] = total
            for j in range(n):
                total = 0.0
                for b in range(m):
                    total += row[b] * B[c, b, j]
                out[c, i, j] = total


@Loop
def _copy(blocks: np.ndarray, data: np.ndarray, start: np.ndarray) -> None:
    cells, m, n = blocks.shape
    for c in range(cells):
        for i in range(m):
            for j in range(n):
                data[start[c, 0, i] + j] = blocks[c, i, j]


@Loop
def _apply(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(values)):
        for i in range(len(matrix)):
            for a in range(values.shape[2]):
                total = 0.0
                for j in range(matrix.shape[1]):
                    total += matrix[i, j] * values[c, j, a]
                out[c, i, a] = total


@Loop
def _quadratic(K: np.ndarray, x: np.ndarray) -> float:
    total = 0.0
    for c in range(len(K)):
        for i in range(K.shape[1]):
            for j in range(K.shape[1]):
                total += x[c, i] * K[c, i, j] * x[c, j]
    return total
