"""Where the nodes of a space lie in the cells and on their facets."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ..backend.reference import lagrange
from ..meshes.geometry import cell_entities


class Layout(NamedTuple):
    """Where the nodes of a space are: those of each cell, and of these the ones on each facet."""

    index_map: IndexMap
    cells: np.ndarray
    closure: np.ndarray

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "Layout":
        """Return the layout of a function space."""
        closure = V.ufl_element().basix_element.entity_closure_dofs[V.mesh.topology.dim - 1]
        return cls(V.dofmap.index_map, V.dofmap.list, np.array(closure))

    @classmethod
    def of_vertices(cls, mesh: Mesh) -> "Layout":
        """Return that of continuous P_1, which needs no space."""
        dim = mesh.topology.dim
        closure = np.array(lagrange(dim, 1).entity_closure_dofs[dim - 1])
        return cls(mesh.topology.index_map(0), cell_entities(mesh, 0), closure)
