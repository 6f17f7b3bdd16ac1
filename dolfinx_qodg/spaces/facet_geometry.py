"""Data that hold a facet's normal or size, for evaluation at points of a cell.

FFCx knows these quantities only in integrals over facets. On a straight facet they are constant,
so a Function with one value in each cell stands in for them, for one facet of each cell at a time.
"""

import itertools
import math

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from ..backend.mpi.sharing import new_function, shared_space
from ..meshes.geometry import cell_corners, simplex_slopes, simplex_volumes
from .elements import polynomials, shaped


def _normals(corners: np.ndarray, facet: int) -> np.ndarray:
    slopes = simplex_slopes(corners)[:, facet]
    return np.asarray(-slopes / np.linalg.norm(slopes, axis=1, keepdims=True))


def _areas(corners: np.ndarray, facet: int) -> np.ndarray:
    heights = 1 / np.linalg.norm(simplex_slopes(corners)[:, facet], axis=1)
    return np.asarray(corners.shape[2] * simplex_volumes(corners) / heights)


def _edge_lengths(corners: np.ndarray, facet: int) -> np.ndarray:
    ends = itertools.combinations(np.delete(corners, facet, axis=1).swapaxes(0, 1), 2)
    return np.array([np.linalg.norm(a - b, axis=1) for a, b in ends])


_QUANTITIES = {
    ufl.FacetNormal: _normals,
    ufl.FacetArea: _areas,
    ufl.MinFacetEdgeLength: lambda corners, facet: _edge_lengths(corners, facet).min(axis=0),
    ufl.MaxFacetEdgeLength: lambda corners, facet: _edge_lengths(corners, facet).max(axis=0),
}


def check_facet_quantities(value: Expr, mesh: Mesh, name: str) -> None:
    """Raise if a value holds a quantity of facets that nothing can stand in for."""
    # UFL defines the lengths of a facet's edges in 3D only.
    known = _QUANTITIES if mesh.topology.dim == 3 else (ufl.FacetNormal, ufl.FacetArea)
    held = {type(node) for node in extract_type(value, ufl.classes.GeometricFacetQuantity)}
    if unknown := sorted(kind.__name__ for kind in held.difference(known)):
        offered = ", ".join(kind.__name__ for kind in known)
        raise ValueError(f"{name} holds a {unknown[0]}: of a facet it may hold {offered}.")


class FacetGeometry:
    """The stand-ins for an expression's quantities of facets.

    Attributes:
        value: The expression, with the stand-ins.
        is_needed: Whether it has any.
    """

    def __init__(self, mesh: Mesh, value: Expr) -> None:
        self._mesh = mesh
        constants = polynomials(mesh.topology.dim, 0, True)
        held = extract_type(value, ufl.classes.GeometricFacetQuantity)
        self._stand_ins = {
            quantity: new_function(shared_space(mesh, shaped(constants, quantity.ufl_shape)))
            for quantity in sorted(held, key=lambda quantity: type(quantity).__name__)
        }
        self.is_needed = bool(held)
        self.value = ufl.replace(value, self._stand_ins) if held else value

    def select(self, cells: np.ndarray, facet: int) -> None:
        """Give the stand-ins, in some cells, the values of the facet with this local number."""
        corners = cell_corners(self._mesh, cells)
        for quantity, function in self._stand_ins.items():
            width = math.prod(quantity.ufl_shape)
            nodes = function.function_space.dofmap.list[cells, 0]
            values = _QUANTITIES[type(quantity)](corners, facet)
            function.x.array.reshape(-1, width)[nodes] = values.reshape(-1, width)
