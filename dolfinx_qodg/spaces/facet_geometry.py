"""Quantities of facets where FFCx has none: at points of a cell, and given for each side.

At points of a cell, a Function with one value in each cell stands in for such a quantity, for one
facet of each cell at a time. For the normal that is the reference cell's, which is constant on a
curved facet too.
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


def _reference_normals(corners: np.ndarray, facet: int) -> np.ndarray:
    dim = corners.shape[2]
    return np.tile(np.vstack([np.ones(dim), -np.eye(dim)])[facet], (len(corners), 1))


def _areas(corners: np.ndarray, facet: int) -> np.ndarray:
    heights = 1 / np.linalg.norm(simplex_slopes(corners)[:, facet], axis=1)
    return np.asarray(corners.shape[2] * simplex_volumes(corners) / heights)


def _edge_lengths(corners: np.ndarray, facet: int) -> np.ndarray:
    ends = itertools.combinations(np.delete(corners, facet, axis=1).swapaxes(0, 1), 2)
    return np.array([np.linalg.norm(a - b, axis=1) for a, b in ends])


_QUANTITIES = {
    ufl.FacetNormal: _reference_normals,
    ufl.FacetArea: _areas,
    ufl.MinFacetEdgeLength: lambda corners, facet: _edge_lengths(corners, facet).min(axis=0),
    ufl.MaxFacetEdgeLength: lambda corners, facet: _edge_lengths(corners, facet).max(axis=0),
}


def by_side(mesh: Mesh, values: np.ndarray) -> Expr:
    """Return values by owned cell and facet as UFL on the facets. Collective.

    On the reference cell, facet f > 0 alone has a normal that points against axis f - 1.
    """
    dim = mesh.topology.dim
    function = new_function(shared_space(mesh, shaped(polynomials(dim, 0, True), (dim + 1,))))
    function.x.array[: values.size] = values.ravel()
    function.x.scatter_forward()
    normal = ufl.classes.ReferenceNormal(mesh)
    entry = function[0]
    for axis in range(dim):
        entry = ufl.conditional(ufl.lt(normal[axis], 0), function[axis + 1], entry)
    return entry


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
        replacements = dict(self._stand_ins)
        for quantity in held:
            if isinstance(quantity, ufl.FacetNormal):
                outwards = ufl.JacobianInverse(mesh).T * self._stand_ins[quantity]
                replacements[quantity] = outwards / ufl.sqrt(ufl.dot(outwards, outwards))
        self.value = ufl.replace(value, replacements) if held else value

    def select(self, cells: np.ndarray, facet: int) -> None:
        """Give the stand-ins, in some cells, the values of the facet with this local number."""
        corners = cell_corners(self._mesh, cells)
        for quantity, function in self._stand_ins.items():
            width = math.prod(quantity.ufl_shape)
            nodes = function.function_space.dofmap.list[cells, 0]
            values = _QUANTITIES[type(quantity)](corners, facet)
            function.x.array.reshape(-1, width)[nodes] = values.reshape(-1, width)
