"""The only calls into DOLFINx that have no public counterpart. Check them with each new version."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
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


def joined_form(
    compiled: fem.forms.CompiledForm,
    domain: ufl.Mesh,
    spaces: Sequence[fem.FunctionSpace],
    coefficients: list[fem.Function],
    constants: list[fem.Constant],
    entities: Mapping[str, list[tuple[int, np.ndarray]]],
) -> object:
    """Return the C++ part of a form. `fem.create_form` needs its UFL, and searches all of that."""
    ffi = compiled.module.ffi
    parts = ([held._cpp_object for held in group] for group in (spaces, coefficients, constants))
    domains = {fem.IntegralType[name]: tagged for name, tagged in entities.items()}
    address = ffi.cast("uintptr_t", ffi.addressof(compiled.ufcx_form))
    return fem.form_cpp_class(np.float64)([address], *parts, domains, [], domain.ufl_cargo())
