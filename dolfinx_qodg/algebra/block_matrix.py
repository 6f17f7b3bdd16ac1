"""A distributed AIJ matrix made of dense blocks, whose values are written in place."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..compiler import Loop
from ..meshes.geometry import num_cells
from ..parallel import require
from .numbering import Numbering


class BlockMatrix:
    """Owned block rows of height m, each with a few blocks of width n.

    PETSc works on `data` itself. Entry (i, j) of block b of row r is
    `data[start[r, b] + i * stride[r, b] + j]`, so filling the matrix needs no search.

    Args:
        blocks: For each block row, the first global column of each block, or a negative number.
        shape: m and n.
        columns: The numbering of the columns.
        row_width: The number of unknowns at a node of the rows' space.
    """

    def __init__(
        self, blocks: np.ndarray, shape: tuple[int, int], columns: Numbering, row_width: int
    ) -> None:
        self.comm, self.shape = columns.comm, shape
        require(
            self.comm,
            blocks.size * shape[0] * shape[1] < np.iinfo(PETSc.IntType).max,
            "A rank's share of a matrix overflows PETSc's integers: use more ranks.",
        )
        first = columns.start * columns.width
        blocks = np.ascontiguousarray(blocks, dtype=PETSc.IntType)
        pattern = _pattern(self.comm, blocks, *shape, first, first + columns.sizes[0])
        self._offsets, self._indices, self.start, self.stride = pattern
        self.data = np.zeros(len(self._indices))
        rows = len(blocks) * shape[0]
        self._sizes = (rows, self.comm.allreduce(rows, op=MPI.SUM)), columns.sizes
        self._widths = row_width, columns.width
        self._matrix: PETSc.Mat | None = None

    @classmethod
    def between(
        cls, rows: fem.FunctionSpace, columns: fem.FunctionSpace, facets: np.ndarray | None = None
    ) -> "BlockMatrix":
        """Make room for a form whose test space `rows` is discontinuous.

        Block 0 belongs to the cell itself, and block 1 + f to its neighbour across facet f, if
        the interior `facets` are given. A continuous trial space has a block for each node.
        """
        numbering, owned = Numbering.of(columns), num_cells(rows.mesh)
        height, width = rows.element.space_dimension, numbering.width
        if columns.ufl_element().discontinuous:
            first = numbering.numbers[numbering.cells[:, 0]] * width
            blocks, width = first[:owned, None], columns.element.space_dimension
            if facets is not None:
                blocks = np.full((len(first), rows.mesh.topology.dim + 2), -1, dtype=first.dtype)
                blocks[:, 0] = first
                blocks[facets[:, 0], 1 + facets[:, 1]] = first[facets[:, 2]]
                blocks[facets[:, 2], 1 + facets[:, 3]] = first[facets[:, 0]]
        else:
            blocks = numbering.numbers[numbering.cells] * width
        return cls(blocks[:owned], (height, width), numbering, rows.dofmap.index_map_bs)

    @property
    def diagonal_blocks(self) -> np.ndarray:
        """The values of a block-diagonal matrix, by block, row and column."""
        return self.data.reshape(-1, *self.shape)

    @property
    def matrix(self) -> PETSc.Mat:
        """The PETSc matrix on `data`. Call `changed` after writing to `data`."""
        if self._matrix is None:
            self._matrix = self._wrap(self._offsets, self._indices, self.data)
        return self._matrix

    def changed(self) -> None:
        """Tell PETSc that `data` has new values."""
        self.matrix.assemble()

    def frozen(self) -> PETSc.Mat:
        """Return a PETSc matrix with a copy of the entries that are not zero."""
        return self._wrap(*_without_zeros(self.comm, self._offsets, self._indices, self.data))

    def _wrap(self, offsets: np.ndarray, indices: np.ndarray, data: np.ndarray) -> PETSc.Mat:
        split = offsets[0, -1]
        own = offsets[0], indices[:split], data[:split]
        remote = offsets[1], indices[split:].copy(), data[split:]  # PETSc renumbers these.
        csr = own if self.comm.size == 1 else (own, remote)
        return PETSc.Mat().createAIJWithArrays(self._sizes, csr, self._widths, self.comm)


@Loop
def _pattern(blocks: np.ndarray, m: int, n: int, low: int, high: int) -> tuple[np.ndarray, ...]:
    """Lay out two CSR patterns: the columns in [low, high), and after them the remote ones."""
    rows, slots = blocks.shape
    offsets = np.zeros((2, rows * m + 1), blocks.dtype)
    for r in range(rows):
        own = remote = 0
        for b in range(slots):
            if low <= blocks[r, b] < high:
                own += n
            elif blocks[r, b] >= 0:
                remote += n
        for i in range(r * m, (r + 1) * m):
            offsets[0, i + 1] = offsets[0, i] + own
            offsets[1, i + 1] = offsets[1, i] + remote

    split = offsets[0, -1]
    indices = np.empty(split + offsets[1, -1], blocks.dtype)
    start, stride = np.empty_like(blocks), np.empty_like(blocks)
    for r in range(rows):
        for b in range(slots):
            column = blocks[r, b]
            if column < 0:
                start[r, b] = stride[r, b] = -1
                continue
            part = 0 if low <= column < high else 1
            first = part * split + offsets[part, r * m]
            step = offsets[part, r * m + 1] - offsets[part, r * m]
            for other in range(slots):
                if 0 <= blocks[r, other] < column and (low <= blocks[r, other] < high) != part:
                    first += n
            start[r, b], stride[r, b] = first, step
            for i in range(m):
                for j in range(n):
                    indices[first + i * step + j] = column + j - (1 - part) * low
    return offsets, indices, start, stride


@Loop
def _without_zeros(
    offsets: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> tuple[np.ndarray, ...]:
    count = 0
    for k in range(len(data)):
        count += data[k] != 0
    new_offsets = np.zeros_like(offsets)
    new_indices, new_data = np.empty(count, indices.dtype), np.empty(count)
    count = 0
    for part in range(2):
        old_base, new_base = part * offsets[0, -1], count
        for row in range(offsets.shape[1] - 1):
            for k in range(old_base + offsets[part, row], old_base + offsets[part, row + 1]):
                if data[k] != 0:
                    new_indices[count], new_data[count] = indices[k], data[k]
                    count += 1
            new_offsets[part, row + 1] = count - new_base
    return new_offsets, new_indices, new_data


def congruence(outer: BlockMatrix, inner: BlockMatrix, out: BlockMatrix) -> None:
    """Set `out` to outerᵀ · inner · outer, for three block-diagonal matrices."""
    _congruence(out.comm, outer.diagonal_blocks, inner.diagonal_blocks, out.diagonal_blocks)
    out.changed()


def copy_to_first_blocks(diagonal: BlockMatrix, out: BlockMatrix) -> None:
    """Set `out` to a block-diagonal matrix, whose blocks are the first of its rows."""
    out.data[:] = 0
    _copy(out.comm, diagonal.diagonal_blocks, out.data, out.start, out.stride)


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
def _copy(blocks: np.ndarray, data: np.ndarray, start: np.ndarray, stride: np.ndarray) -> None:
    cells, m, n = blocks.shape
    for c in range(cells):
        for i in range(m):
            for j in range(n):
                data[start[c, 0] + i * stride[c, 0] + j] = blocks[c, i, j]
