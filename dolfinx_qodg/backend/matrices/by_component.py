"""Arithmetic on each component of a PETSc vector whose entries run over nodes and components."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..mpi.numbering import owned_sizes
from ..mpi.ranks import lasting_comm, maxima, total
from .sparse import shell


class Components(NamedTuple):
    """The layout of a rank's entries.

    Attributes:
        width: The number of components.
        end: Where they end, if multipliers follow. These are left alone.
    """

    width: int
    end: int | None = None

    def of(self, values: np.ndarray) -> list[np.ndarray]:
        """Return a view of each. NumPy is slow to broadcast along a short axis."""
        return [values[a : self.end : self.width] for a in range(self.width)]

    def scale(self, x: PETSc.Vec, factors: np.ndarray) -> None:
        """Multiply each by its factor."""
        for values, factor in zip(self.of(x.array), factors, strict=True):
            values *= factor

    def dots(self, x: PETSc.Vec, y: PETSc.Vec) -> np.ndarray:
        """Return each one's part of x · y."""
        if self == (1, None):
            return np.array([x.dot(y)])
        local = np.array(list(map(np.matmul, self.of(x.array_r), self.of(y.array_r))))
        return total(x.comm.tompi4py(), local)

    def peaks(self, x: PETSc.Vec) -> np.ndarray:
        """Return each one's largest absolute value."""
        if self == (1, None):
            x.stateIncrease()  # PETSc remembers a norm, but x may lie on a Function that changes.
            return np.array([x.norm(PETSc.NormType.INFINITY)])
        return maxima(x.comm.tompi4py(), np.abs(x.array_r[: self.end].reshape(-1, self.width)))

    def select(self, x: PETSc.Vec, component: int, out: PETSc.Vec) -> None:
        """Write one component of x, and zero elsewhere."""
        out.zeroEntries()
        self.of(out.array)[component][:] = self.of(x.array_r)[component]


class Factors:
    """The diagonal `matrix` that multiplies each component by its entry of `values`."""

    def __init__(self, comm: MPI.Comm, sizes: tuple[int, int], width: int) -> None:
        self.values = np.ones(width)
        self.matrix = shell(comm, [sizes] * 2, mult=self._mult, multiplied_out=self._expand)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        x.copy(y)
        Components(len(self.values)).scale(y, self.values)

    def _expand(self) -> PETSc.Mat:
        return _diagonal(self.matrix)


class CellFactors:
    """The same on a discontinuous space, with `values` that are by owned cell and component."""

    def __init__(self, V: fem.FunctionSpace, values: Callable[[], np.ndarray]) -> None:
        self._values = values
        self._nodes = V.dofmap.list.shape[1]
        sizes = [owned_sizes(V)] * 2
        comm = lasting_comm(V.mesh.comm)
        self.matrix = shell(comm, sizes, mult=self._mult, multiplied_out=self._expand)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        np.multiply(x.array_r, self._values().repeat(self._nodes, axis=0).ravel(), out=y.array)

    def _expand(self) -> PETSc.Mat:
        return _diagonal(self.matrix)


def _diagonal(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a new AIJ matrix with the entries of a diagonal shell."""
    ones = matrix.createVecRight()
    ones.set(1.0)
    columns = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    offsets = np.arange(len(columns) + 1, dtype=PETSc.IntType)
    entries = offsets, columns, np.array((matrix @ ones).array_r)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=entries, comm=matrix.comm)
