"""Cells, facets and vertices by their place, on periodic meshes too.

A joined vertex has a place on each side, of which DOLFINx's `locate_entities` sees only one.
Here each cell answers for its own entities, at the places that they have in it.
"""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..backend.mpi.failures import together
from ..backend.mpi.ranks import local_size, num_cells, summed
from .geometry import boundary_sides, check_mesh, owned_entities
from .tagged import TaggedMesh, checked_domain

type Marker = Callable[[np.ndarray], ArrayLike]


def locate_entities(domain: Mesh | TaggedMesh, dim: int, marker: Marker) -> np.ndarray:
    """Return this rank's entities, ghosts included, whose vertices are all marked. Collective.

    It does what DOLFINx's function of this name does, and is right on a periodic mesh too. There
    an entity on joined sides is found from either of them.

    Args:
        domain: A `Mesh` or a `TaggedMesh`.
        dim: The dimension of the entities.
        marker: Takes points as an array of shape (3, n), and returns n truth values.
    """
    mesh = _checked(domain, dim, "locate_entities")
    return _entities(mesh, dim, _marks(mesh, dim, marker))


def locate_entities_boundary(domain: Mesh | TaggedMesh, dim: int, marker: Marker) -> np.ndarray:
    """Do the same for the boundary facets, or for their edges or vertices. Collective.

    Joined sides are no boundary.
    """
    mesh = _checked(domain, dim, "locate_entities_boundary")
    if dim == mesh.topology.dim:
        raise ValueError(f"A boundary has no entities of the dimension {dim}: use locate_entities.")
    marks = _marks(mesh, dim, marker)
    cells, sides = boundary_sides(mesh)
    # A facet holds the entities that lack the vertex opposite to it.
    is_held = (_vertices(mesh, dim) != sides[:, None, None]).all(axis=2)
    on_boundary = np.zeros_like(marks)
    np.logical_or.at(on_boundary, cells, is_held)
    return _entities(mesh, dim, marks & on_boundary)


def _checked(domain: Mesh | TaggedMesh, dim: int, caller: str) -> Mesh:
    mesh = checked_domain(domain, caller)
    check_mesh(mesh)
    if dim not in range(mesh.topology.dim + 1):
        raise ValueError(f"The dimension must be 0 to {mesh.topology.dim}, not {dim!r}.")
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return mesh


def _vertices(mesh: Mesh, dim: int) -> np.ndarray:
    """Return those of each entity of the reference cell."""
    return np.array(basix.topology(mesh.basix_cell())[dim])


def _marks(mesh: Mesh, dim: int, marker: Marker) -> np.ndarray:
    """Return, by owned cell and entity, whether all its vertices are marked."""
    corners = mesh.geometry.dofmaps[0][: num_cells(mesh), : mesh.topology.dim + 1]

    def at_nodes() -> np.ndarray:
        marks = np.asarray(marker(mesh.geometry.x.T.copy()))
        if marks.dtype != bool or marks.shape != (len(mesh.geometry.x),):
            raise ValueError("The marker must return True or False for each column of its points.")
        return marks

    return np.asarray(together(mesh.comm, at_nodes)[corners[:, _vertices(mesh, dim)]].all(axis=2))


def _entities(mesh: Mesh, dim: int, marks: np.ndarray) -> np.ndarray:
    index_map = mesh.topology.index_map(dim)
    counts = np.bincount(owned_entities(mesh, dim)[marks], minlength=local_size(index_map))
    return np.flatnonzero(summed(index_map, counts)).astype(np.int32)
