"""A distributed AIJ matrix made of small blocks, whose values are written in place."""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .failures import require
from .loops import Loop
from .numbering import Numbering
from .parallel import inserted, num_cells
from .reference import facet_support


class Stencil(NamedTuple):
    """The part of an m by n block that is stored.

    Attributes:
        rows: For each block of a block row, which of its m rows.
        columns: For each kind of block, its columns in rising order, padded to n.
        counts: For each kind of block, the number of its columns. Kind 0 has all of them.
    """

    rows: np.ndarray
    columns: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray) -> "Stencil":
        """Make a stencil from two masks."""
        return cls(rows, np.argsort(~columns, axis=1, kind="stable"), columns.sum(axis=1))

    @classmethod
    def full(cls, blocks: int, m: int, n: int) -> "Stencil":
        """Store all of every block."""
        return cls.of(np.ones((blocks, m), dtype=bool), np.ones((1, n), dtype=bool))


class BlockMatrix:
    """Owned block rows, each with a few blocks.

    PETSc works on `data` itself. The stored entries of row i of block b of block row r follow
    each other from `data[start[r, b, i]]`, so filling the matrix needs no search.

    Args:
        blocks: For each block row, the first global column of each block, or a negative number.
        stencil: What is stored of the blocks.
        columns: The numbering of the columns.
        row_width: The number of unknowns at a node of the rows' space.
        kinds: The kind of each block, by default 0.
    """

    def __init__(
        self,
        blocks: np.ndarray,
        stencil: Stencil,
        columns: Numbering,
        row_width: int,
        kinds: np.ndarray | None = None,
    ) -> None:
        self.comm, self.stencil = columns.comm, stencil
        m, n = stencil.rows.shape[1], stencil.columns.shape[1]
        require(
            self.comm,
            blocks.size * m * n < np.iinfo(PETSc.IntType).max,
            "A rank's share of a matrix overflows PETSc's integers: use more ranks.",
        )
        low = columns.start * columns.width
        blocks = np.ascontiguousarray(blocks, dtype=PETSc.IntType)
        kinds = np.zeros(blocks.shape, dtype=np.int8) if kinds is None else kinds
        pattern = _pattern(self.comm, blocks, kinds, stencil, low, low + columns.sizes[0])
        self._offsets, self._indices, self.start = pattern
        self.data = np.zeros(len(self._indices))
        rows = len(blocks) * m
        self._sizes = (rows, self.comm.allreduce(rows, op=MPI.SUM)), columns.sizes
        self._widths = row_width, columns.width
        self._matrix: PETSc.Mat | None = None

    @classmethod
    def between(
        cls, rows: fem.FunctionSpace, columns: fem.FunctionSpace, facets: np.ndarray | None = None
    ) -> "BlockMatrix":
        """Make room for a form whose test space `rows` is discontinuous.

        Block 0 belongs to the cell itself. If the interior `facets` are given, block 1 + f belongs
        to its neighbour across facet f, and holds only basis functions that live on that facet.
        A continuous trial space has a block for each node instead.
        """
        numbering, owned = Numbering.of(columns), num_cells(rows.mesh)
        m, width = rows.element.space_dimension, rows.dofmap.index_map_bs
        if not columns.ufl_element().discontinuous:
            blocks = numbering.numbers[numbering.cells[:owned]] * numbering.width
            return cls(blocks, Stencil.full(blocks.shape[1], m, numbering.width), numbering, width)
        first = numbering.numbers[numbering.cells[:, 0]] * numbering.width
        if facets is None:
            stencil = Stencil.full(1, m, columns.element.space_dimension)
            return cls(first[:owned, None], stencil, numbering, width)
        stencil = Stencil.of(_supports(rows), _supports(columns))
        blocks = np.full((len(first), len(stencil.rows)), -1, dtype=first.dtype)
        kinds = np.zeros(blocks.shape, dtype=np.int8)
        blocks[:, 0] = first
        for cell, facet, neighbour, its_facet in facets.T, (*facets.T[2:], *facets.T[:2]):
            slots = cell * np.intp(blocks.shape[1]) + (1 + facet)
            blocks.ravel()[slots], kinds.ravel()[slots] = first.take(neighbour), 1 + its_facet
        return cls(blocks[:owned], stencil, numbering, width, kinds[:owned])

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
        """Return a PETSc matrix for values that are final. It leaves out the zeros of vectors."""
        if self._widths[1] == 1:
            return self.matrix
        kept, split = np.flatnonzero(self.data), self._offsets[0, -1]
        offsets = np.searchsorted(kept, [self._offsets[0], self._offsets[1] + split])
        offsets = (offsets - offsets[:, :1]).astype(PETSc.IntType)
        return self._wrap(offsets, self._indices[kept], self.data[kept])

    def _wrap(self, offsets: np.ndarray, indices: np.ndarray, data: np.ndarray) -> PETSc.Mat:
        split = offsets[0, -1]
        own = offsets[0], indices[:split], data[:split]
        remote = offsets[1], indices[split:].copy(), data[split:]  # PETSc renumbers these.
        csr = own if self.comm.size == 1 else (own, remote)
        with inserted("", {"mat_no_inode": True}):  # On blocks this small they only cost time.
            return PETSc.Mat().createAIJWithArrays(self._sizes, csr, self._widths, self.comm)


def _supports(space: fem.FunctionSpace) -> np.ndarray:
    """Mark all of a cell's unknowns, and then for each facet those with a trace on it."""
    on_facets = facet_support(space.ufl_element().basix_element)
    return np.vstack([np.ones_like(on_facets[0]), on_facets]).repeat(space.dofmap.bs, axis=1)


@Loop
def _pattern(
    blocks: np.ndarray, kinds: np.ndarray, stencil: Stencil, low: int, high: int
) -> tuple[np.ndarray, ...]:
    """Lay out two CSR patterns: the columns in [low, high), and after them the remote ones."""
    present, columns, counts = stencil
    slots, m = present.shape
    offsets = np.zeros((2, len(blocks) * m + 1), blocks.dtype)
    own = remote = 0
    for r in range(len(blocks)):
        for i in range(m):
            for b in range(slots):
                if present[b, i] and low <= blocks[r, b] < high:
                    own += counts[kinds[r, b]]
                elif present[b, i] and blocks[r, b] >= 0:
                    remote += counts[kinds[r, b]]
            offsets[0, r * m + i + 1], offsets[1, r * m + i + 1] = own, remote

    indices, start = (
        np.empty(own + remote, blocks.dtype),
        np.empty((*blocks.shape, m), blocks.dtype),
    )
    order = np.empty(slots, np.int64)
    own, remote = 0, own
    for r in range(len(blocks)):
        for b in range(slots):  # An insertion sort, as PETSc wants rising columns.
            place = b
            while place > 0 and blocks[r, order[place - 1]] > blocks[r, b]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = b
        for i in range(m):
            for place in range(slots):
                b = order[place]
                first, kind = blocks[r, b], kinds[r, b]
                if first < 0 or not present[b, i]:
                    start[r, b, i] = -1
                    continue
                if low <= first < high:
                    at, own, first = own, own + counts[kind], first - low
                else:
                    at, remote = remote, remote + counts[kind]
                start[r, b, i] = at
                for j in range(counts[kind]):
                    indices[np.uint64(at + j)] = first + columns[kind, j]
    return offsets, indices, start
