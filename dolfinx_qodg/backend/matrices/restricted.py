"""A block-diagonal matrix, restricted to a subspace whose nodes the cells share."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ..compilation.loop import read_only
from ..loops.blocks import add_to_places, write_pattern
from ..loops.indices import Pattern
from ..mpi.numbering import Numbering
from ..mpi.ranks import summed
from .cellwise import BlockDiagonal, apply_to_cells

# Large temporaries would set the peak of the memory. So the cells are taken in chunks whose blocks
# have this many entries, and PETSc gets this many rows at a time.
_CHUNK = 2**18
_ROWS = 2**14


class Restricted:
    """Qᵀ C Q for the embedding Q, assembled cell by cell.

    PETSc's general triple product takes several times as long, and keeps three times C's memory.

    Args:
        cells: The block-diagonal matrix C.
        space: The numbering of the subspace.
        reference: Q on a cell, for one component.
    """

    def __init__(self, cells: BlockDiagonal, space: Numbering, reference: np.ndarray) -> None:
        self._cells = cells
        self._space = space
        self._reference = np.kron(reference, np.eye(space.width))
        self._is_identity = np.array_equal(reference, np.eye(reference.shape[1]))
        self._pattern, self._places = _pattern(space, len(cells.blocks))
        self.matrix = PETSc.Mat().createAIJ(
            (space.sizes,) * 2, space.width, _row_lengths(space, self._pattern), comm=space.comm
        )

    def assemble(self, instead: np.ndarray | None = None) -> None:
        """Bring `matrix` up to date with C, or with other blocks `instead`."""
        whole = self._cells.blocks if instead is None else instead
        space = self._space
        values = np.zeros((len(self._pattern.columns), space.width, space.width))
        count = 1 + space.comm.allreduce(whole.size, MPI.MAX) // _CHUNK  # The loops are collective.
        chunks = [np.array_split(array, count) for array in (self._places, whole)]
        for places, blocks in zip(*chunks, strict=True):
            add_to_places(space.comm, places, self._restrict(blocks), values)
        self._insert(values)

    def _restrict(self, blocks: np.ndarray) -> np.ndarray:
        """Return Qᵀ C Q for some blocks C."""
        if self._is_identity:
            return read_only(blocks)
        comm = self._space.comm
        half = apply_to_cells(comm, self._reference.T, blocks).transpose(0, 2, 1)
        return read_only(apply_to_cells(comm, self._reference.T, half).transpose(0, 2, 1))

    def _insert(self, values: np.ndarray) -> None:
        """Set `matrix` to the sum of all ranks' values. PETSc skips the -1 of a fixed node."""
        matrix = self.matrix
        numbers = self._space.numbers
        insert = matrix.setValuesIJV if self._space.width == 1 else matrix.setValuesBlockedIJV
        matrix.zeroEntries()
        for low in range(0, len(numbers), _ROWS):
            rows = numbers[low : low + _ROWS]
            starts = self._pattern.starts[low : low + _ROWS + 1]
            places = slice(starts[0], starts[-1])
            columns = numbers.take(self._pattern.columns[places])
            insert(starts - starts[0], columns, values[places].ravel(), addv=True, rowmap=rows)
        matrix.assemble()


def _pattern(space: Numbering, cells: int) -> tuple[Pattern, np.ndarray]:
    """Return the pairs of local nodes that share an owned cell, and the place of each cell's."""
    nodes = read_only(space.cells[:cells].astype(np.int32, copy=False))
    count = nodes.shape[1]
    size = len(space.numbers)
    # SciPy's transpose sorts by counting, and is several times as fast as `argsort`.
    flat = np.arange(nodes.size + 1, dtype=np.int32)
    by_node = csr_array((flat[:-1], nodes.ravel(), flat[::count]), (cells, size)).tocsc().data
    places = np.empty((cells, count, count), dtype=np.int32)
    starts, columns = np.zeros(size + 1, dtype=np.int32), np.empty(places.size, dtype=np.int32)
    last = np.full(size, -1, dtype=np.int32)
    write_pattern(space.comm, nodes, by_node, last, Pattern(starts, columns), places)
    return Pattern(starts, columns[: starts[-1]].copy()), places


def _row_lengths(space: Numbering, pattern: Pattern) -> tuple[np.ndarray, ...]:
    """Return for each owned row a bound on its own columns, and one on those of other ranks."""
    owned_nodes = space.index_map.size_local
    lengths = np.diff(pattern.starts)
    remote = np.diff(np.flatnonzero(pattern.columns >= owned_nodes).searchsorted(pattern.starts))
    # What a ghost row has is remote for its owner at worst.
    remote[owned_nodes:] = lengths[owned_nodes:]
    by_node = summed(space.index_map, np.column_stack([lengths, remote]))[space.owned]
    local, total = space.sizes
    bounds = np.minimum(by_node * space.width, [local, total - local]).repeat(space.width, axis=0)
    return tuple(bound.astype(PETSc.IntType) for bound in bounds.T)
