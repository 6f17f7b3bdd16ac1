"""Global numbers for the nodes of a space, leaving out those that a boundary condition fixes."""

import copy

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from .ranks import lasting_comm, summed

MPI_TAG = 1207  # For the messages by which an index map finds its neighbours.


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

    def widened(self) -> "Numbering":
        """Return the numbering with twice as many unknowns at each node."""
        result = copy.copy(self)
        result.width *= 2
        return result

    def doubled(self) -> "Numbering":
        """Return the unknowns of `widened`, as two nodes of the old width for each node."""
        result = copy.copy(self)
        result.cells = np.hstack([2 * self.cells, 2 * self.cells + 1])
        result.numbers, result.owned = (
            np.column_stack([2 * a, np.where(a < 0, a, 2 * a + 1)]).ravel().clip(-1)
            for a in (self.numbers, self.owned)
        )
        result.start, result.total = 2 * self.start, 2 * self.total
        return result

    def unknowns(self, nodes: np.ndarray) -> np.ndarray:
        """Return the global unknowns of some local nodes, along a new last axis."""
        return np.asarray(
            self.numbers[nodes][..., None] * self.width + np.arange(self.width, dtype=PETSc.IntType)
        )

    @property
    def sizes(self) -> tuple[int, int]:
        """The local and the global number of unknowns."""
        return len(self.owned) * self.width, self.total * self.width


def joined(first: IndexMap, second: IndexMap) -> tuple[IndexMap, np.ndarray, np.ndarray]:
    """Return the union of two index maps, and the place in it of the local indices of each."""
    comm, sizes = lasting_comm(first.comm), (first.size_local, second.size_local)
    offsets = np.array(comm.allgather([second.local_range[0], first.local_range[1]]))
    ghosts = [m.ghosts + offsets[m.owners, i] for i, m in enumerate((first, second))]
    owners = np.concatenate([first.owners, second.owners]).astype(np.int32)
    union = IndexMap(first.comm, sum(sizes), np.concatenate(ghosts), owners, MPI_TAG)
    blocks = np.split(np.arange(sum(sizes) + len(owners)), np.cumsum([*sizes, first.num_ghosts]))
    return union, np.concatenate(blocks[::2]), np.concatenate(blocks[1::2])


def owned_sizes(V: fem.FunctionSpace) -> tuple[int, int]:
    """Return the number of this rank's unknowns, and of all."""
    index_map, width = V.dofmap.index_map, V.dofmap.index_map_bs
    return index_map.size_local * width, index_map.size_global * width


def owned_vector(function: fem.Function) -> PETSc.Vec:
    """Return a PETSc vector that shares the function's owned values."""
    V = function.function_space
    sizes, comm = owned_sizes(V), lasting_comm(V.mesh.comm)
    return PETSc.Vec().createWithArray(function.x.array[: sizes[0]], sizes, V.dofmap.bs, comm)
