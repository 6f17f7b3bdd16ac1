"""Arithmetic on each component of a PETSc vector whose entries run over nodes and components."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..mpi.ranks import maxima
from .sparse import shell


def scale(x: PETSc.Vec, factors: np.ndarray) -> None:
    """Multiply each component by its factor."""
    values = x.array
    for a, factor in enumerate(factors):  # NumPy is slow to broadcast along a short axis.
        values[a :: len(factors)] *= factor


def dots(x: PETSc.Vec, y: PETSc.Vec, width: int) -> np.ndarray:
    """Return each component's part of x · y."""
    if width == 1:
        return np.array([x.dot(y)])
    local = np.array([x.array_r[a::width] @ y.array_r[a::width] for a in range(width)])
    return np.asarray(x.comm.tompi4py().allreduce(local))


def peaks(x: PETSc.Vec, width: int) -> np.ndarray:
    """Return each component's largest absolute value."""
    if width == 1:
        x.stateIncrease()  # PETSc remembers a norm, though x may lie on a Function that changes.
        return np.array([x.norm(PETSc.NormType.INFINITY)])
    return maxima(x.comm.tompi4py(), np.abs(x.array_r.reshape(-1, width)))


def select(x: PETSc.Vec, component: int, width: int, out: PETSc.Vec) -> None:
    """Write one component of x, and zero in the others."""
    out.zeroEntries()
    out.array[component::width] = x.array_r[component::width]


class Factors:
    """The diagonal `matrix` that multiplies each component by its entry of `values`."""

    def __init__(self, comm: MPI.Comm, sizes: tuple[int, int], width: int) -> None:
        self.values = np.ones(width)
        self.matrix = shell(comm, [sizes] * 2, mult=self._mult, multiplied_out=self._expand)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        scale(y, self.values)

    def _expand(self) -> PETSc.Mat:
        start, end = self.matrix.getOwnershipRange()
        columns = np.arange(start, end, dtype=PETSc.IntType)
        offsets = np.arange(len(columns) + 1, dtype=PETSc.IntType)
        entries = offsets, columns, np.resize(self.values, len(columns))
        return PETSc.Mat().createAIJ(self.matrix.getSizes(), csr=entries, comm=self.matrix.comm)
