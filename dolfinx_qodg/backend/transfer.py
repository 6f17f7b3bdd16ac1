"""Matrices between two spaces that one reference matrix describes on every cell."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .cellwise import BlockDiagonal, apply_to_cells
from .numbering import CellValues, Numbering, owned_sizes
from .parallel import lasting_comm, summed
from .sparse import Sparse, shell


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
    nonzero = np.argsort(reference == 0, axis=1, kind="stable")[:, :count]
    nodes = rows.cells.ravel()
    first = np.empty(len(rows.numbers), dtype=np.int32)
    # Walking backwards leaves each node with its first cell, which is an owned one.
    first[nodes[::-1]] = np.arange(len(nodes) - 1, -1, -1, dtype=np.int32)
    cell, i = np.divmod(first.take(rows.owned), len(reference))
    places = cell[:, None] * reference.shape[1] + nonzero.take(i, axis=0)
    values = np.take_along_axis(reference, nonzero, axis=1).take(i, axis=0)
    if weights is not None:
        values *= weights.take(places)
    candidates = columns.unknowns(columns.cells.take(places))
    candidates[values == 0] = -1
    by_row = candidates.transpose(0, 2, 1).reshape(-1, count)
    return Sparse(by_row, columns, rows.width).fill(values.repeat(rows.width, axis=0))


class Transfer:
    """The `matrix` of `transfer` into a discontinuous space, applied cell by cell."""

    def __init__(
        self,
        rows: fem.FunctionSpace,
        columns: fem.FunctionSpace,
        reference: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._spaces, self._reference, self._weights = (rows, columns), reference, weights
        self._comm, self._rows, self._columns = (
            lasting_comm(rows.mesh.comm),
            CellValues(rows),
            CellValues(columns),
        )
        methods = {
            "mult": self._mult,
            "multTranspose": self._transposed,
            "multiplied_out": self._expand,
        }
        self.matrix = shell(self._comm, [owned_sizes(V) for V in self._spaces], **methods)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = self._columns.gather(x.array_r)
        values *= self._weights[..., None]
        y.array[:] = apply_to_cells(self._comm, self._reference, values).ravel()

    def _transposed(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = apply_to_cells(self._comm, self._reference.T, self._rows.gather(x.array_r))
        self._columns.scatter(values * self._weights[..., None], y.array)

    def _expand(self) -> PETSc.Mat:
        rows, columns = map(Numbering.of, self._spaces)
        return transfer(rows, columns, self._reference, self._weights).copy()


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
        self._reference = np.kron(reference, np.eye(space.width))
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
        space, blocks, Q = self._space, self._cells.blocks, self._reference
        numbers, size = (
            space.numbers.take(space.cells[: len(blocks)]),
            Q.shape[1],
        )  # PETSc skips -1.
        if not np.array_equal(Q, np.eye(size)):
            blocks = apply_to_cells(space.comm, Q.T, blocks).transpose(0, 2, 1)
            blocks = np.ascontiguousarray(
                apply_to_cells(space.comm, Q.T, blocks).transpose(0, 2, 1)
            )
        self.matrix.zeroEntries()
        if len(numbers):
            self.matrix.setValuesBlockedRCV(
                numbers, numbers, blocks.reshape(-1, size * size), addv=True
            )
        self.matrix.assemble()
