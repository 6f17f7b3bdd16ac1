"""Global numbers for the nodes of a space, leaving out those that a boundary condition fixes."""

import copy
import functools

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
        num_owned: How many of the owned nodes are not fixed.
        start: The global number of the first of these.
        total: How many there are on all ranks.
        is_broken: Whether the unknowns are those of each cell in turn, with none shared or fixed.
    """

    def __init__(
        self, index_map: IndexMap, cells: np.ndarray, width: int, fixed: np.ndarray | None = None
    ) -> None:
        self.comm = lasting_comm(index_map.comm)
        self.index_map = index_map
        self.cells = cells
        self.width = width
        self.is_broken = False
        self.num_owned = index_map.size_local
        self.start = index_map.local_range[0]
        self.total = index_map.size_global
        if fixed is not None:
            self._leave_out(fixed)

    @classmethod
    def of(cls, V: fem.FunctionSpace, fixed: np.ndarray | None = None) -> "Numbering":
        """Number the nodes of a function space."""
        numbering = cls(V.dofmap.index_map, V.dofmap.list, V.dofmap.index_map_bs, fixed)
        numbering.is_broken = fixed is None and V.ufl_element().discontinuous
        return numbering

    @functools.cached_property
    def owned(self) -> np.ndarray:
        """The local indices of the owned nodes that are not fixed."""
        return np.arange(self.num_owned, dtype=PETSc.IntType)

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """The global number of each owned and ghost node, or -1 if it is fixed."""
        own = np.arange(self.start, self.start + self.num_owned, dtype=PETSc.IntType)
        return np.concatenate([own, self.index_map.ghosts.astype(PETSc.IntType)])

    def _leave_out(self, fixed: np.ndarray) -> None:
        """Number the nodes that are not fixed. Collective."""
        self.owned = np.flatnonzero(~fixed[: self.index_map.size_local]).astype(PETSc.IntType)
        self.num_owned = len(self.owned)
        counts = self.comm.allgather(self.num_owned)
        self.start = sum(counts[: self.comm.rank])
        self.total = sum(counts)
        from_one = np.zeros(len(fixed))
        from_one[self.owned] = self.start + 1 + np.arange(self.num_owned)
        self.numbers = (summed(self.index_map, from_one) - 1).astype(PETSc.IntType)

    def widened(self) -> "Numbering":
        """Return the numbering with twice as many unknowns at each node."""
        result = copy.copy(self)
        result.width *= 2
        return result

    def doubled(self) -> "Numbering":
        """Return the unknowns of `widened`, as two nodes of the old width for each node."""
        result = copy.copy(self)
        result.cells = np.hstack([2 * self.cells, 2 * self.cells + 1])
        result.numbers = _in_pairs(self.numbers)
        result.owned = _in_pairs(self.owned)
        result.num_owned = 2 * self.num_owned
        result.start = 2 * self.start
        result.total = 2 * self.total
        return result

    def unknowns(self, nodes: np.ndarray) -> np.ndarray:
        """Return the global unknowns of some local nodes, along a new last axis."""
        numbers = self.numbers.take(nodes)[..., None]
        if self.width == 1:
            return numbers
        return np.asarray(numbers * self.width + np.arange(self.width, dtype=PETSc.IntType))

    @property
    def sizes(self) -> tuple[int, int]:
        """The local and the global number of unknowns."""
        return self.num_owned * self.width, self.total * self.width


def _in_pairs(numbers: np.ndarray) -> np.ndarray:
    """Return 2 n and 2 n + 1 for each number n, and -1 twice for -1."""
    pairs = np.column_stack([2 * numbers, 2 * numbers + 1])
    pairs[numbers < 0] = -1
    return pairs.ravel()


def joined(first: IndexMap, second: IndexMap) -> tuple[IndexMap, np.ndarray, np.ndarray]:
    """Return the union of two index maps, and the place in it of the local indices of each."""
    comm = lasting_comm(first.comm)
    sizes = first.size_local, second.size_local
    offsets = np.array(comm.allgather([second.local_range[0], first.local_range[1]]))
    ghosts = [m.ghosts + offsets[m.owners, i] for i, m in enumerate((first, second))]
    owners = np.concatenate([first.owners, second.owners]).astype(np.int32)
    union = IndexMap(first.comm, sum(sizes), np.concatenate(ghosts), owners, MPI_TAG)
    blocks = np.split(np.arange(sum(sizes) + len(owners)), np.cumsum([*sizes, first.num_ghosts]))
    return union, np.concatenate(blocks[::2]), np.concatenate(blocks[1::2])


def owned_sizes(V: fem.FunctionSpace) -> tuple[int, int]:
    """Return the number of this rank's unknowns, and of all."""
    index_map = V.dofmap.index_map
    width = V.dofmap.index_map_bs
    return index_map.size_local * width, index_map.size_global * width


def owned_vector(function: fem.Function) -> PETSc.Vec:
    """Return a PETSc vector that shares the function's owned values."""
    V = function.function_space
    sizes = owned_sizes(V)
    comm = lasting_comm(V.mesh.comm)
    return PETSc.Vec().createWithArray(function.x.array[: sizes[0]], sizes, V.dofmap.bs, comm)
