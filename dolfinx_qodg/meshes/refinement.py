"""Red refinement that keeps ghost cells, tags and the parent mesh.

`dolfinx.mesh.uniform_refine` drops the ghost cells unless it partitions anew, and takes over a
second for the benchmark's level 5. Here the children stay with their parent, so the index maps
of the new mesh follow from the old ones without a search.
"""

import functools

import basix
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, MeshTags, create_geometry

from ..backend.matrices.cellwise import apply_to_cells
from ..backend.mpi.numbering import MPI_TAG
from ..backend.mpi.ranks import lasting_comm, local_size, num_cells
from ..backend.private import mesh_as_given
from ..backend.reference import barycentric, tabulate
from .geometry import cell_entities, check_mesh, dense_tags, sparse_tags, vertex_points
from .mapping import degree_of
from .shaped import ShapedMesh, node_element, shifts_of

# The vertices of each child: i is the parent's vertex i, and ij the midpoint of an edge. The
# order in 3D is Bey's, with which the cells fall into three shapes however often they are split.
_CHILDREN = {
    2: ["0 01 02", "01 1 12", "12 02 01", "02 12 2"],
    3: [
        *["0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"],
        *["01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"],
    ],
}


@functools.cache
def _child_nodes(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the children as rows of nodes (vertices, then edges), and the nodes' coordinates."""
    topology = basix.topology(basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron)
    nodes = topology[0] + topology[1]
    children = [[nodes.index(list(map(int, n))) for n in row.split()] for row in _CHILDREN[dim]]
    return np.array(children), np.array([np.eye(dim + 1)[node].mean(axis=0) for node in nodes])


def child_corners(dim: int) -> np.ndarray:
    """Return the barycentric coordinates in the parent, by child and vertex of the child."""
    children, coordinates = _child_nodes(dim)
    return coordinates[children]


def _parent_facets(dim: int) -> np.ndarray:
    """Return the parent's facet that holds each facet of each child, or -1 for an inner one."""
    corners = child_corners(dim)
    on_facet = corners.sum(axis=1, keepdims=True) - corners == 0
    return np.where(on_facet.any(axis=2), on_facet.argmax(axis=2), -1)


class RefinedMesh(ShapedMesh):
    """The red refinement of `parent`. Owned cell c is child c % 2^d of the cell c // 2^d."""

    def __init__(self, parent: Mesh) -> None:
        check_mesh(parent)
        dim = parent.topology.dim
        comm = parent.comm
        children, _ = _child_nodes(dim)
        self.parent = parent
        self._origins = _local_children(parent)
        cell_map = parent.topology.index_map(dim)
        ghost_parents, ghost_children = np.divmod(self._origins[num_cells(parent) << dim :], 2**dim)
        ghost_parents -= num_cells(parent)
        cell_map = _index_map(
            parent,
            num_cells(parent) << dim,
            (cell_map.ghosts[ghost_parents] << dim) + ghost_children,
            cell_map.owners[ghost_parents],
        )

        nodes, x, numbers, owners = _nodes(parent)
        cells = nodes[:, children].reshape(-1, dim + 1)[self._origins]
        used = np.zeros(len(x), dtype=bool)
        used[cells] = True
        owned = owners == comm.rank
        ghosts = used & (owners != comm.rank)
        order = np.concatenate([np.flatnonzero(owned), np.flatnonzero(ghosts)])
        position = np.empty(len(x), dtype=np.int32)
        position[order] = np.arange(len(order))
        cells = position[cells]
        vertex_map = _index_map(parent, int(owned.sum()), numbers[ghosts], owners[ghosts])

        element = parent.ufl_domain().ufl_coordinate_element()
        if degree_of(parent) > 1:
            element = node_element(dim, 1, (dim,))
        cmap = fem.coordinate_element(element.basix_element)
        geometry = create_geometry(vertex_map, cells, cmap, x[order], numbers[order])
        skeleton = Mesh(mesh_as_given(parent, cells, cell_map, geometry), ufl.Mesh(element))
        super().__init__(skeleton, degree_of(parent), shifts_of(parent))

    def at_points(
        self, element: FiniteElement, values: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """Evaluate polynomials, given by the parent's cell and node, at points of each child."""
        dim = self.topology.dim
        inside = (barycentric(points) @ child_corners(dim))[:, :, 1:]
        basis = tabulate(element, inside.reshape(-1, dim))
        by_parent = apply_to_cells(lasting_comm(self.comm), basis, values)
        return by_parent.reshape(-1, len(points), values.shape[2])

    def inherit(self, tags: MeshTags) -> MeshTags:
        """Give the children of tagged cells or facets the tags of their parents."""
        dim = self.topology.dim
        parents, children = np.divmod(self._origins, 2**dim)
        if tags.dim == dim:
            source = parents
        else:
            local = _parent_facets(dim)[children]
            holders = cell_entities(self.parent, dim - 1)[parents[:, None], local]
            facets = cell_entities(self, dim - 1)
            source = np.empty(local_size(self.topology.index_map(dim - 1)), dtype=np.int32)
            source[facets] = np.where(local < 0, -1, holders)
        # One slot more than there are entities: the last one answers for -1.
        return sparse_tags(self, tags, np.append(dense_tags(self.parent, tags), -np.inf)[source])


def _local_children(parent: Mesh) -> np.ndarray:
    """Return 2^d · parent + child for the owned children, then for their neighbours by a facet."""
    dim = parent.topology.dim
    owned = num_cells(parent)
    facets = cell_entities(parent, dim - 1)
    of_owned = np.zeros(local_size(parent.topology.index_map(dim - 1)), dtype=bool)
    of_owned[facets[:owned]] = True
    holders = _parent_facets(dim)
    touching = (of_owned[facets[owned:]][:, holders] & (holders >= 0)).any(axis=2)
    ghosts = (owned << dim) + np.flatnonzero(touching)
    return np.concatenate([np.arange(owned << dim), ghosts]).astype(np.int32)


def _nodes(parent: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Number the parent's vertices and edges as the new vertices, each with its old owner.

    Returns:
        The nodes of each cell, and the coordinates, global number and owner of each node.
    """
    comm = parent.comm
    vertices = cell_entities(parent, 0)
    edges = cell_entities(parent, 1)
    maps = [parent.topology.index_map(d) for d in (0, 1)]
    x = vertex_points(parent)
    ends = parent.topology.connectivity(1, 0).array.reshape(-1, 2)
    # A rank numbers its vertices first and its edges next.
    ranges = np.array(comm.allgather([maps[1].local_range[0], maps[0].local_range[1]]))
    numbers = []
    owners = []
    for d, index_map in enumerate(maps):
        owners.append(np.concatenate([np.full(index_map.size_local, comm.rank), index_map.owners]))
        old = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        numbers.append(old + ranges[owners[-1], d])
    return (
        np.hstack([vertices, edges + len(x)]),
        np.vstack([x, (x[ends[:, 0]] + x[ends[:, 1]]) / 2]),
        np.concatenate(numbers),
        np.concatenate(owners),
    )


def _index_map(mesh: Mesh, size: int, ghosts: np.ndarray, owners: np.ndarray) -> IndexMap:
    """Let DOLFINx find the ranks that hold ghosts of ours: the relation is not symmetric."""
    return IndexMap(mesh.comm, size, ghosts.astype(np.int64), owners.astype(np.int32), MPI_TAG)
