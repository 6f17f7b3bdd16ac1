"""PETSc matrices with a few candidates for the entries of each row, written in place."""

import weakref
from types import SimpleNamespace
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..mpi.callbacks import weakly
from ..mpi.failures import require
from ..mpi.numbering import Numbering
from ..mpi.ranks import inserted

_CHUNK = 2**18  # Entries. Sorting all rows at once would set the peak of the memory.


class _Part(NamedTuple):
    """Some columns of the owned rows, in the CSR arrays that PETSc shares.

    `sources` has the place of each entry among the candidates.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    sources: np.ndarray


class Sparse:
    """An AIJ matrix.

    Args:
        candidates: The global columns by owned row, with a negative number for none.
        columns: The numbering of the columns.
        row_width: The number of unknowns at a node of the rows' space.
    """

    def __init__(self, candidates: np.ndarray, columns: Numbering, row_width: int) -> None:
        comm = columns.comm
        message = "A rank's share of a matrix overflows PETSc's integers: use more ranks."
        require(comm, candidates.size < np.iinfo(PETSc.IntType).max, message)
        rising, sources = _sorted_rows(candidates.astype(PETSc.IntType, copy=False))
        # PETSc keeps the columns that a rank owns, counted from its first, apart from the others.
        low = PETSc.IntType(columns.start * columns.width)
        is_own = (rising >= low) & (rising < low + columns.sizes[0])
        self._parts = [_part(rising, sources, is_own)]
        self._parts[0].columns[:] -= low
        if comm.size > 1:
            self._parts.append(_part(rising, sources, (rising >= 0) & ~is_own))
        arrays = tuple((part.starts, part.columns, part.values) for part in self._parts)
        csr = arrays[0] if comm.size == 1 else arrays
        sizes = (len(candidates), comm.allreduce(len(candidates), op=MPI.SUM)), columns.sizes
        with inserted("", {"mat_no_inode": True}):  # On blocks this small they only cost time.
            self.matrix = PETSc.Mat().createAIJWithArrays(
                sizes, csr, (row_width, columns.width), comm
            )

    def fill(self, values: np.ndarray) -> PETSc.Mat:
        """Take the values of the candidates, and return the matrix."""
        flat = values.ravel()
        for part in self._parts:
            part.values[:] = flat[part.sources]
        self.matrix.assemble()
        return self.matrix


def _sorted_rows(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row in the rising order that PETSc wants, and where each entry was."""
    sources = np.arange(candidates.size, dtype=PETSc.IntType).reshape(candidates.shape)
    if candidates.shape[1] == 1:
        return candidates, sources
    count = 1 + candidates.size // _CHUNK
    chunks = [np.array_split(array, count) for array in (sources, candidates)]
    for places, rows in zip(*chunks, strict=True):
        places[:] = places[:, :1] + np.argsort(rows, axis=1)
    return candidates.ravel()[sources], sources


def _part(columns: np.ndarray, sources: np.ndarray, is_in: np.ndarray) -> _Part:
    """Return the marked entries of arrays by row and candidate."""
    rows, count = is_in.shape
    marks = is_in.ravel()
    starts = np.zeros(rows + 1, dtype=PETSc.IntType)
    starts[1:] = marks.cumsum(dtype=PETSc.IntType)[count - 1 :: count]
    return _Part(starts, columns.ravel()[marks], np.zeros(starts[-1]), sources.ravel()[marks])


def shell(comm: MPI.Comm, sizes: Any, **methods: Any) -> PETSc.Mat:
    """Return a matrix that some methods define, and that works while their owner lives."""
    context = SimpleNamespace(**{name: weakly(method) for name, method in methods.items()})
    context.owner = weakref.ref(methods["mult"].__self__)
    return PETSc.Mat().createPython(sizes, context, comm=comm).setUp()


def owner_of(matrix: PETSc.Mat) -> object:
    """Return the object whose method applies a shell, or None for a matrix of PETSc's own."""
    if matrix.getType() != PETSc.Mat.Type.PYTHON:
        return None
    context = matrix.getPythonContext()
    return context.owner() if isinstance(context, SimpleNamespace) else context
