"""Matrices between two spaces that one reference matrix describes on every cell."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy.sparse import csr_array

from ..compilation.loop import read_only
from ..loops.blocks import _sum_rows
from ..mpi.numbering import Numbering, owned_sizes
from ..mpi.ranks import lasting_comm, num_cells, summed
from ..mpi.sharing import new_vector
from .cell_values import CellValues
from .cellwise import BlockDiagonal, apply_to_cells
from .sparse import Sparse, shell

_CHUNKS, _ROWS = 8, 2**16  # Large temporaries would set the peak of the memory.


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
    nonzero = np.argsort(reference == 0, axis=1, kind="stable")[:, :count].astype(np.int32)
    nodes = rows.cells.ravel()
    first = np.empty(len(rows.numbers), dtype=np.int32)
    # Walking backwards leaves each node with its first cell, which is an owned one.
    first[nodes[::-1]] = np.arange(len(nodes) - 1, -1, -1, dtype=np.int32)
    cell, i = np.divmod(first.take(rows.owned), len(reference))
    places = nonzero[i]
    places += cell[:, None] * reference.shape[1]
    values = np.take_along_axis(reference, nonzero, axis=1)[i]
    if weights is not None:
        values *= weights.take(places)
    candidates = columns.unknowns(columns.cells.ravel()[places])
    candidates[values == 0] = -1
    by_row = candidates.transpose(0, 2, 1).reshape(-1, count)
    return Sparse(by_row, columns, rows.width).fill(
        values if rows.width == 1 else values.repeat(rows.width, axis=0)
    )


class Transfer:
    """The `matrix` of `transfer` into a discontinuous space, applied cell by cell.

    Each local node of the columns has a weight, in all its cells or in those that `mask` marks.
    """

    def __init__(
        self,
        rows: fem.FunctionSpace,
        columns: fem.FunctionSpace,
        reference: np.ndarray,
        weights: np.ndarray,
        mask: np.ndarray | None,
    ) -> None:
        self._spaces, self._reference, self._weights, self._mask = (
            (rows, columns),
            reference,
            weights,
            mask,
        )
        self._width, self._scales = (
            columns.dofmap.bs,
            weights[: columns.dofmap.index_map.size_local, None],
        )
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
        values = self._columns.gather((x.array_r.reshape(-1, self._width) * self._scales).ravel())
        if self._mask is not None:
            values *= self._mask[..., None]
        y.array[:] = apply_to_cells(self._comm, self._reference, values).ravel()

    def _transposed(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = apply_to_cells(self._comm, self._reference.T, self._rows.gather(x.array_r))
        self._columns.scatter(
            values if self._mask is None else values * self._mask[..., None], y.array
        )
        y.array.reshape(-1, self._width)[:] *= self._scales

    def _expand(self) -> PETSc.Mat:
        rows, columns = map(Numbering.of, self._spaces)
        weights = self._weights.take(columns.cells[: num_cells(self._spaces[0].mesh)])
        weights *= 1 if self._mask is None else self._mask
        return transfer(rows, columns, self._reference, weights).copy()


class Embedding:
    """The `matrix` of `transfer` from a numbering into a discontinuous space, cell by cell."""

    def __init__(self, rows: fem.FunctionSpace, columns: Numbering, reference: np.ndarray) -> None:
        self._rows, self._columns, self._reference = rows, columns, reference
        self._cells = columns.cells[: num_cells(rows.mesh)]
        self._vector = new_vector(columns.index_map, columns.width)
        self._nodes = self._vector.array.reshape(-1, columns.width)
        self.matrix = shell(
            columns.comm,
            [owned_sizes(rows), columns.sizes],
            mult=self._mult,
            multTranspose=self._transposed,
            multiplied_out=self._expand,
        )

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        columns, out = self._columns, y.array.reshape(-1, len(self._reference), self._columns.width)
        self._nodes[:] = 0
        self._nodes[columns.owned] = x.array_r.reshape(-1, columns.width)
        self._vector.scatter_forward()
        for cells, part in zip(*_in_chunks(self._cells, out), strict=True):
            part[:] = apply_to_cells(columns.comm, self._reference, self._nodes.take(cells, axis=0))

    def _transposed(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        columns = self._columns
        values = x.array_r.reshape(-1, len(self._reference), columns.width)
        self._nodes[:] = 0
        for cells, part in zip(*_in_chunks(self._cells, values), strict=True):
            sums = apply_to_cells(columns.comm, self._reference.T, part)
            for a in range(columns.width):
                np.add.at(self._nodes[:, a], cells.ravel(), sums[..., a].ravel())
        self._vector.scatter_reverse(la.InsertMode.add)
        y.array[:] = self._nodes.take(columns.owned, axis=0).ravel()

    def _expand(self) -> PETSc.Mat:
        return transfer(Numbering.of(self._rows), self._columns, self._reference).copy()


def _in_chunks(*arrays: np.ndarray) -> list[list[np.ndarray]]:
    return [np.array_split(array, _CHUNKS) for array in arrays]


class Restricted:
    """Qᵀ C Q for the embedding Q, assembled cell by cell.

    PETSc's general triple product takes several times as long, and keeps three times C's memory.

    Args:
        cells: The block-diagonal matrix C.
        space: The numbering of the subspace.
        reference: Q on a cell, for one component.
    """

    def __init__(self, cells: BlockDiagonal, space: Numbering, reference: np.ndarray) -> None:
        self._cells, self._space = cells, space
        self._reference = np.kron(reference, np.eye(space.width))
        nodes, size = space.cells[: len(cells.blocks)], len(space.numbers)
        self._nodes = read_only(nodes.astype(np.int32, copy=False))
        # Rows and columns by local node. The loop finds each entry by a short search in its row.
        ends = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
        incidence = csr_array((np.ones(nodes.size, bool), nodes.ravel(), ends), (len(nodes), size))
        pattern = (incidence.T.tocsr() @ incidence).T.tocsr()  # Transposing sorts the rows.
        self._starts, self._columns = (
            a.astype(np.int32, copy=False) for a in (pattern.indptr, pattern.indices)
        )

        # What a ghost row has is remote for its owner at worst.
        is_ghost, counts = np.arange(size) >= space.index_map.size_local, np.diff(self._starts)
        ghosts = np.diff(
            np.flatnonzero(self._columns >= space.index_map.size_local).searchsorted(self._starts)
        )
        bounds = summed(
            space.index_map, np.column_stack([counts, np.where(is_ghost, counts, ghosts)])
        )
        local, total = space.sizes
        bounds = np.minimum(bounds[space.owned] * space.width, [local, total - local]).repeat(
            space.width, axis=0
        )
        nonzeros = tuple(bound.astype(PETSc.IntType) for bound in bounds.T)
        self.matrix = PETSc.Mat().createAIJ(
            (space.sizes,) * 2, space.width, nonzeros, comm=space.comm
        )

    def assemble(self) -> None:
        """Bring `matrix` up to date with C."""
        space, blocks, Q, width = (
            self._space,
            self._cells.blocks,
            self._reference,
            self._space.width,
        )
        values, is_same = (
            np.zeros(len(self._columns) * width**2),
            np.array_equal(Q, np.eye(Q.shape[1])),
        )
        for nodes, part in zip(*_in_chunks(self._nodes, blocks), strict=True):
            for _ in range(0 if is_same else 2):
                part = apply_to_cells(space.comm, Q.T, part).transpose(0, 2, 1)
            _sum_rows(
                space.comm, nodes, read_only(part), self._starts, self._columns, width, values
            )
        self.matrix.zeroEntries()
        insert = self.matrix.setValuesIJV if width == 1 else self.matrix.setValuesBlockedIJV
        numbers = space.numbers  # PETSc skips the -1.
        for low in range(0, len(numbers), _ROWS):
            starts = self._starts[low : low + _ROWS + 1]
            columns = numbers.take(self._columns[starts[0] : starts[-1]])
            part = values[starts[0] * width**2 : starts[-1] * width**2]
            insert(starts - starts[0], columns, part, addv=True, rowmap=numbers[low : low + _ROWS])
        self.matrix.assemble()
