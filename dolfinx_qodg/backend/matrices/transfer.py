"""Matrices between two spaces that one reference matrix describes on every cell."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..compilation.loop import read_only
from ..loops.blocks import add_to_pattern, apply_reference
from ..loops.indices import Pattern
from ..mpi.numbering import Numbering, owned_sizes
from ..mpi.ranks import lasting_comm, num_cells, summed
from .cell_values import CellValues
from .cellwise import BlockDiagonal, apply_to_cells
from .sparse import Sparse, shell

# Large temporaries would set the peak of the memory. So the cells are taken in chunks whose blocks
# have this many entries, and PETSc gets this many rows at a time.
_CHUNK = 2**18
_ROWS = 2**14
# Entries on a rank. Stored, a transfer is faster and needs no compilation. But storing takes as
# long as several products, so a larger one waits until it has had as many.
_STORED_AT_ONCE = 2**18
_MOST_STORED = 2**21
_REPAYING = 4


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
    # Each row of the reference matrix gives `count` candidates, with its nonzeros first.
    count = np.count_nonzero(reference, axis=1).max()
    nonzero = np.argsort(reference == 0, axis=1, kind="stable")[:, :count].astype(np.int32)
    entries = np.take_along_axis(reference, nonzero, axis=1)

    cell, i = np.divmod(_first_places(rows), len(reference))
    places = nonzero.take(i, axis=0)
    places += cell[:, None] * reference.shape[1]
    values = entries.take(i, axis=0)
    if weights is not None:
        values *= weights.take(places)
    candidates = columns.unknowns(columns.cells.take(places))
    candidates[values == 0] = -1
    by_row = candidates.transpose(0, 2, 1).reshape(-1, count)
    return Sparse(by_row, columns, rows.width).fill(
        values if rows.width == 1 else values.repeat(rows.width, axis=0)
    )


def _first_places(numbering: Numbering) -> np.ndarray:
    """Return where each owned node that is not fixed first stands in the flat list of `cells`."""
    if numbering.is_broken:
        return np.arange(numbering.num_owned, dtype=np.int32)
    nodes = numbering.cells.ravel()
    first = np.empty(len(numbering.numbers), dtype=np.int32)
    # Walking backwards leaves each node with its first cell, which is an owned one.
    first[nodes[::-1]] = np.arange(len(nodes) - 1, -1, -1, dtype=np.int32)
    return first.take(numbering.owned)


class Transfer:
    """The `matrix` of `transfer` into a discontinuous space, applied cell by cell if it is large.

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
        self._comm = lasting_comm(rows.mesh.comm)
        self._spaces = rows, columns
        self._reference = reference
        self._weights = weights
        self._mask = mask
        self._width = columns.dofmap.bs
        self._owned_weights = weights[: columns.dofmap.index_map.size_local, None]
        entries = owned_sizes(rows)[1] * reference.shape[1] / self._comm.size
        self._may_store = entries <= _MOST_STORED
        if self._may_store and entries <= _STORED_AT_ONCE:
            self.matrix = self._expand()
            return
        self._products = 0
        self._columns = CellValues(Numbering.of(columns), num_cells(rows.mesh))
        self.matrix = shell(
            self._comm,
            [owned_sizes(rows), owned_sizes(columns)],
            mult=self._mult,
            multTranspose=self._transposed,
            multiplied_out=self._expand,
        )

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._products += 1
        if self._may_store and self._products > _REPAYING:
            self._stored.mult(x, y)
            return
        weighted = x.array_r.reshape(-1, self._width) * self._owned_weights
        values = self._columns.gather(weighted.ravel())
        self._apply_mask(values)
        _write_image(self._comm, self._reference, values, y)

    def _transposed(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = _preimage(self._comm, self._reference, x, self._width)
        self._apply_mask(values)
        self._columns.scatter(values, y.array)
        y.array.reshape(-1, self._width)[:] *= self._owned_weights

    @cached_property
    def _stored(self) -> PETSc.Mat:
        return self._expand()

    def _apply_mask(self, values: np.ndarray) -> None:
        """Set to zero, in values by cell and node, those that the mask leaves out."""
        if self._mask is not None:
            values[~self._mask] = 0

    def _expand(self) -> PETSc.Mat:
        rows, columns = map(Numbering.of, self._spaces)
        weights = self._weights.take(columns.cells[: num_cells(self._spaces[0].mesh)])
        self._apply_mask(weights)
        return transfer(rows, columns, self._reference, weights).copy()


class Embedding:
    """The `matrix` of `transfer` from a numbering into a discontinuous space, cell by cell."""

    def __init__(self, rows: fem.FunctionSpace, columns: Numbering, reference: np.ndarray) -> None:
        self._rows = rows
        self._columns = columns
        self._reference = reference
        self._values = CellValues(columns, num_cells(rows.mesh))
        self.matrix = shell(
            columns.comm,
            [owned_sizes(rows), columns.sizes],
            mult=self._mult,
            multTranspose=self._transposed,
            multiplied_out=self._expand,
        )

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _write_image(self._columns.comm, self._reference, self._values.gather(x.array_r), y)

    def _transposed(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = _preimage(self._columns.comm, self._reference, x, self._columns.width)
        self._values.scatter(values, y.array)

    def _expand(self) -> PETSc.Mat:
        return transfer(Numbering.of(self._rows), self._columns, self._reference).copy()


def _write_image(comm: MPI.Comm, reference: np.ndarray, values: np.ndarray, y: PETSc.Vec) -> None:
    """Set a discontinuous y to a reference matrix times values by cell, node and component."""
    out = y.array.reshape(len(values), len(reference), values.shape[2])
    apply_reference(comm, read_only(reference), read_only(values), out)


def _preimage(comm: MPI.Comm, reference: np.ndarray, x: PETSc.Vec, width: int) -> np.ndarray:
    """Return the transpose of a reference matrix times a discontinuous x, in each cell."""
    return apply_to_cells(comm, reference.T, x.array_r.reshape(-1, len(reference), width))


class Restricted:
    """Qᵀ C Q for the embedding Q, assembled cell by cell.

    PETSc's general triple product takes several times as long, and keeps three times C's memory.

    Args:
        cells: The block-diagonal matrix C.
        space: The numbering of the subspace.
        reference: Q on a cell, for one component.
    """

    def __init__(self, cells: BlockDiagonal, space: Numbering, reference: np.ndarray) -> None:
        self._cells = cells
        self._space = space
        self._reference = np.kron(reference, np.eye(space.width))
        self._is_identity = np.array_equal(reference, np.eye(reference.shape[1]))
        self._nodes = read_only(space.cells[: len(cells.blocks)].astype(np.int32, copy=False))
        self._pattern = _pattern(self._nodes, len(space.numbers))
        self.matrix = PETSc.Mat().createAIJ(
            (space.sizes,) * 2, space.width, _row_lengths(space, self._pattern), comm=space.comm
        )

    def assemble(self, instead: np.ndarray | None = None) -> None:
        """Bring `matrix` up to date with C, or with other blocks `instead`."""
        whole = self._cells.blocks if instead is None else instead
        space = self._space
        values = np.zeros((len(self._pattern.columns), space.width, space.width))
        count = 1 + space.comm.allreduce(whole.size, MPI.MAX) // _CHUNK  # The loops are collective.
        chunks = [np.array_split(array, count) for array in (self._nodes, whole)]
        for nodes, blocks in zip(*chunks, strict=True):
            add_to_pattern(space.comm, nodes, self._restrict(blocks), self._pattern, values)
        self._insert(values)

    def _restrict(self, blocks: np.ndarray) -> np.ndarray:
        """Return Qᵀ C Q for some blocks C."""
        if self._is_identity:
            return read_only(blocks)
        comm = self._space.comm
        half = apply_to_cells(comm, self._reference.T, blocks).transpose(0, 2, 1)
        return read_only(apply_to_cells(comm, self._reference.T, half).transpose(0, 2, 1))

    def _insert(self, values: np.ndarray) -> None:
        """Set `matrix` to the sum of all ranks' values. PETSc skips the -1 of a fixed node."""
        matrix = self.matrix
        numbers = self._space.numbers
        insert = matrix.setValuesIJV if self._space.width == 1 else matrix.setValuesBlockedIJV
        matrix.zeroEntries()
        for low in range(0, len(numbers), _ROWS):
            rows = numbers[low : low + _ROWS]
            starts = self._pattern.starts[low : low + _ROWS + 1]
            places = slice(starts[0], starts[-1])
            columns = numbers.take(self._pattern.columns[places])
            insert(starts - starts[0], columns, values[places].ravel(), addv=True, rowmap=rows)
        matrix.assemble()


def _pattern(nodes: np.ndarray, size: int) -> Pattern:
    """Return the pairs among `size` local nodes that share a cell, for the nodes of each cell."""
    ends = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
    incidence = csr_array((np.ones(nodes.size, bool), nodes.ravel(), ends), (len(nodes), size))
    pairs = (incidence.T.tocsr() @ incidence).T.tocsr()  # Transposing sorts the rows.
    return Pattern(
        starts=pairs.indptr.astype(np.int32, copy=False),
        columns=pairs.indices.astype(np.int32, copy=False),
    )


def _row_lengths(space: Numbering, pattern: Pattern) -> tuple[np.ndarray, ...]:
    """Return for each owned row a bound on its own columns, and one on those of other ranks."""
    owned_nodes = space.index_map.size_local
    lengths = np.diff(pattern.starts)
    remote = np.diff(np.flatnonzero(pattern.columns >= owned_nodes).searchsorted(pattern.starts))
    # What a ghost row has is remote for its owner at worst.
    remote[owned_nodes:] = lengths[owned_nodes:]
    by_node = summed(space.index_map, np.column_stack([lengths, remote]))[space.owned]
    local, total = space.sizes
    bounds = np.minimum(by_node * space.width, [local, total - local]).repeat(space.width, axis=0)
    return tuple(bound.astype(PETSc.IntType) for bound in bounds.T)
