"""Walls: the sides on which only some directions of u are fixed, by `Slip` or `component=`.

With the projector P on those directions, the jump there is P (u - u_D). On a curved wall the
normal of the cells is only near the true one, and no polynomial is tangent to it everywhere. So
only the jump's moments against P_(k-1) count there. That keeps the rate k, and does not lock.
"""

import warnings
from typing import NamedTuple

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from ..backend.compilation.compiler import Compiler
from ..backend.loops.sides import Sides
from ..backend.mpi.ranks import local_size, maximum, summed
from ..backend.reference import interpolation, lagrange, tabulate
from ..meshes.mapping import area_vectors, degree_of
from .boundary import Boundary
from .layout import Layout

_FLAT = 1e-8  # Directions that vary less along a side are constant.
# Two directions at an angle θ give their projectors' sum the eigenvalue 1 - cos θ. On a round wall
# they count as one up to 20°, or each vertex would stick. Below 0.03° a file has rounded them.
_CORNER = 0.06
_KINK = 1e-7


class Directions(NamedTuple):
    """What the walls fix at some `nodes` of a space.

    Attributes:
        projectors: On the fixed directions.
        inverses: On these, the inverse of the sum of the walls' own projectors.
    """

    nodes: np.ndarray
    projectors: np.ndarray
    inverses: np.ndarray


class Walls:
    """The walls of the owned cells. Each array runs over them first.

    Attributes:
        cells: Their cells.
        facets: Their local numbers there.
        slots: Their rows in the data.
        projectors: P, by point of the sides' rule.
        frames: The mean of the H with P = Hᵀ H.
        turns: By how much H varies along each.
        is_round: Whether it does.
        moments: Takes a vector by point and component to the means of q H u, for q in P_(k-1).
    """

    def __init__(self, mesh: Mesh, boundary: Boundary, sides: Sides, compiler: Compiler) -> None:
        self._mesh = mesh
        self._rule = rule = sides.tables
        self._element = sides.space.ufl_element().basix_element
        self.cells, self.facets = np.nonzero(boundary.walls)
        self.slots = sides.slots[self.cells, self.facets]
        self.width = width = sides.width
        count = len(self.cells)
        points = len(rule.weights)

        H = boundary.frames(rule.points, compiler)
        self.projectors = H.swapaxes(2, 3) @ H
        self._first_rows = H[:, :, 0]
        self.frames = np.einsum("q,sqra->sra", rule.weights, H)
        self.turns = np.linalg.norm(np.ptp(H, axis=1), axis=2).max(axis=1)
        self.is_round = self.turns > _FLAT

        tests = tabulate(
            lagrange(mesh.topology.dim - 1, self._element.degree - 1), rule.corners[:, 1:]
        )
        moments = np.einsum("qi,sq,sqra->sirqa", tests, self._weights(), H)
        self.moments = moments.reshape(count, tests.shape[1] * width, points * width)
        dual = tests @ np.linalg.inv(tests.T * rule.weights @ tests)
        on_round = np.einsum("pi,srb,sirqa->spbqa", dual, self.frames, moments, optimize=True)
        on_flat = np.einsum("pq,sqba->spbqa", np.eye(points), self.projectors)
        both = np.where(self.is_round[:, None, None, None, None], on_round, on_flat)
        self._at_points = both.reshape(count, points * width, points * width)
        to_nodes, to_points = (np.kron(m, np.eye(width)) for m in (rule.projection, rule.basis))
        self._at_nodes = to_nodes @ self._at_points @ to_points
        self.may_leak = degree_of(mesh) > 1 or boundary.has_slip
        if boundary.has_slip:
            self._warn_of_polygons(boundary.sliding[self.cells, self.facets] & ~self.is_round)

    def jumps(self, misfits: np.ndarray) -> np.ndarray:
        """Return what counts of u - u_D, by point and component."""
        return _times(self._at_points, misfits)

    def traces(self, nodes: np.ndarray) -> np.ndarray:
        """Return the same for a polynomial, by node of the side and component."""
        return _times(self._at_nodes, nodes)

    def tested(self, forces: np.ndarray) -> np.ndarray:
        """Apply the transpose of `traces`."""
        return _times(self._at_nodes.swapaxes(1, 2), forces)

    def sandwich(self, blocks: np.ndarray) -> np.ndarray:
        """Turn matrices on the jumps into matrices on u."""
        return np.asarray(self._at_nodes.swapaxes(1, 2) @ blocks @ self._at_nodes)

    def at_nodes(self, layout: Layout, element: FiniteElement, values: np.ndarray) -> np.ndarray:
        """Add up values by wall and point at the nodes of a continuous space, on all ranks."""
        functionals = interpolation(element, self._element)
        pairs = zip(layout.closure, self._rule.on, strict=True)
        by_facet = np.array([functionals[np.ix_(*pair)] for pair in pairs]) @ self._rule.projection
        sums = np.zeros((local_size(layout.index_map), *values.shape[2:]))
        at_nodes = np.einsum("sjq,sq...->sj...", by_facet[self.facets], values)
        np.add.at(sums, layout.cells[self.cells[:, None], layout.closure[self.facets]], at_nodes)
        return summed(layout.index_map, sums)

    def directions(self, layout: Layout, element: FiniteElement, is_exact: bool) -> Directions:
        """Return those of the owned and ghost nodes that lie on a wall.

        A flat wall's normal is exact. So if they are to be, any kink between such walls counts.
        """
        sums = self.at_nodes(layout, element, self.projectors)
        nodes = np.flatnonzero(sums.any(axis=(1, 2)))
        values, vectors = np.linalg.eigh(sums[nodes])
        are_round = np.broadcast_to(self.is_round[:, None], self.projectors.shape[:2])
        is_flat = self.at_nodes(layout, element, 1.0 * are_round)[nodes] == 0
        least = np.where(is_flat & is_exact, _KINK, _CORNER)[:, None]
        fixed = vectors * (values > least)[:, None]
        inverses = fixed / np.maximum(values, least)[:, None] @ fixed.swapaxes(1, 2)
        return Directions(nodes, fixed @ fixed.swapaxes(1, 2), inverses)

    def kink(self, is_chosen: np.ndarray) -> float:
        """Return about the largest angle at which some slip walls meet, short of a corner."""
        layout = Layout.of_vertices(self._mesh)
        linear = lagrange(self._mesh.topology.dim, 1)
        normals = is_chosen[:, None, None] * self._first_rows
        sums = self.at_nodes(layout, linear, normals[..., None] * normals[:, :, None])
        # At the tip of a wedge the normals are nearly opposite.
        lengths = np.linalg.norm(self.at_nodes(layout, linear, normals), axis=1)
        values = np.linalg.eigvalsh(sums[lengths > (1 - _CORNER) * sums.trace(axis1=1, axis2=2)])
        largest = maximum(self._mesh.comm, values[(values > _KINK) & (values <= _CORNER)])
        return float(np.arccos(1 - largest))

    def _weights(self) -> np.ndarray:
        """Return those of the rule on each curved side. They add up to 1."""
        weights = np.empty((len(self.cells), len(self._rule.weights)))
        for facet, points in enumerate(self._rule.points):
            rows = self.facets == facet
            vectors = area_vectors(self._mesh, self.cells[rows], facet, points)
            weights[rows] = self._rule.weights * np.linalg.norm(vectors, axis=2)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def _warn_of_polygons(self, is_flat_slip: np.ndarray) -> None:
        if kink := self.kink(is_flat_slip):
            warnings.warn(
                f"A Slip wall has flat facets that meet at about {np.degrees(kink):.2g}°. On a "
                "polygon slip does not tend to that on the round wall: if it stands for one, bend "
                "it with qodg.curve, or mesh with order 2.",
                stacklevel=2,
            )


def _times(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply each wall's matrix to its values, whatever their shape."""
    return np.asarray(matrices @ values.reshape(*matrices.shape[:2], 1)).reshape(values.shape)
