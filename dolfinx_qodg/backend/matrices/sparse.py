"""PETSc matrices with a few candidates for the entries of each row, written in place."""

from types import SimpleNamespace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..mpi.failures import require
from ..mpi.numbering import Numbering
from ..mpi.ranks import inserted, weakly


class Sparse:
    """An AIJ matrix.

    Args:
        candidates: The global columns by owned row, with a negative number for none.
        columns: The numbering of the columns.
        row_width: The number of unknowns at a node of the rows' space.
    """

    def __init__(self, candidates: np.ndarray, columns: Numbering, row_width: int) -> None:
        comm, (rows, count), index = columns.comm, candidates.shape, PETSc.IntType
        message = "A rank's share of a matrix overflows PETSc's integers: use more ranks."
        require(comm, candidates.size < np.iinfo(index).max, message)
        source = np.arange(candidates.size, dtype=index).reshape(rows, count)
        if count > 1:  # PETSc wants rising columns.
            for chunk, part in zip(
                np.array_split(source, 8), np.array_split(candidates, 8), strict=True
            ):
                chunk[:] = chunk[:, :1] + np.argsort(part, axis=1)
        found, low = (
            candidates.ravel()[source.ravel()].astype(index, copy=False),
            columns.start * columns.width,
        )
        is_own = (found >= low) & (found < low + columns.sizes[0])
        self._parts, arrays = [], []
        for mask, offset in (is_own, low), ((found >= 0) & ~is_own, 0):
            starts = np.zeros(rows + 1, dtype=index)
            starts[1:] = mask.cumsum(dtype=index)[count - 1 :: count]
            self._parts.append((source.ravel()[mask], np.zeros(starts[-1])))
            arrays.append((starts, found[mask] - index(offset), self._parts[-1][1]))
        sizes = (rows, comm.allreduce(rows, op=MPI.SUM)), columns.sizes
        csr = arrays[0] if comm.size == 1 else tuple(arrays)
        with inserted("", {"mat_no_inode": True}):  # On blocks this small they only cost time.
            self.matrix = PETSc.Mat().createAIJWithArrays(
                sizes, csr, (row_width, columns.width), comm
            )

    def fill(self, values: np.ndarray) -> PETSc.Mat:
        """Take the values of the candidates, and return the matrix."""
        for source, data in self._parts:
            data[:] = values.ravel()[source]
        self.matrix.assemble()
        return self.matrix


def shell(comm: MPI.Comm, sizes: Any, **methods: Any) -> PETSc.Mat:
    """Return a matrix that some methods define, and that works while their owner lives."""
    context = SimpleNamespace(**{name: weakly(method) for name, method in methods.items()})
    return PETSc.Mat().createPython(sizes, context, comm=comm).setUp()
