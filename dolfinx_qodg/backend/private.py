"""The only calls into DOLFINx and Numba with no public counterpart. Check them in each version."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, graph, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Geometry, Mesh

# Numba's option for a function that allocates nothing. With its runtime it would count the
# references to each array of a NamedTuple, at each call of a helper.
WITHOUT_RUNTIME = {"_nrt": False}


def integration_entities(form: fem.Form, kind: fem.IntegralType, index: int) -> np.ndarray:
    """Return the cells, with their local facets if any, over which one integral runs."""
    return np.asarray(form._cpp_object.domains(kind, index))


def is_same_vector(a: la.Vector, b: la.Vector) -> bool:
    """Tell whether two vectors wrap one array, even on a rank where that is empty."""
    return a._cpp_object is b._cpp_object


def copied_vector(vector: la.Vector) -> la.Vector:
    """Return a copy of a vector, which shares its communicators."""
    return la.Vector(type(vector._cpp_object)(vector._cpp_object))


def constant_on(mesh: Mesh, constant: fem.Constant) -> fem.Constant:
    """Return a Constant of a mesh that shares its values with a Constant of any other."""
    twin = fem.Constant(mesh, constant.value)
    twin._cpp_object = constant._cpp_object
    return twin


def set_cache(dispatcher: Any, cache: object) -> None:
    """Give a Numba function a cache of our own kind."""
    dispatcher._cache = cache


def structure_value(structure: Any) -> Any:
    """Return the LLVM value of a structure that a Numba intrinsic has filled."""
    return structure._getvalue()


def mesh_as_given(like: Mesh, cells: np.ndarray, cell_map: IndexMap, geometry: Geometry) -> object:
    """Return the C++ part of a mesh. `create_mesh` would renumber, and search for the ghosts."""
    numbers = np.concatenate([np.arange(*cell_map.local_range), cell_map.ghosts])
    links = graph.adjacencylist(cells)._cpp_object
    kind = like.topology.cell_type
    vertex_map = geometry.index_map()
    topology = cpp.mesh.Topology(kind, vertex_map, cell_map, links, numbers)
    return cpp.mesh.Mesh_float64(like.comm, topology, geometry._cpp_object)


def mesh_with_geometry(like: Mesh, geometry: Geometry, comm: MPI.Comm) -> object:
    """Return the C++ part of a mesh that shares another's topology."""
    return cpp.mesh.Mesh_float64(comm, like.topology._cpp_object, geometry._cpp_object)


def joined_form(
    address: int,
    domain: ufl.Mesh,
    spaces: Sequence[fem.FunctionSpace],
    coefficients: list[fem.Function],
    constants: list[fem.Constant],
    entities: Mapping[str, list[tuple[int, np.ndarray]]],
) -> object:
    """Return the C++ part of a form. `fem.create_form` needs its UFL, and searches all of that."""
    parts = ([held._cpp_object for held in group] for group in (spaces, coefficients, constants))
    domains = {fem.IntegralType[name]: tagged for name, tagged in entities.items()}
    return fem.form_cpp_class(np.float64)([address], *parts, domains, [], domain.ufl_cargo())


def joined_expression(
    address: int, coefficients: list[fem.Function], constants: list[fem.Constant]
) -> fem.Expression:
    """Return an Expression that can `eval` compiled code. Its constructor would compile anew."""
    parts = ([held._cpp_object for held in group] for group in (coefficients, constants))
    expression = fem.Expression.__new__(fem.Expression)
    expression._cpp_object = cpp.fem.create_expression_float64(address, *parts, [], None)
    expression._argument_space = None
    return expression
