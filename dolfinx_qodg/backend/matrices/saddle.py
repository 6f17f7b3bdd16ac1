"""Vectors in which each rank holds its unknowns and then its multipliers, and their matrices."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import coo_array


class Saddle:
    """The layout for a constraint B, whose columns are the unknowns and rows the multipliers.

    Attributes:
        end: This rank's number of unknowns.
        sizes: The local and the global length of the whole.
    """

    def __init__(self, B: PETSc.Mat) -> None:
        (multipliers, all_multipliers), (self.end, all_unknowns) = B.getSizes()
        self.sizes = self.end + multipliers, all_unknowns + all_multipliers
        self._comm = B.comm
        self._starts = B.getOwnershipRangesColumn().copy(), B.getOwnershipRanges().copy()

    def split(self, x: PETSc.Vec, unknowns: PETSc.Vec, multipliers: PETSc.Vec) -> None:
        """Copy the two parts from x."""
        unknowns.array[:] = x.array_r[: self.end]
        multipliers.array[:] = x.array_r[self.end :]

    def join(self, unknowns: PETSc.Vec, multipliers: PETSc.Vec, x: PETSc.Vec) -> None:
        """Copy them to x."""
        np.concatenate([unknowns.array_r, multipliers.array_r], out=x.array)

    def joined(self, unknowns: PETSc.Vec, multipliers: PETSc.Vec) -> PETSc.Vec:
        """Return them as a new vector."""
        x = PETSc.Vec().createMPI(self.sizes, comm=self._comm)
        self.join(unknowns, multipliers, x)
        return x

    def matrix(self, A: PETSc.Mat, G: PETSc.Mat, B: PETSc.Mat, d: PETSc.Vec) -> PETSc.Mat:
        """Return [[A, -G], [-B, -diag d]] as AIJ, from such matrices.

        It keeps their zeros, as a factorisation counts on the same pattern every time.
        """
        blocks = (1, A, 0, 0), (-1, G, 0, 1), (-1, B, 1, 0), (-1, _diagonal(d), 1, 1)
        parts = [self._entries(*block) for block in blocks]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        whole = coo_array((values, (rows, columns)), self.sizes).tocsr()
        csr = *(k.astype(PETSc.IntType) for k in (whole.indptr, whole.indices)), whole.data
        return PETSc.Mat().createAIJ([self.sizes] * 2, csr=csr, comm=self._comm)

    def _entries(
        self, sign: int, matrix: PETSc.Mat, row: int, column: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values of a block, with their local rows and global columns in the whole."""
        offsets, columns, values = matrix.getValuesCSR()
        rows = np.arange(len(offsets) - 1, dtype=PETSc.IntType).repeat(np.diff(offsets))
        owners = np.searchsorted(self._starts[column], columns, side="right") - 1
        shifts = self._starts[1 - column][owners + column]
        return sign * values, rows + row * self.end, columns + shifts


def _diagonal(d: PETSc.Vec) -> PETSc.Mat:
    offsets = np.arange(d.local_size + 1, dtype=PETSc.IntType)
    csr = offsets, offsets[:-1] + d.owner_range[0], d.array_r
    return PETSc.Mat().createAIJ([d.sizes] * 2, csr=csr, comm=d.comm)
