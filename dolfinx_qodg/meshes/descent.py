"""Refinement of any mesh: uniform with a new partition if need be, or local."""

import weakref

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import mesh as meshing
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike

from ..backend.mpi.failures import together
from ..backend.mpi.ranks import largest, local_size, num_cells, summed
from ..backend.reference import SIMPLEX, barycentric, lagrange, tabulate
from .bending import bend, surfaces_in_force
from .creation import partitioner, redistributed
from .geometry import (
    bounding_box,
    cell_corners,
    cell_entities,
    check_mesh,
    dense_tags,
    sparse_tags,
    vertex_points,
)
from .mapping import cell_nodes, degree_of, element_of
from .origins import Origins
from .refinement import RefinedMesh, child_corners
from .shaped import ShapedMesh, place, shifts_of, unplaced

_IMBALANCE = 1.25  # The most cells on a rank, against the mean.
_TIE = 1e-9  # Edges whose lengths differ by less than this share are all the longest.
_DIGITS = 50  # Binary ones. Sums of a few numbers that have no more are exact.


class Descendant(ShapedMesh):
    """A refinement of a mesh, which can fetch what belongs to the parent of each of its cells.

    It does not keep its parent alive, as an adaptive loop makes hundreds of them.

    Args:
        skeleton: The refined one. Its `original_cell_index` counts the children rank after rank.
        parent: The mesh that was refined.
        parents: The local parent of each child that this rank made.
        bisected: If only some cells were split, the straight mesh that was.

    Attributes:
        is_local: Whether only some were.
    """

    def __init__(
        self, skeleton: Mesh, parent: Mesh, parents: np.ndarray, bisected: Mesh | None
    ) -> None:
        super().__init__(skeleton, degree_of(parent), shifts_of(parent))
        dim = self.topology.dim
        self.is_local = bisected is not None
        self._parent = weakref.ref(parent)
        self._parents = parents
        self._origins = Origins(self, len(parents))
        if bisected is None:
            corners = self._origins.fetch(child_corners(dim), np.arange(len(parents)) % 2**dim)
        else:
            theirs = self.from_parents(cell_corners(bisected, slice(num_cells(parent))))
            ours = cell_corners(skeleton, slice(num_cells(self)))
            corners = _recognized(ours, theirs, self.shifts)
        self._halves = (2 * corners).astype(np.int8)

    @property
    def parent(self) -> Mesh | None:
        """The mesh that was refined, if it still exists."""
        return self._parent()

    def corners(self) -> np.ndarray:
        """Return the barycentric coordinates in its parent, by owned cell and vertex."""
        return self._halves / 2

    def from_parents(self, values: np.ndarray) -> np.ndarray:
        """Take values by owned cell of the parent mesh to the owned cells of this one."""
        return self._origins.fetch(values, self._parents)

    def at_points(
        self, element: FiniteElement, values: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """Evaluate polynomials, given by the parent's cell and node, at points of each child."""
        inside = (barycentric(points) @ self.corners())[:, :, 1:]
        basis = tabulate(element, inside.reshape(-1, points.shape[1]))
        by_cell = basis.reshape(len(inside), len(points), element.dim)
        return np.asarray(by_cell @ self.from_parents(values))

    def inherit(self, tags: MeshTags) -> MeshTags:
        """Give the children of tagged cells or facets the tags of their parents."""
        dim = self.topology.dim
        parent = self._parent()
        owned = num_cells(self)
        old = dense_tags(parent, tags)
        self.topology.create_entities(tags.dim)
        values = np.full(local_size(self.topology.index_map(tags.dim)), -np.inf)
        if tags.dim == dim:
            values[:owned] = self.from_parents(old)
        else:
            sides = self.from_parents(old[cell_entities(parent, dim - 1)])
            corners = self.corners()
            cell, facet, holder = np.nonzero(corners.sum(axis=1, keepdims=True) == corners)
            values[cell_entities(self, dim - 1)[cell, facet]] = sides[cell, holder]
        return sparse_tags(self, tags, values)


def _recognized(x: np.ndarray, parents: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of points, each a vertex or the midpoint of an edge.

    On a periodic mesh a point may be given on either of the joined sides.
    """
    candidates = barycentric(lagrange(x.shape[2], 2).points)
    distances = []
    for candidate in candidates:
        gaps = x - np.einsum("v,cvx->cx", candidate, parents)[:, None]
        if len(shifts):
            gaps -= _periods(gaps, shifts) @ shifts
        distances.append(np.einsum("cvx,cvx->cv", gaps, gaps))
    return np.asarray(candidates[np.argmin(distances, axis=0)])


def _periods(gaps: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the whole multiples of the shifts that come nearest to some vectors."""
    return np.asarray(np.rint(gaps @ np.linalg.pinv(shifts)))


def split_all(mesh: Mesh) -> RefinedMesh | Descendant:
    """Split each cell into 2^d. The children stay on their rank if the ranks are balanced."""
    finer = RefinedMesh(mesh)
    if _is_balanced(finer):
        return _shaped_like(mesh, finer)
    parents = np.arange(num_cells(finer)) >> mesh.topology.dim
    return _shaped_like(mesh, Descendant(redistributed(finer), mesh, parents, None))


def split_some(mesh: Mesh, cells: ArrayLike) -> Descendant:
    """Bisect edges of some cells, and as many others as keep the mesh conforming.

    In 2D these are all three. In 3D it is the longest, as all six would waste unknowns.
    """
    check_mesh(mesh)
    edges = cell_entities(mesh, 1)
    edge_map = mesh.topology.index_map(1)

    def mark() -> np.ndarray:
        indices = np.asarray(cells)
        marks = np.zeros(local_size(edge_map))
        is_valid = indices.dtype.kind in "iu" and np.all((indices >= 0) & (indices < len(edges)))
        if indices.size and not is_valid:
            raise ValueError(
                "cells must be this rank's cell indices, as from locate_entities; of a mask, "
                "pass np.flatnonzero(mask)."
            )
        indices = indices.astype(int).ravel()
        chosen = edges[indices]
        if mesh.topology.dim == 3:
            ends = cell_corners(mesh, indices)[:, basix.topology(SIMPLEX[3])[1]]
            lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
            chosen = chosen[lengths > (1 - _TIE) * lengths.max(axis=1, keepdims=True)]
        marks[chosen] = 1
        return marks

    marked = np.flatnonzero(summed(edge_map, together(mesh.comm, mark))).astype(np.int32)
    straight = _straightened(mesh)
    finer, parents, _ = meshing.refine(straight, marked)
    if not _is_balanced(finer):
        finer, parents, _ = meshing.refine(straight, marked, partitioner())
    return _shaped_like(mesh, Descendant(finer, mesh, parents, straight))


def _straightened(mesh: Mesh) -> Mesh:
    """Return the mesh with straight cells, which DOLFINx can bisect."""
    is_periodic = len(shifts_of(mesh)) > 0
    if degree_of(mesh) == 1 and not is_periodic:
        return mesh
    straight = unplaced(mesh, 1, is_broken=True)
    corners = _exactly_periodic(mesh) if is_periodic else cell_corners(mesh, slice(None))
    place(straight, corners[: num_cells(mesh)])
    return straight


def _exactly_periodic(mesh: Mesh) -> np.ndarray:
    """Return the corners, rounded so that joined edges have the same length to the last bit.

    Each rank picks the longest edge of a face by itself, and all must pick the same.
    """
    shifts = shifts_of(mesh)
    vertices = mesh.topology.index_map(0)
    x = vertex_points(mesh)
    x[vertices.size_local :] = -np.inf
    x = np.column_stack([largest(vertices, column) for column in x.T])[cell_entities(mesh, 0)]
    periods = _periods(cell_corners(mesh, slice(None)) - x, shifts)
    grid = 2.0 ** (np.ceil(np.log2(np.abs(bounding_box(mesh)).max())) - _DIGITS)
    return np.asarray(grid * (np.rint(x / grid) + periods @ np.rint(shifts / grid)))


def _shaped_like[M: (RefinedMesh, Descendant)](parent: Mesh, finer: M) -> M:
    """Give the children their parents' maps, and then put their nodes on the parent's surfaces."""
    if degree_of(parent) > 1 or len(finer.shifts):
        nodes = cell_nodes(parent, slice(num_cells(parent)))
        place(finer, finer.at_points(element_of(parent), nodes, element_of(finer).points))
    finer.surfaces = [s._replace(facets=finer.inherit(s.facets)) for s in surfaces_in_force(parent)]
    if finer.surfaces:
        bend(finer)
    return finer


def _is_balanced(mesh: Mesh) -> bool:
    counts = mesh.comm.allgather(num_cells(mesh))
    return bool(max(counts) <= max(_IMBALANCE * np.mean(counts), np.ceil(np.mean(counts))))
