"""Matrices between two spaces that one reference matrix describes on every cell."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..compilation.loop import read_only
from ..loops.blocks import apply_reference
from ..mpi.numbering import Numbering, owned_sizes
from ..mpi.ranks import lasting_comm, num_cells
from .cell_values import CellValues
from .cellwise import apply_to_cells
from .sparse import Sparse, shell

# Entries on a rank. Stored, a transfer is faster and needs no compilation. But storing repays
# only after some dozens of products, so a larger one waits until it has had as many.
_STORED_AT_ONCE = 2**18
_MOST_STORED = 2**21
_REPAYING = 25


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
