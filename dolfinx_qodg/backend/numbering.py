"""Global numbers for the nodes of a space, leaving out those that a boundary condition fixes."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from .parallel import lasting_comm, summed


class Numbering:
    """The nodes of a space, each with `width` consecutive unknowns.

    Attributes:
        cells: The local nodes of each cell.
        numbers: The global number of each owned and ghost node, or -1 if it is fixed.
        owned: The local indices of the owned nodes that are not fixed.
        start: The global number of the first of these.
    """

    def __init__(
        self, index_map: IndexMap, cells: np.ndarray, width: int, fixed: np.ndarray | None = None
    ) -> None:
        self.comm = lasting_comm(index_map.comm)
        self.index_map, self.cells, self.width = index_map, cells, width
        if fixed is None:
            self.owned = np.arange(index_map.size_local, dtype=PETSc.IntType)
            self.start, self.total = index_map.local_range[0], index_map.size_global
            numbers = np.concatenate([self.start + self.owned, index_map.ghosts])
        else:
            self.owned = np.flatnonzero(~fixed[: index_map.size_local]).astype(PETSc.IntType)
            counts = self.comm.allgather(len(self.owned))
            self.start, self.total = sum(counts[: self.comm.rank]), sum(counts)
            numbers = np.zeros(len(fixed))
            numbers[self.owned] = self.start + 1 + np.arange(len(self.owned))
            numbers = summed(index_map, numbers) - 1
        self.numbers = numbers.astype(PETSc.IntType)

    @classmethod
    def of(cls, V: fem.FunctionSpace, fixed: np.ndarray | None = None) -> "Numbering":
        """Number the nodes of a function space."""
        return cls(V.dofmap.index_map, V.dofmap.list, V.dofmap.index_map_bs, fixed)

    @property
    def sizes(self) -> tuple[int, int]:
        """The local and the global number of unknowns."""
        return len(self.owned) * self.width, self.total * self.width


def owned_sizes(V: fem.FunctionSpace) -> tuple[int, int]:
    """Return the number of this rank's unknowns, and of all."""
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    return index_map.size_local * width, index_map.size_global * width


def owned_vector(function: fem.Function) -> PETSc.Vec:
    """Return a PETSc vector that shares the function's owned values."""
    V = function.function_space
    sizes, comm = owned_sizes(V), lasting_comm(V.mesh.comm)
    return PETSc.Vec().createWithArray(function.x.array[: sizes[0]], sizes, V.dofmap.bs, comm)
