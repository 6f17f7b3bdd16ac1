"""The sides of the cells: which node of V_h lies across each facet from which.

The trace of a broken polynomial on a facet is given by its nodes there. So a jump is a difference
of two entries, and the operators on facets need no matrix. Each cell computes all of its sides.
"""

import functools
import itertools
import math
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem, la

from ..compilation.loop import fixed_sizes, read_only
from ..mpi.ranks import lasting_comm, num_cells
from ..mpi.sharing import new_vector
from ..reference import SIMPLEX, barycentric, tabulate


class Tables(NamedTuple):
    """A rule on the facets of the reference cell, and the traces of V_h at its points.

    Attributes:
        on: The nodes of the cell on each facet, in the same order on all of them.
        turned: By the order of a facet's vertices, the order of its nodes.
        points: By facet, the points in the cell.
        weights: They add up to 1.
        corners: The barycentric coordinates of the points on a facet.
        basis: The value of each node's function at each point.
    """

    on: np.ndarray
    turned: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    corners: np.ndarray
    basis: np.ndarray


@functools.cache
def tables(element: FiniteElement, degree: int) -> Tables:
    """Return the tables of a Lagrange element, for a rule of some degree."""
    nodes, dim = barycentric(element.points), element.points.shape[1]
    facets = [np.flatnonzero(np.abs(nodes[:, f]) < 1e-12) for f in range(dim + 1)]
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
    return Tables(on, turned, inside, weights / weights.sum(), corners, basis)


def _turn(vertices: np.ndarray) -> np.ndarray:
    """Number the order of the vertices of a facet, which run along the first axis."""
    pairs = enumerate(itertools.combinations(vertices, 2))
    return np.asarray(sum((a > b).astype(np.uint8) << i for i, (a, b) in pairs))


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
        across: The node across each of a side's nodes. On the boundary it is itself.
        slots: The row of a side's Dirichlet data. Off Γ_D it is 0, a row of zeros.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        degree: int,
        vertices: np.ndarray,
        facets: np.ndarray,
        is_fixed: np.ndarray,
    ) -> None:
        self.comm, self.width, self.space = lasting_comm(V.mesh.comm), V.dofmap.index_map_bs, V
        element, cells, (_, count) = V.ufl_element().basix_element, num_cells(V.mesh), facets.shape
        self.tables = on, turned, *_ = tables(element, degree)
        self.sizes = fixed_sizes(count - 1, self.width, element.dim, on.shape[1])
        self._ghosted = new_vector(V.dofmap.index_map, self.width)

        sides, facets = np.arange(facets.size, dtype=np.int32), facets.ravel()
        first, last = np.empty((2, facets.max(initial=-1) + 1), dtype=np.int32)
        last[facets], first[facets[::-1]] = sides, sides[::-1]
        self.opposite = opposite = (first + last).take(facets[: cells * count]) - sides[
            : cells * count
        ]
        # Two sides list their nodes alike once both are turned to rising vertices.
        turns = np.column_stack(
            [_turn(np.delete(vertices.T, f, axis=0)) for f in range(count)]
        ).ravel()
        facing = np.array([[theirs[np.argsort(ours)] for theirs in turned] for ours in turned])
        local = on[:, facing].transpose(1, 2, 0, 3).reshape(-1, on.shape[1])
        cell, facet = np.divmod(opposite, count)
        case = (
            turns[: len(opposite)].astype(np.int32) * len(turned) + turns.take(opposite)
        ) * count + facet
        across = local.take(case, axis=0)
        across += V.dofmap.list[:, 0].astype(np.uint32).take(cell)[:, None]
        self.across = across.reshape(cells, count, on.shape[1])
        self.slots = np.zeros((cells, count), dtype=np.uint32)
        self.slots[is_fixed] = np.arange(1, 1 + np.count_nonzero(is_fixed))

    def with_ghosts(self, x: np.ndarray) -> np.ndarray:
        """Return owned values followed by the ghosts', which the next call overwrites."""
        if self.comm.size == 1:
            return read_only(x)
        self._ghosted.array[: len(x)] = x
        self._ghosted.scatter_forward()
        return read_only(self._ghosted.array)

    def workspace(self) -> la.Vector:
        """Return that same array's vector."""
        return self._ghosted

    def jumps(self, u: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return [[u]] by cell, facet, point and component, for the data at the points by slot."""
        nodes, cells = u.reshape(-1, self.width), len(self.slots)
        own = nodes[self.space.dofmap.list[:cells][:, self.tables.on]]
        jumps = own - nodes[self.across] * (self.slots == 0)[..., None, None]
        return np.asarray(np.einsum("qj,cfja->cfqa", self.tables.basis, jumps) - data[self.slots])
