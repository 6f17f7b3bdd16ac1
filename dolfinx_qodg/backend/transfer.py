"""Matrices between two spaces that one reference matrix describes on every cell."""

from petsc4py import PETSc

import numpy as np

from .block_matrix import BlockMatrix, Stencil
from .cellwise import BlockDiagonal, congruence
from .loops import Loop, read_only
from .numbering import Numbering
from .parallel import summed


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
    count = np.count_nonzero(reference, axis=1).max()
    nonzero = np.argsort(reference == 0, axis=1, kind="stable")[:, :count].copy()
    blocks = np.empty((len(rows.owned), count), dtype=columns.numbers.dtype)
    values = np.empty(blocks.shape)
    _entries(
        rows.comm,
        *(read_only(a) for a in (rows.cells.ravel(), rows.owned, columns.cells, columns.numbers)),
        read_only(reference),
        nonzero,
        np.zeros((0, 0)) if weights is None else weights,
        blocks,
        values,
    )
    blocks *= columns.width
    matrix = BlockMatrix(blocks, Stencil.full(count, rows.width, rows.width), columns, rows.width)
    _fill(rows.comm, values, matrix.data, matrix.start)
    return matrix.frozen()


class Restricted:
    """Qᵀ C Q for the embedding Q, assembled cell by cell.

    PETSc's general triple product takes twice as long, and keeps three times C's memory.

    Args:
        cells: The block-diagonal matrix C.
        space: The numbering of the subspace.
        reference: Q on a cell, for one component.
    """

    def __init__(self, cells: BlockDiagonal, space: Numbering, reference: np.ndarray) -> None:
        self._cells, self._space = cells, space
        self._reference = np.kron(reference, np.eye(space.width))[None]
        nodes = space.cells[: len(cells.blocks)]
        shared = nodes[(nodes >= space.index_map.size_local).any(axis=1)]
        counts = np.column_stack(
            [np.bincount(n.ravel(), None, len(space.numbers)) for n in (nodes, shared)]
        )
        bounds = summed(space.index_map, counts)[space.owned] * nodes.shape[1] * space.width
        local, total = space.sizes
        bounds = np.minimum(bounds, [local, total - local]).repeat(space.width, axis=0)
        nonzeros = tuple(bound.astype(PETSc.IntType) for bound in bounds.T)
        self.matrix = PETSc.Mat().createAIJ(
            (space.sizes,) * 2, space.width, nonzeros, comm=space.comm
        )

    def assemble(self) -> None:
        """Bring `matrix` up to date with C."""
        space, size = self._space, self._reference.shape[2]
        numbers = space.numbers.take(space.cells[: len(self._cells.blocks)])  # PETSc skips the -1.
        blocks = np.empty((len(numbers), size, size))
        congruence(space.comm, self._reference, self._cells.blocks, blocks)
        self.matrix.zeroEntries()
        if len(numbers):
            self.matrix.setValuesBlockedRCV(
                numbers, numbers, blocks.reshape(-1, size * size), addv=True
            )
        self.matrix.assemble()


@Loop
def _entries(
    row_nodes: np.ndarray,
    owned: np.ndarray,
    column_nodes: np.ndarray,
    numbers: np.ndarray,
    reference: np.ndarray,
    nonzero: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write the global columns (-1 for none) and the values of each owned row."""
    # Walking backwards leaves each node with its first cell, which is an owned one.
    first = np.empty(len(row_nodes), np.int32)
    for position in range(len(row_nodes) - 1, -1, -1):
        first[row_nodes[position]] = position
    for row in range(len(owned)):
        cell, i = divmod(first[owned[row]], len(reference))
        for b in range(nonzero.shape[1]):
            j = nonzero[i, b]
            values[row, b] = reference[i, j] * (weights[cell, j] if len(weights) else 1.0)
            blocks[row, b] = numbers[column_nodes[cell, j]] if values[row, b] != 0 else -1


@Loop
def _fill(values: np.ndarray, data: np.ndarray, start: np.ndarray) -> None:
    """Make each block its value times the identity."""
    for row in range(len(values)):
        for b in range(values.shape[1]):
            for i in range(start.shape[2]):
                if start[row, b, i] >= 0:
                    data[start[row, b, i] + i] = values[row, b]
