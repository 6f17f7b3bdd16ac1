"""The sides of the cells: which node of V_h lies across each facet from which.

The trace of a broken polynomial on a facet is given by its nodes there. So a jump is a difference
of two entries, and the operators on facets need no matrix. Each cell computes all of its sides.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem, la

from ..compilation.fixed import Fixed
from ..compilation.loop import read_only
from ..mpi.ranks import lasting_comm, num_cells
from ..mpi.sharing import new_vector
from ..reference import SIMPLEX, barycentric, tabulate
from .indices import SideTables, Sizes
from .twins.indices import jumps_at_points

_ON_FACET = 1e-12  # A node's barycentric coordinate that is 0 but for rounding.


class Tables(NamedTuple):
    """A rule on the facets of the reference cell, and the traces of V_h at its points.

    Attributes:
        on: The nodes of the cell on each facet, in the same order on all of them.
        turned: By the order of a facet's vertices, the order of its nodes.
        points: By facet, the points in the cell.
        weights: They add up to 1.
        corners: The barycentric coordinates of the points on a facet.
        basis: The value of each node's function at each point.
        projection: Takes values at the points to the nodes of their L² projection.
    """

    on: np.ndarray
    turned: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    corners: np.ndarray
    basis: np.ndarray
    projection: np.ndarray


@functools.cache
def tables(element: FiniteElement, degree: int) -> Tables:
    """Return the tables of a Lagrange element, for a rule of some degree."""
    nodes = barycentric(element.points)
    dim = element.points.shape[1]
    facets = [np.flatnonzero(np.abs(nodes[:, f]) < _ON_FACET) for f in range(dim + 1)]
    places = [np.delete(nodes[on], f, axis=1) for f, on in enumerate(facets)]

    def matched(others: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(places[0][:, None] - others).sum(axis=2).argmin(axis=1))

    on = np.array([found[matched(x)] for found, x in zip(facets, places, strict=True)], np.uint32)
    turned = np.zeros((2 ** math.comb(dim, 2), on.shape[1]), dtype=np.intp)
    for vertices in itertools.permutations(range(dim)):
        turned[_turn(np.array(vertices))] = matched(places[0][:, np.argsort(vertices)])
    points, weights = basix.make_quadrature(SIMPLEX[dim - 1], degree)
    corners = barycentric(points)
    inside = np.array([np.insert(corners, f, 0, axis=1)[:, 1:] for f in range(dim + 1)])
    basis = np.ascontiguousarray(tabulate(element, inside[0])[:, on[0]])
    projection = np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
    return Tables(on, turned, inside, weights / weights.sum(), corners, basis, projection)


def _turn(vertices: np.ndarray) -> np.ndarray:
    """Number the order of the vertices of a facet, which run along the first axis."""
    pairs = enumerate(itertools.combinations(vertices, 2))
    return np.asarray(sum((a > b).astype(np.uint8) << i for i, (a, b) in pairs))


def _opposite_sides(facets: np.ndarray, cells: int) -> np.ndarray:
    """Return the other side on the facet of each side of the first `cells`, or else itself."""
    owned = cells * facets.shape[1]
    sides = np.arange(facets.size, dtype=np.int32)
    facets = facets.ravel()
    first, last = np.empty((2, facets.max(initial=-1) + 1), dtype=np.int32)
    last[facets] = sides  # Of several values for one place, the last stays.
    first[facets[::-1]] = sides[::-1]
    return np.asarray((first + last).take(facets[:owned]) - sides[:owned])


def _nodes_across(
    V: fem.FunctionSpace, rule: Tables, vertices: np.ndarray, opposite: np.ndarray
) -> np.ndarray:
    """Return by cell and facet the nodes of V that face the side's own."""
    count, facet_nodes = rule.on.shape
    turned = rule.turned
    # Two sides list their nodes alike once both are turned to rising vertices.
    turns = np.column_stack([_turn(np.delete(vertices.T, f, axis=0)) for f in range(count)]).ravel()
    facing = np.array([[theirs[np.argsort(ours)] for theirs in turned] for ours in turned])
    # The nodes in the other cell, by our turn, its turn and its facet.
    cases = rule.on[:, facing].transpose(1, 2, 0, 3).reshape(-1, facet_nodes)
    cell, facet = np.divmod(opposite, count)
    both_turns = turns[: len(opposite)].astype(np.int32) * len(turned) + turns.take(opposite)
    across = cases.take(both_turns * count + facet, axis=0)
    across += V.dofmap.list[:, 0].astype(np.uint32).take(cell)[:, None]
    return np.asarray(across.reshape(-1, count, facet_nodes))


class Sides:
    """The facets of each owned cell.

    Args:
        V: The space V_h.
        degree: That of the rule on the facets.
        vertices: Those of each owned and ghost cell.
        facets: Likewise.
        is_fixed: Marks the sides on Γ_D.

    Attributes:
        opposite: The side across each, as (d + 1) · cell + facet. On the boundary it is itself.
        is_outer: Marks those on the boundary, by cell and facet.
        across: The node across each of a side's nodes. On the boundary it is itself.
        slots: The row of a side's Dirichlet data. Off Γ_D it is 0, a row of zeros.
        sizes: The `Sizes` for a loop.
        for_loops: The tables for a loop.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        degree: int,
        vertices: np.ndarray,
        facets: np.ndarray,
        is_fixed: np.ndarray,
    ) -> None:
        self.comm = lasting_comm(V.mesh.comm)
        self.width = V.dofmap.index_map_bs
        self.space = V
        self._ghosted = new_vector(V.dofmap.index_map, self.width)

        element = V.ufl_element().basix_element
        dim = V.mesh.topology.dim
        cells = num_cells(V.mesh)
        self.tables = tables(element, degree)
        self.opposite = _opposite_sides(facets, cells)
        self.is_outer = (self.opposite == np.arange(len(self.opposite))).reshape(cells, dim + 1)
        self.across = _nodes_across(V, self.tables, vertices, self.opposite)
        self.slots = np.zeros((cells, dim + 1), dtype=np.uint32)
        self.slots[is_fixed] = np.arange(1, 1 + np.count_nonzero(is_fixed))

        sizes = Sizes(
            dim=dim,
            width=self.width,
            nodes=element.dim,
            facet_nodes=self.tables.on.shape[1],
            gradient_nodes=math.comb(element.degree - 1 + dim, dim),
            on=tuple(map(tuple, self.tables.on.tolist())),
        )
        self.sizes = Fixed(sizes)
        self.for_loops = SideTables(self.across, self.slots)

    def with_ghosts(self, x: np.ndarray) -> np.ndarray:
        """Return owned values followed by the ghosts', which the next call overwrites."""
        if self.comm.size == 1:
            return read_only(x)
        self._ghosted.array[: len(x)] = x
        self._ghosted.scatter_forward()
        return read_only(self._ghosted.array)

    @contextlib.contextmanager
    def updating(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield owned values followed by the ghosts', and keep in x what the owned ones become."""
        if self.comm.size == 1:
            yield x
            return
        self.with_ghosts(x)
        yield self._ghosted.array
        x[:] = self._ghosted.array[: len(x)]

    @contextlib.contextmanager
    def from_zero(self, out: np.ndarray) -> Iterator[np.ndarray]:
        """Yield zeros for the owned values and the ghosts, and keep in `out` the owned ones."""
        values = out if self.comm.size == 1 else self._ghosted.array
        values[:] = 0
        yield values
        out[:] = values[: len(out)]

    @contextlib.contextmanager
    def summing(self, out: np.ndarray) -> Iterator[np.ndarray]:
        """Do as `from_zero`, and add what each ghost has received to its owner.

        This leaves the result of `with_ghosts` alone.
        """
        if self.comm.size == 1:
            out[:] = 0
            yield out
            return
        sums = self._sums
        sums.array[:] = 0
        yield sums.array
        sums.scatter_reverse(la.InsertMode.add)
        out[:] = sums.array[: len(out)]

    @functools.cached_property
    def _sums(self) -> la.Vector:
        return new_vector(self.space.dofmap.index_map, self.width)

    def jumps(self, u: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return [[u]] by cell, facet, point and component, for the data at the points by slot."""
        return jumps_at_points(self.sizes.numbers, self.for_loops, self.tables.basis, data, u)
