"""From a flat mesh with three coordinates to one with two."""

import basix.ufl
import numpy as np
from dolfinx.mesh import CellType, GhostMode, Mesh, create_cell_partitioner, create_mesh

from .geometry import is_flat, num_cells


def flatten(mesh: Mesh) -> Mesh:
    """Return a new mesh with ghost cells, without the constant z of a flat one. Collective."""
    if mesh.topology.cell_type != CellType.triangle or mesh.geometry.cmaps[0].degree != 1:
        raise ValueError("flatten takes a mesh of straight triangles.")
    if mesh.geometry.dim == 3 and not is_flat(mesh):
        raise ValueError("The mesh does not lie in a plane z = constant.")
    nodes, owned = mesh.geometry.index_map(), mesh.geometry.dofmaps[0][: num_cells(mesh)]
    cells = nodes.local_to_global(owned.ravel()).reshape(-1, 3)
    points = np.array(mesh.geometry.x[: nodes.size_local, :2])
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    return create_mesh(mesh.comm, cells, element, points, partitioner)
