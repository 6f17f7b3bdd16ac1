"""Block-diagonal matrices, with one dense block for each owned cell.

Stored as AIJ they would take twice the memory. NumPy's products of small blocks are slow, and
start threads on each rank.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .block_matrix import BlockMatrix, Stencil
from .loops import Loop, read_only
from .numbering import owned_sizes
from .parallel import lasting_comm, num_cells


class BlockDiagonal:
    """A matrix between two discontinuous spaces that couples no cells.

    Attributes:
        blocks: The values by cell, row and column.
    """

    def __init__(self, rows: fem.FunctionSpace, columns: fem.FunctionSpace) -> None:
        self.comm, self._spaces = lasting_comm(rows.mesh.comm), (rows, columns)
        m, n = (space.element.space_dimension for space in self._spaces)
        self.blocks = np.zeros((num_cells(rows.mesh), m, n))
        self.data, self.stencil = self.blocks.reshape(-1), Stencil.full(1, m, n)

    @property
    def start(self) -> np.ndarray:
        """Where each row begins in `data`, as in a `BlockMatrix`."""
        _, m, n = self.blocks.shape
        return np.arange(0, self.data.size, n, dtype=PETSc.IntType).reshape(-1, 1, m)

    def shell(self) -> PETSc.Mat:
        """Return a PETSc matrix that follows `blocks`."""
        sizes = [owned_sizes(space) for space in self._spaces]
        return PETSc.Mat().createPython(sizes, self, comm=self.comm).setUp()

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the matrix times x."""
        _multiply(self.comm, self.blocks, read_only(x.array_r), y.array, False)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the transpose times x."""
        _multiply(self.comm, self.blocks, read_only(x.array_r), y.array, True)

    def multiplied_out(self) -> PETSc.Mat:
        """Return a new AIJ matrix with the same entries."""
        result = BlockMatrix.between(*self._spaces)
        self.copy_to(result)
        return result.matrix.copy()

    def copy_to(self, out: BlockMatrix) -> None:
        """Make these blocks the first of each block row of `out`, and its only values."""
        out.data[:] = 0
        _copy(self.comm, self.blocks, out.data, out.start)

    def add(self, other: "BlockDiagonal") -> None:
        """Add another matrix."""
        self.blocks += other.blocks

    def set_congruence(self, B: "BlockDiagonal", K: "BlockDiagonal") -> None:
        """Become Bᵀ K B."""
        congruence(self.comm, B.blocks, K.blocks, self.blocks)

    def quadratic_form(self, x: np.ndarray) -> float:
        """Return xᵀ K x over all ranks, for the owned values x."""
        y = np.empty(x.size)
        _multiply(self.comm, self.blocks, read_only(x.ravel()), y, False)
        return float(self.comm.allreduce(np.einsum("i,i->", x.ravel(), y)))


def apply_to_cells(comm: MPI.Comm, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply a reference matrix to values that are arranged by cell, node and component."""
    out = np.empty((len(values), len(matrix), values.shape[2]))
    _apply(comm, read_only(matrix), read_only(values), out)
    return out


@Loop
def congruence(B: np.ndarray, K: np.ndarray, out: np.ndarray) -> None:
    """Set each block of `out` to Bᵀ K B. A single block B serves all cells."""
    _, m, n = B.shape
    row = np.empty(m)
    for c in range(len(K)):
        own = np.uint64(min(c, len(B) - 1))
        for i in range(n):
            for b in range(m):
                total = 0.0
                for a in range(m):
                    total += B[own, a, i] * K[c, a, b]
                row[b] = total
            for j in range(n):
                total = 0.0
                for b in range(m):
                    total += row[b] * B[own, b, j]
                out[c, i, j] = total


@Loop
def _multiply(blocks: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
    """One loop over a transposed view would serve both cases, but takes seconds to compile."""
    cells, m, n = blocks.shape
    if transpose:
        for c in range(cells):
            for j in range(n):
                total = 0.0
                for i in range(m):
                    total += blocks[c, i, j] * x[np.uint64(c * m + i)]
                y[np.uint64(c * n + j)] = total
        return
    for c in range(cells):
        for i in range(m):
            total = 0.0
            for j in range(n):
                total += blocks[c, i, j] * x[np.uint64(c * n + j)]
            y[np.uint64(c * m + i)] = total


@Loop
def _copy(blocks: np.ndarray, data: np.ndarray, start: np.ndarray) -> None:
    cells, m, n = blocks.shape
    for c in range(cells):
        for i in range(m):
            for j in range(n):
                data[np.uint64(start[c, 0, i] + j)] = blocks[c, i, j]


@Loop
def _apply(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(values)):
        for i in range(len(matrix)):
            for a in range(values.shape[2]):
                total = 0.0
                for j in range(matrix.shape[1]):
                    total += matrix[i, j] * values[c, j, a]
                out[c, i, a] = total
