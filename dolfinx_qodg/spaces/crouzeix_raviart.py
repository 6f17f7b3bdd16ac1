"""Crouzeix-Raviart spaces: the broken P_k whose jumps are orthogonal to P_(k-1) on each facet.

On an edge a jump is then a multiple of the Legendre polynomial L_k. For odd k the nodes are its
roots, and Lagrange points inside. For even k these are not independent. The space is then
continuous P_k plus one bubble in each cell, whose trace on all three edges is L_k.
"""

from collections.abc import Callable

import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement
from numpy.polynomial.legendre import Legendre

from ..backend.matrices.transfer import Embedding
from ..backend.mpi.numbering import Numbering, joined
from ..backend.mpi.ranks import local_size, summed
from ..backend.mpi.sharing import shared_space
from ..backend.reference import SIMPLEX, barycentric, interpolation, lagrange, tabulate
from ..meshes.pieces import first_cells, pieces_without
from .discretization import Discretization
from .elements import gauss_element, polynomials, smoother_element
from .layout import Layout


class CrouzeixRaviart:
    """The nodes of the space within V_h.

    Attributes:
        layout: Where they are.
        to_broken: The values in V_h of each basis function on a cell.
        has_bubbles: Whether k is even.
    """

    def __init__(self, discrete: Discretization) -> None:
        self._discrete = discrete
        mesh = discrete.mesh
        k = discrete.degree
        broken = discrete.broken.ufl_element().basix_element
        self.has_bubbles = k % 2 == 0
        space = discrete.V
        if space is discrete.broken:
            space = shared_space(mesh, _nodal_element(discrete.dim, k))
        self._space = space  # While it lives, the next problem on this mesh shares it.
        self._element = space.ufl_element().basix_element
        self.layout = Layout.of(space)
        self.to_broken = interpolation(broken, self._element)
        self._from_broken = interpolation(self._element, broken)
        if self.has_bubbles:
            index_map, nodes, bubbles = joined(self.layout.index_map, mesh.topology.index_map(2))
            cells = np.column_stack([nodes[self.layout.cells], bubbles]).astype(np.int32)
            self.layout = Layout(index_map, cells, self.layout.closure)
            self.to_broken = np.column_stack([self.to_broken, _bubble(k, broken.points)])

    def fixed(self) -> np.ndarray:
        """Mark the nodes that are no unknowns: those on Γ_D, and any bubble that is redundant.

        The bubbles of a piece add up to a continuous function, which Γ_D would rule out.
        """
        discrete = self._discrete
        marks = (discrete.boundary.nodes(self.layout) > 0) & discrete.fixes_nodes
        count, piece = discrete.unanchored
        if self.has_bubbles and not discrete.fixes_nodes:
            count, piece = pieces_without(discrete.mesh, np.zeros(0, dtype=int))
        if self.has_bubbles and count:
            marks[self.layout.cells[first_cells(discrete.comm, piece), -1]] = True
        return np.asarray(summed(self.layout.index_map, marks) > 0)

    def embedding(self, columns: Numbering) -> Embedding:
        """Return the map that embeds the space, numbered as `columns`, in V_h."""
        return Embedding(self._discrete.broken, columns, self.to_broken)

    def nodes_of(self, values: np.ndarray) -> np.ndarray:
        """Return nodes near a function of V_h that is given by owned cell, with no bubbles."""
        nodes = self.layout.cells[: len(values), : len(self._from_broken)]
        sums = np.zeros((local_size(self.layout.index_map), values.shape[2] + 1))
        np.add.at(sums, nodes, np.dstack([self._from_broken @ values, np.ones(nodes.shape)]))
        sums = summed(self.layout.index_map, sums)
        return np.asarray(sums[:, :-1] / np.maximum(sums[:, -1:], 1))

    def setter(self) -> Callable[[np.ndarray], None]:
        """Return an action that gives the nodes on Γ_D the data's moments against P_(k-1).

        For even k no function of the space has all of those, so it takes the data's values.
        """
        discrete = self._discrete
        k = self._discrete.degree
        points = self._element.points
        matrix = self._element.interpolation_matrix
        if not self.has_bubbles:
            W = smoother_element(discrete.dim, k).basix_element
            moments = np.array(W.entity_dofs[discrete.dim - 1])
            points = W.points
            matrix = np.zeros((self._element.dim, len(W.points)))
            for rows, nodes in zip(
                W.interpolation_matrix[moments], self.layout.closure, strict=True
            ):
                matrix[nodes] = np.linalg.solve(
                    rows @ tabulate(self._element, points)[:, nodes], rows
                )
        return discrete.boundary.setter(self.layout, points, matrix, discrete.compiler)

    def continuous(self, element: FiniteElement) -> np.ndarray:
        """Return, for odd k, the nodes of each basis function of a continuous element."""
        return interpolation(self._element, element)

    def slow_modes(self) -> np.ndarray:
        """Return, for even k, the nodes of the λ_i of a cell, and of a second copy of them.

        With a smooth amplitude the bubbles nearly cancel a continuous function. No sweep reduces
        such an error, so multigrid carries the amplitude as a second unknown.
        """
        linear = interpolation(self._element, lagrange(2, 1))
        amplitude = -_bubble(self._discrete.degree, self._element.points)[:, None] * linear
        return np.block([[linear, amplitude], [np.zeros(3), np.full(3, 1 / 3)]])


def _nodal_element(dim: int, k: int) -> basix.ufl._ElementBase:
    """Return the element of the space, less the bubbles of an even degree."""
    if k % 2 == 0:
        return polynomials(dim, k, False)
    return gauss_element(k) if k > 1 else basix.ufl.element("CR", SIMPLEX[dim], 1)


def _bubble(k: int, points: np.ndarray) -> np.ndarray:
    return np.asarray((Legendre.basis(k)(1 - 2 * barycentric(points)).sum(axis=1) - 1) / 2)
