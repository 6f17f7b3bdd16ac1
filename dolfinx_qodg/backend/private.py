"""The only calls into DOLFINx that have no public counterpart. Check them with each new version."""

import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from dolfinx.mesh import Geometry, Mesh


def integration_entities(form: fem.Form, kind: fem.IntegralType, index: int) -> np.ndarray:
    """Return the cells, with their local facets if any, over which one integral runs."""
    return np.asarray(form._cpp_object.domains(kind, index))


def mesh_as_given(like: Mesh, cells: np.ndarray, cell_map: IndexMap, geometry: Geometry) -> object:
    """Return the C++ part of a mesh. `create_mesh` would renumber, and search for the ghosts."""
    numbers = np.concatenate([np.arange(*cell_map.local_range), cell_map.ghosts])
    links = graph.adjacencylist(cells)._cpp_object
    kind, vertex_map = like.topology.cell_type, geometry.index_map()
    topology = cpp.mesh.Topology(kind, vertex_map, cell_map, links, numbers)
    return cpp.mesh.Mesh_float64(like.comm, topology, geometry._cpp_object)
