"""Between a vector and its values at the nodes of each cell."""

import functools

import numpy as np
from dolfinx import fem, la

from ..mpi.ranks import num_cells
from ..mpi.sharing import new_vector


class CellValues:
    """Takes a space's owned values to the nodes of each owned cell, and sums back."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._nodes, self._width = V.dofmap.list[: num_cells(V.mesh)], V.dofmap.index_map_bs
        self._is_broken, self._map = V.ufl_element().discontinuous, V.dofmap.index_map

    @functools.cached_property
    def _vector(self) -> la.Vector:
        return new_vector(self._map, self._width)

    def gather(self, x: np.ndarray) -> np.ndarray:
        """Return the values by cell, node and component."""
        if self._is_broken:
            return x.reshape(*self._nodes.shape, self._width)
        self._vector.array[: len(x)] = x
        self._vector.scatter_forward()
        return np.asarray(self._vector.array.reshape(-1, self._width).take(self._nodes, axis=0))

    def scatter(self, values: np.ndarray, out: np.ndarray) -> None:
        """Write the sums of values by cell, node and component."""
        if self._is_broken:
            out[:] = values.ravel()
            return
        sums, nodes = self._vector.array.reshape(-1, self._width), self._nodes.ravel()
        for a, column in enumerate(values.reshape(-1, self._width).T):
            sums[:, a] = np.bincount(nodes, column, len(sums))
        self._vector.scatter_reverse(la.InsertMode.add)
        out[:] = self._vector.array[: len(out)]
