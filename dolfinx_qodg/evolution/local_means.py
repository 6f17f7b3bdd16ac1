"""The norm in which a step's error is measured: the largest mean of it around any node.

The penalty grows as the step shrinks, and takes a share of u's jumps away in a step of any length.
That is no error in time, and no shorter step would cure it. It leaves alone what continuous
functions that vanish on Γ_D see of u, weighted with the capacity. The means are taken with these.
"""

import functools

import basix
import numpy as np
from basix.finite_element import FiniteElement

from ..backend.mpi.ranks import local_size, maxima, summed
from ..backend.mpi.sharing import shared_space
from ..backend.reference import barycentric, lagrange, tabulate
from ..meshes.shaped import node_element
from ..spaces.coefficients import by_cell
from ..spaces.layout import Layout
from ..system.system import System

_NO_CAPACITY = 1e-12  # Against the largest. Where there is none, the cells count by their volumes.


class LocalMeans:
    """The means against the Bernstein basis of continuous P_k, which is positive."""

    def __init__(self, system: System) -> None:
        discrete = system.discrete
        self.system = system
        space = shared_space(discrete.mesh, node_element(discrete.dim, discrete.degree))
        self._layout = Layout.of(space)
        self._is_free = discrete.boundary.nodes(self._layout, discrete.boundary.sides) == 0
        if not discrete.comm.allreduce(bool(self._is_free.any())):
            self._is_free[:] = True

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return that of each component, for the array of a Function in V."""
        discrete = self.system.discrete
        V = discrete.V
        element = V.ufl_element().basix_element
        means = _cell_means(element) @ by_cell(V, values).reshape(-1, element.dim, discrete.width)
        weights = np.broadcast_to(self._capacities()[:, None], means.shape)
        sums, totals = (self._by_node(part)[self._is_free] for part in (weights * means, weights))
        return maxima(discrete.comm, np.abs(sums / totals))

    def _capacities(self) -> np.ndarray:
        discrete = self.system.discrete
        volumes = discrete.volumes[:, None]
        sizes = self.system.terms.load.sizes()
        largest = maxima(discrete.comm, sizes / volumes)
        return np.asarray(sizes / np.where(largest > 0, largest, 1.0) + _NO_CAPACITY * volumes)

    def _by_node(self, values: np.ndarray) -> np.ndarray:
        """Add up values that are given by owned cell, node and component."""
        index_map, cells, _ = self._layout
        nodes = cells[: len(values)].ravel()
        columns = values.reshape(-1, values.shape[2]).T
        sums = [np.bincount(nodes, column, local_size(index_map)) for column in columns]
        return summed(index_map, np.column_stack(sums))


@functools.cache
def _cell_means(element: FiniteElement) -> np.ndarray:
    """Return the mean of each basis function (columns) against each Bernstein polynomial."""
    k = element.embedded_superdegree
    points, weights = basix.make_quadrature(element.cell_type, 2 * k)
    powers = np.rint(k * barycentric(lagrange(points.shape[1], k).points))
    tests = (barycentric(points) ** powers[:, None]).prod(axis=2) * weights
    return np.asarray(tests / tests.sum(axis=1, keepdims=True) @ tabulate(element, points))
