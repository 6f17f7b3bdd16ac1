"""A refined mesh whose cells may lie on other ranks than their parents, and local refinement."""

import weakref

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as meshing
from dolfinx.mesh import GhostMode, Mesh, MeshTags
from numpy.typing import ArrayLike

from ..backend.mpi.failures import together
from ..backend.mpi.ranks import local_size, num_cells, summed
from ..backend.reference import SIMPLEX, barycentric
from .creation import redistributed
from .geometry import cell_corners, cell_entities, check_mesh, dense_tags, sparse_tags
from .refinement import RefinedMesh

_IMBALANCE = 1.25  # The most cells on a rank, against the mean.
_TIE = 1e-9  # Edges whose lengths differ by less than this share are all the longest.


class Descendant(Mesh):
    """A refinement of a mesh, which can fetch what belongs to the parent of each of its cells.

    It does not keep its parent alive, as an adaptive loop makes hundreds of them.

    Args:
        mesh: The refined mesh. Its `original_cell_index` counts the children rank after rank.
        parent: The mesh that was refined.
        parents: The local parent of each child that this rank made.
        is_local: Whether only some cells were split.
    """

    def __init__(self, mesh: Mesh, parent: Mesh, parents: np.ndarray, is_local: bool) -> None:
        super().__init__(mesh.ufl_domain().ufl_cargo(), mesh.ufl_domain())
        self.is_local = is_local
        self._parent = weakref.ref(parent)
        comm = self.comm
        starts = np.cumsum([0, *comm.allgather(len(parents))])
        wanted = np.asarray(self.topology.original_cell_index[: num_cells(self)], dtype=np.int64)
        self._order = np.argsort(wanted)
        self._received = np.diff(np.searchsorted(wanted[self._order], starts))
        self._sent = np.array(comm.alltoall(self._received.tolist()))
        asked = _exchange(comm, wanted[self._order], self._received, self._sent)
        self._sources = parents[asked - starts[comm.rank]]

        # Each new vertex is an old one or the midpoint of an edge.
        x = self.from_parents(cell_corners(parent, slice(num_cells(parent))))
        offsets = cell_corners(self, slice(num_cells(self))) - x[:, :1]
        inside = (offsets @ np.linalg.inv(x[:, 1:] - x[:, :1])).reshape(-1, x.shape[2])
        self._halves = np.rint(2 * barycentric(inside)).astype(np.int8)

    @property
    def parent(self) -> Mesh | None:
        """The mesh that was refined, if it still exists."""
        return self._parent()

    def corners(self) -> np.ndarray:
        """Return the barycentric coordinates in its parent, by owned cell and vertex."""
        return self._halves.reshape(num_cells(self), *[self.topology.dim + 1] * 2) / 2

    def from_parents(self, values: np.ndarray) -> np.ndarray:
        """Take values by owned cell of the parent mesh to the owned cells of this one."""
        arrived = _exchange(self.comm, values[self._sources], self._sent, self._received)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result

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


def _exchange(
    comm: MPI.Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray
) -> np.ndarray:
    """Send so many rows to each rank in turn."""
    width = int(np.prod(rows.shape[1:]))
    result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
    return result


def split_all(mesh: Mesh) -> RefinedMesh | Descendant:
    """Split each cell into 2^d. The children stay on their rank if the ranks are balanced."""
    finer = RefinedMesh(mesh)
    if _is_balanced(finer):
        return finer
    parents = np.arange(num_cells(finer)) >> mesh.topology.dim
    return Descendant(redistributed(finer), mesh, parents, is_local=False)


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
    finer, parents, _ = meshing.refine(mesh, marked)
    if not _is_balanced(finer):
        partitioner = meshing.create_cell_partitioner(GhostMode.shared_facet, 2)
        finer, parents, _ = meshing.refine(mesh, marked, partitioner)
    return Descendant(finer, mesh, parents, is_local=True)


def _is_balanced(mesh: Mesh) -> bool:
    counts = mesh.comm.allgather(num_cells(mesh))
    return bool(max(counts) <= max(_IMBALANCE * np.mean(counts), np.ceil(np.mean(counts))))
