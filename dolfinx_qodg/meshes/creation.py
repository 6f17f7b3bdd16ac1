"""New meshes with ghost cells: from cells and points, and from a flat mesh in space."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph
from dolfinx.mesh import CellType, GhostMode, Mesh, create_cell_partitioner, create_mesh

from ..backend.mpi.ranks import num_cells
from ..backend.reference import SIMPLEX, lagrange
from .geometry import cell_entities, check_joined_by_us, is_flat, vertex_points
from .mapping import degree_of, positions
from .origins import Origins
from .shaped import ShapedMesh, place, shifts_of


def flatten(mesh: Mesh) -> Mesh:
    """Return a new 2D mesh from a flat one with three coordinates. Collective.

    It has ghost cells, and lacks the constant z.
    """
    if mesh.topology.cell_type != CellType.triangle:
        raise ValueError("flatten takes a mesh of triangles.")
    if mesh.geometry.dim == 3 and not is_flat(mesh):
        raise ValueError("The mesh does not lie in a plane z = constant.")
    check_joined_by_us(mesh, "flattened")
    degree = degree_of(mesh)
    if degree == 1 and not len(shifts_of(mesh)):
        return redistributed(mesh)
    nodes = positions(mesh, slice(num_cells(mesh)), lagrange(2, degree).points)
    return with_nodes(redistributed(mesh), degree, nodes[:, :, :2], shifts_of(mesh))


def with_nodes(
    skeleton: Mesh, degree: int, nodes: np.ndarray, shifts: np.ndarray | None = None
) -> ShapedMesh:
    """Give a new skeleton its shape. Each rank has the nodes of the cells that it listed."""
    mesh = ShapedMesh(skeleton, degree, shifts)
    place(mesh, Origins(mesh, len(nodes)).fetch(nodes))
    return mesh


def global_vertices(mesh: Mesh) -> np.ndarray:
    """Return the global numbers of the vertices of each owned cell."""
    cells = cell_entities(mesh, 0)[: num_cells(mesh)]
    return np.array(mesh.topology.index_map(0).local_to_global(cells.ravel())).reshape(cells.shape)


def redistributed(mesh: Mesh) -> Mesh:
    """Partition a mesh's skeleton anew, with as many coordinates as its cells have dimensions."""
    points = vertex_points(mesh)[: mesh.topology.index_map(0).size_local, : mesh.topology.dim]
    return distributed(mesh.comm, global_vertices(mesh), np.array(points))


def distributed(comm: MPI.Comm, cells: np.ndarray, points: np.ndarray) -> Mesh:
    """Partition simplices, of which each rank holds some. The points count on from rank to rank."""
    dim = points.shape[1]
    element = basix.ufl.element("P", SIMPLEX[dim], 1, shape=(dim,))
    return create_mesh(comm, cells, element, points, partitioner())


def partitioner() -> Callable[..., object]:
    """Return one that makes ghost cells, with SCOTCH if DOLFINx has it.

    DOLFINx prefers ParMETIS, for which it loses a communicator on each mesh.
    """
    method = getattr(graph, "partitioner_scotch", graph.partitioner)
    return create_cell_partitioner(method(), GhostMode.shared_facet, 2)
