"""Matrices between two spaces that one reference matrix describes on every cell."""

from petsc4py import PETSc

import numpy as np

from .block_matrix import BlockMatrix
from .numbering import Numbering


def transfer(
    rows: Numbering, columns: Numbering, reference: np.ndarray, weights: np.ndarray | None = None
) -> PETSc.Mat:
    """Scatter a reference matrix, for each component alike.

    A row that several cells share is taken from one of them, so they must agree on it.

    Args:
        rows: The numbering of the rows.
        columns: The numbering of the columns.
        reference: The matrix on a cell. If `rows` lives on the refinement of the mesh of
            `columns`, the matrices of the children, stacked.
        weights: A factor for each column of the reference matrix on each owned cell.
    """
    # Position s in the list of the nodes of all cells is row s % len(reference) of cell
    # s // len(reference). Walking backwards leaves each node with its first, an owned, cell.
    nodes = rows.cells.ravel()
    first = np.empty(len(rows.numbers), dtype=np.int32)
    first[nodes[::-1]] = np.arange(len(nodes) - 1, -1, -1, dtype=np.int32)
    cells, local = np.divmod(first[rows.owned], len(reference))

    count = np.count_nonzero(reference, axis=1).max()
    nonzero = np.argsort(reference == 0, axis=1, kind="stable")[:, :count].astype(np.int32)
    values = np.take_along_axis(reference, nonzero, axis=1).take(local, axis=0)
    positions = nonzero.take(local, axis=0) + (cells * reference.shape[1])[:, None]
    if weights is not None:
        values *= weights.take(positions)
    blocks = columns.numbers.take(columns.cells.take(positions)) * columns.width

    matrix = BlockMatrix(blocks, (rows.width, columns.width), columns, rows.width)
    present = blocks >= 0
    start, step, values = matrix.start[present], matrix.stride[present] + 1, values[present]
    for component in range(rows.width):
        matrix.data[start + component * step] = values
    return matrix.frozen()
