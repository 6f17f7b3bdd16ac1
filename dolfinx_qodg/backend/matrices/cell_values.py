"""Between a vector and its values at the nodes of each cell."""

import functools

import numpy as np
from dolfinx import la

from ..compilation.loop import read_only
from ..loops import blocks as loops
from ..mpi.numbering import Numbering
from ..mpi.sharing import new_vector


class CellValues:
    """Takes a numbering's unknowns to the nodes of the owned `cells`, and sums back.

    A fixed node has the value 0.
    """

    def __init__(self, numbering: Numbering, cells: int) -> None:
        self._comm = numbering.comm
        self._map = numbering.index_map
        self._width = numbering.width
        self._is_broken = numbering.is_broken
        self._nodes = read_only(numbering.cells[:cells].astype(np.int32, copy=False))
        self._shape = *self._nodes.shape, self._width
        has_fixed = numbering.num_owned < self._map.size_local
        self._free = numbering.owned if has_fixed else slice(numbering.num_owned)

    def gather(self, x: np.ndarray) -> np.ndarray:
        """Return the values by cell, node and component."""
        if self._is_broken:
            return x.reshape(self._shape)
        values = np.zeros(self._shape)
        self.add_to_cells(x, values)
        return values

    def add_to_cells(self, x: np.ndarray, values: np.ndarray) -> None:
        """Add them to some others."""
        by_node = self._cleared()
        by_node[self._free] = x.reshape(-1, self._width)
        self._vector.scatter_forward()
        loops.add_to_cells(self._comm, self._nodes, by_node, values.reshape(self._shape))

    def scatter(self, values: np.ndarray, out: np.ndarray) -> None:
        """Write the sums of values by cell, node and component."""
        if self._is_broken:
            out[:] = values.ravel()
            return
        by_node = self._cleared()
        loops.add_to_nodes(self._comm, self._nodes, read_only(values.reshape(self._shape)), by_node)
        self._vector.scatter_reverse(la.InsertMode.add)
        out[:] = by_node[self._free].ravel()

    @functools.cached_property
    def _vector(self) -> la.Vector:
        return new_vector(self._map, self._width)

    def _cleared(self) -> np.ndarray:
        """Set the vector to zero, and return it by owned or ghost node and component."""
        self._vector.array[:] = 0
        return np.asarray(self._vector.array.reshape(-1, self._width))
