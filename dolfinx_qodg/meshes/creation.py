"""New meshes with ghost cells: from cells and points, and from a flat mesh in space."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.mesh import CellType, GhostMode, Mesh, create_cell_partitioner, create_mesh

from ..backend.mpi.ranks import num_cells
from ..backend.reference import SIMPLEX
from .geometry import check_not_periodic, is_flat


def flatten(mesh: Mesh) -> Mesh:
    """Return a new 2D mesh from a flat one with three coordinates. Collective.

    It has ghost cells, and lacks the constant z.
    """
    if mesh.topology.cell_type != CellType.triangle or mesh.geometry.cmaps[0].degree != 1:
        raise ValueError("flatten takes a mesh of straight triangles.")
    if mesh.geometry.dim == 3 and not is_flat(mesh):
        raise ValueError("The mesh does not lie in a plane z = constant.")
    check_not_periodic(mesh, "flattened")
    return redistributed(mesh)


def redistributed(mesh: Mesh) -> Mesh:
    """Partition a mesh anew, with as many coordinates as its cells have dimensions."""
    dim = mesh.topology.dim
    nodes = mesh.geometry.index_map()
    owned = mesh.geometry.dofmaps[0][: num_cells(mesh)]
    cells = nodes.local_to_global(owned.ravel()).reshape(-1, dim + 1)
    return distributed(mesh.comm, cells, np.array(mesh.geometry.x[: nodes.size_local, :dim]))


def distributed(comm: MPI.Comm, cells: np.ndarray, points: np.ndarray) -> Mesh:
    """Partition simplices, of which each rank holds some. The points count on from rank to rank."""
    dim = points.shape[1]
    element = basix.ufl.element("P", SIMPLEX[dim], 1, shape=(dim,))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    return create_mesh(comm, cells, element, points, partitioner)
