"""A small matrix that every rank factorises for itself, as a preconditioner of PETSc.

PETSc's `redundant` and `telescope` send a message for each other rank. MPI's collectives go along
a tree.
"""

from petsc4py import PETSc

import numpy as np


class Replicated:
    """The context of a PC of the type `python`."""

    def setUp(self, pc: PETSc.PC) -> None:
        """Collect the matrix, and factorise it."""
        matrix = pc.getOperators()[1]
        self._comm = comm = matrix.comm.tompi4py()
        self._counts = np.diff(matrix.getOwnershipRanges())
        self._own = slice(*matrix.getOwnershipRange())
        starts, columns, values = matrix.getValuesCSR()
        entries = comm.allgather(len(values))
        lengths = self._joined(np.diff(starts), self._counts)
        starts = np.append(0, lengths.cumsum()).astype(PETSc.IntType)
        csr = starts, self._joined(columns, entries), self._joined(values, entries)
        whole = PETSc.Mat().createAIJ(matrix.getSize(), csr=csr, comm=PETSc.COMM_SELF)
        self._x, self._b = whole.createVecs()
        self._factors = PETSc.PC().create(PETSc.COMM_SELF)
        self._factors.setType(PETSc.PC.Type.LU)
        self._factors.setFactorPivot(zeropivot=0.0)
        self._factors.setOperators(whole)
        self._factors.setUp()
        pc.setFailedReason(self._factors.getFailedReason())

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve."""
        self._comm.Allgatherv(b.array_r, [self._b.array, self._counts])
        self._factors.apply(self._b, self._x)
        x.array[:] = self._x.array_r[self._own]

    def _joined(self, part: np.ndarray, counts: np.ndarray | list[int]) -> np.ndarray:
        whole = np.empty(sum(counts), part.dtype)
        self._comm.Allgatherv(part, [whole, counts])
        return whole
