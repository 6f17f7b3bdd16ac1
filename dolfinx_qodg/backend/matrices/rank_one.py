"""A matrix of rank one, whose row has few entries."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..mpi.ranks import total


class RankOne:
    """The context of the shell `column · rowᵀ`, which is 0 until it is `set`."""

    def __init__(self, comm: MPI.Comm, sizes: tuple[int, int]) -> None:
        self._comm = comm
        self._sizes = sizes, sizes
        self._column: PETSc.Vec | None = None

    def shell(self) -> PETSc.Mat:
        """Return a PETSc matrix that follows this one."""
        return PETSc.Mat().createPython(self._sizes, self, comm=self._comm).setUp()

    def set(self, column: PETSc.Vec, row: PETSc.Vec) -> None:
        """Keep the column, and copy the row."""
        self._column = column
        self._places = np.flatnonzero(row.array_r != 0)
        self._entries = row.array_r[self._places]

    def clear(self) -> None:
        """Make the matrix 0."""
        self._column = None

    def add_image(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Add the matrix times x to y."""
        if self._column is not None:
            y.axpy(float(total(self._comm, self._entries @ x.array_r[self._places])), self._column)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the matrix times x."""
        y.zeroEntries()
        self.add_image(x, y)

    def multiplied_out(self) -> PETSc.Mat:
        """Return an empty AIJ matrix. A factorisation does without the dense columns."""
        matrix = PETSc.Mat().createAIJ(self._sizes, nnz=0, comm=self._comm)
        matrix.assemble()
        return matrix
