"""A mesh that knows what DOLFINx does not: the surfaces that it follows, and its periods.

Its topology is that of a straight mesh, its skeleton, and its geometry is laid over that. So only
skeletons are ever partitioned or refined. A periodic skeleton has joined vertices, and coordinates
that mean nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, create_geometry
from numpy.typing import ArrayLike

from ..backend.mpi.ranks import largest, num_cells
from ..backend.private import mesh_with_geometry
from ..backend.reference import SIMPLEX


class Surface(NamedTuple):
    """Some `facets`, and the function that takes points `onto` the surface that they stand for."""

    facets: MeshTags
    onto: Callable[[np.ndarray], ArrayLike]


class ShapedMesh(Mesh):
    """A skeleton with cells of some degree. `place` says where they lie.

    Without a degree or shifts it keeps the skeleton's geometry.

    Attributes:
        shifts: The periods, one in each row. If there are any, each cell has nodes of its own.
        surfaces: Where refinement puts new nodes.
        unbound: The facets that had a surface when the mesh was saved, and have none now.
    """

    def __init__(self, skeleton: Mesh, degree: int = 1, shifts: np.ndarray | None = None) -> None:
        self.shifts = np.zeros((0, skeleton.topology.dim)) if shifts is None else shifts
        self.surfaces: list[Surface] = []
        self.unbound = np.zeros(0, dtype=np.int32)
        mesh = skeleton
        if degree > 1 or len(self.shifts):
            mesh = unplaced(skeleton, degree, is_broken=len(self.shifts) > 0)
        super().__init__(mesh.ufl_domain().ufl_cargo(), mesh.ufl_domain())


def shifts_of(mesh: Mesh) -> np.ndarray:
    """Return the periods that `qodg.periodic` gave a mesh, if any."""
    return mesh.shifts if isinstance(mesh, ShapedMesh) else np.zeros((0, mesh.topology.dim))


def surfaces_of(mesh: Mesh) -> list[Surface]:
    """Return the surfaces that `qodg.curve` gave a mesh, if any."""
    return mesh.surfaces if isinstance(mesh, ShapedMesh) else []


def unbound_facets(mesh: Mesh) -> np.ndarray:
    """Return the facets whose surface a checkpoint could not hold, until `curve` names them."""
    return mesh.unbound if isinstance(mesh, ShapedMesh) else np.zeros(0, dtype=np.int32)


def node_element(dim: int, degree: int, shape: tuple[int, ...] = ()) -> basix.ufl._ElementBase:
    """Return the element of our own geometries. Its nodes are equispaced, as those of files are."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("P", SIMPLEX[dim], degree, variant, shape=shape or None)


def unplaced(skeleton: Mesh, degree: int, is_broken: bool) -> Mesh:
    """Return a mesh on the same topology, whose nodes all lie at the origin."""
    dim = skeleton.topology.dim
    numbered = ("DG", degree) if is_broken else node_element(dim, degree)
    dofmap = fem.functionspace(skeleton, numbered).dofmap
    nodes = dofmap.index_map
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])
    element = node_element(dim, degree, (dim,))
    cmap = fem.coordinate_element(element.basix_element)
    geometry = create_geometry(nodes, dofmap.list, cmap, np.zeros((len(numbers), dim)), numbers)
    return Mesh(mesh_with_geometry(skeleton, geometry, skeleton.comm), ufl.Mesh(element))


def place(mesh: Mesh, nodes: np.ndarray) -> None:
    """Set the coordinates, ghosts included, from those by owned cell, node and direction."""
    geometry = mesh.geometry
    for axis in range(geometry.dim):
        values = np.full(len(geometry.x), -np.inf)
        values[geometry.dofmaps[0][: num_cells(mesh)]] = nodes[:, :, axis]
        geometry.x[:, axis] = largest(geometry.index_map(), values)
