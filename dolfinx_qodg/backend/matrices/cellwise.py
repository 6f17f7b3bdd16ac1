"""Block-diagonal matrices, with one dense block for each owned cell.

Stored as AIJ they would take twice the memory. NumPy's products of small blocks are slow, and
start threads on each rank.
"""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..compilation.loop import read_only
from ..loops import blocks as loops
from ..mpi.numbering import Numbering, owned_sizes
from ..mpi.ranks import lasting_comm, num_cells, total
from .cell_values import CellValues
from .sparse import Sparse


class BlockDiagonal:
    """A matrix with one block for each cell. Its rows are those of a discontinuous space.

    Attributes:
        blocks: The values by cell, row and column.
    """

    def __init__(self, rows: fem.FunctionSpace, columns: fem.FunctionSpace) -> None:
        self.comm = lasting_comm(rows.mesh.comm)
        self._spaces = rows, columns
        cells = num_cells(rows.mesh)
        shape = cells, rows.element.space_dimension, columns.element.space_dimension
        self.blocks = np.zeros(shape)
        self._columns = CellValues(Numbering.of(columns), cells)

    def shell(self) -> PETSc.Mat:
        """Return a PETSc matrix that follows `blocks`."""
        sizes = [owned_sizes(space) for space in self._spaces]
        return PETSc.Mat().createPython(sizes, self, comm=self.comm).setUp()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the matrix times x."""
        values = self._columns.gather(x.array_r).ravel()
        loops.multiply(self.comm, self.blocks, read_only(values), y.array)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the transpose times x."""
        values = np.empty(len(self.blocks) * self.blocks.shape[2])
        loops.multiply_transposed(self.comm, self.blocks, read_only(x.array_r), values)
        self._columns.scatter(values, y.array)

    def multiplied_out(self) -> PETSc.Mat:
        """Return a new AIJ matrix with the same entries."""
        cells, m, n = self.blocks.shape
        columns = Numbering.of(self._spaces[1])
        candidates = columns.unknowns(columns.cells[:cells]).reshape(cells, n).repeat(m, axis=0)
        sparse = Sparse(candidates, columns, self._spaces[0].dofmap.index_map_bs)
        return sparse.fill(self.blocks).copy()

    def traces(self) -> np.ndarray:
        """Return the trace of each square block."""
        return np.asarray(sum(self.blocks[:, i, i] for i in range(self.blocks.shape[1])))

    def add(self, other: "BlockDiagonal") -> None:
        """Add another matrix."""
        self.blocks += other.blocks

    def quadratic_form(self, x: np.ndarray) -> np.ndarray:
        """Return xᵀ K x for each component alone, for x by owned node, component and direction."""
        return quadratic_form(self.comm, partial(loops.multiply, self.comm, self.blocks), x)


def quadratic_form(
    comm: MPI.Comm, multiply: Callable[[np.ndarray, np.ndarray], None], x: np.ndarray
) -> np.ndarray:
    """Return the same for any K, which `multiply` applies to its first argument."""
    width = x.shape[1]
    y = np.empty(x.size)
    values = np.empty(width)
    for a in range(width):
        part = x.ravel() if width == 1 else (x * np.eye(width)[a, :, None]).ravel()
        multiply(read_only(part), y)
        values[a] = np.einsum("i,i", part, y)
    return total(comm, values)


def apply_to_cells(comm: MPI.Comm, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a reference matrix to values that are arranged by cell, node and component."""
    out = np.empty((len(values), len(matrix), values.shape[2]))
    loops.apply_reference(comm, read_only(matrix), read_only(values), out)
    return out
