"""The projection Q of W_k on the functions that are 0 in the directions that the walls fix.

It takes two steps. At a vertex, and in 3D on an edge, it removes the directions that the walls
around fix. Then each wall's own bubbles remove what is left of the moments ∫ q H w, for q in
P_(k-1). On flat walls H w is then 0. On curved ones it does no work against a pressure in P_(k-1).
"""

import numpy as np
from dolfinx import fem

from ..backend.matrices.near_identity import identity_less
from ..backend.mpi.numbering import Numbering
from ..backend.mpi.ranks import summed
from ..backend.reference import tabulate
from ..spaces.discretization import Discretization
from ..spaces.layout import Layout
from ..spaces.walls import Directions, Walls

_RANK = 1e-8  # Against the largest. A smaller singular value belongs to a free direction.


class Tangential:
    """Q as a `matrix`, and what it leaves out: the data, and the walls' forces."""

    def __init__(self, discrete: Discretization, walls: Walls, W: fem.FunctionSpace) -> None:
        self._walls = walls
        self._width = width = discrete.width
        self._layout = layout = Layout.of(W)
        self._element = element = W.ufl_element().basix_element
        bubbles = len(element.entity_dofs[discrete.dim - 1][0])
        self._closures = layout.cells[walls.cells[:, None], layout.closure[walls.facets]]
        self._bubbles = self._closures[:, -bubbles:]

        is_point = discrete.boundary.nodes(layout) == 0
        is_point[layout.cells[:, np.ravel(element.entity_dofs[discrete.dim - 1])]] = False
        found = walls.directions(layout, element, is_exact=True)
        self._points = Directions(*(array[is_point[found.nodes]] for array in found))

        pairs = zip(discrete.sides.tables.points, layout.closure, strict=True)
        traces = np.array([np.kron(tabulate(element, x)[:, on], np.eye(width)) for x, on in pairs])
        moments = walls.moments @ traces[walls.facets]
        # Each bubble, along each fixed direction.
        along = np.kron(np.eye(bubbles), walls.frames.swapaxes(1, 2))
        self._solver = along @ np.linalg.pinv(moments[:, :, -bubbles * width :] @ along, _RANK)
        self._removal = self._solver @ moments

        numbering = Numbering.of(W)
        is_owned = self._points.nodes < layout.index_map.size_local
        nodes = self._points.nodes[is_owned]
        first = identity_less(numbering, nodes, nodes, self._points.projectors[is_owned])
        second = identity_less(numbering, self._bubbles, self._closures, self._removal)
        self.matrix = second.matMult(first)

    def add_data(self, w: fem.Function, data: np.ndarray) -> None:
        """Add to a w in Q's range the data by slot, point and component."""
        walls = self._walls
        values = w.x.array.reshape(-1, self._width)
        data = data[walls.slots]
        nodes, _, inverses = self._points
        sums = walls.at_nodes(self._layout, self._element, data)
        values[nodes] += np.einsum("nab,nb->na", inverses, sums[nodes])
        wanted = self._solver @ walls.moments @ _columns(data)
        values += self._added_up(
            self._bubbles, wanted - self._removal @ _columns(values[self._closures])
        )

    def split(self, defect: fem.Function, sides: np.ndarray) -> np.ndarray:
        """Take the bubbles' part from a functional, and return the walls' on some sides.

        That is this rank's share of its value at (1 - Q) e_a, for each component a.
        """
        walls = self._walls
        values = defect.x.array.reshape(-1, self._width)
        is_chosen = sides[walls.cells, walls.facets]
        by_bubbles = self._removal.swapaxes(1, 2) @ _columns(values[self._bubbles])
        by_bubbles = by_bubbles.reshape(*self._closures.shape, self._width)
        values -= self._added_up(self._closures, by_bubbles)
        one = self._element.interpolation_matrix.sum(axis=1)[self._layout.closure[walls.facets]]
        force = np.einsum("sj,sja->a", is_chosen[:, None] * one, by_bubbles)

        chosen = is_chosen[:, None, None, None] * walls.projectors
        nodes, projectors, inverses = self._points
        shares = projectors @ walls.at_nodes(self._layout, self._element, chosen)[nodes] @ inverses
        is_owned = nodes < self._layout.index_map.size_local
        return np.asarray(force + np.einsum("nab,nb->a", shares[is_owned], values[nodes[is_owned]]))

    def _added_up(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        index_map = self._layout.index_map
        sums = np.zeros((index_map.size_local + index_map.num_ghosts, self._width))
        np.add.at(sums, nodes, values.reshape(*nodes.shape, self._width))
        return summed(index_map, sums)


def _columns(values: np.ndarray) -> np.ndarray:
    """Return each wall's values, by point or node and component, as one column."""
    return values.reshape(len(values), values.shape[1] * values.shape[2], 1)
