"""An expression on the mesh as it was earlier, written on the mesh as it is.

With the displacement d from now to then, and F = I + ∇d, a point was at x + d, a gradient was
∇w F⁻¹, and a volume det F times as large.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type, has_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..backend.mpi.failures import require
from ..backend.mpi.sharing import new_function, shared_space
from ..meshes.geometry import is_periodic
from ..meshes.mapping import degree_of, positions
from ..spaces.elements import polynomials, shaped


def holds_geometry(e: Expr) -> bool:
    """Tell whether an expression changes when the mesh moves under its Functions."""
    return has_type(e, classes.GeometricQuantity) or has_type(e, classes.CompoundDerivative)


class Geometry:
    """The mesh's `coordinates`, as a Function whose earlier values can be kept."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        dim = mesh.topology.dim
        element = shaped(polynomials(dim, degree_of(mesh), is_periodic(mesh)), (dim,))
        self.coordinates = new_function(shared_space(mesh, element), "coordinates")
        self._unfollowed: set[str] = set()
        self.read()

    def read(self) -> None:
        """Take the present ones."""
        V = self.coordinates.function_space
        values = self.coordinates.x.array.reshape(-1, V.dofmap.bs)
        before = values.copy()
        points = V.ufl_element().basix_element.points
        values[V.dofmap.list] = positions(self._mesh, slice(None), points)
        require(
            self._mesh.comm,
            not self._unfollowed or np.array_equal(values, before),
            f"The mesh has moved, and a rate holds its {', '.join(sorted(self._unfollowed))}, "
            "whose earlier value is unknown: put that in a Function, and update it with the mesh.",
        )

    def on_mesh_at(self, earlier: fem.Function, e: Expr) -> Expr:
        """Return an expression as it is on the mesh with some earlier coordinates."""
        mesh = self._mesh
        d = earlier - self.coordinates
        F = ufl.Identity(mesh.topology.dim) + ufl.grad(d)
        area = ufl.cofac(F) * ufl.FacetNormal(mesh)  # Nanson's formula.
        stretch = ufl.sqrt(ufl.dot(area, area))
        rules = {
            classes.SpatialCoordinate: lambda x: x + d,
            classes.Jacobian: lambda J: F * J,
            classes.JacobianInverse: lambda K: K * ufl.inv(F),
            classes.JacobianDeterminant: lambda determinant: ufl.det(F) * determinant,
            classes.CellVolume: lambda volume: ufl.det(F) * volume,
            classes.FacetNormal: lambda n: area / stretch,
            classes.FacetArea: lambda size: stretch * size,
        }
        e = expand_derivatives(e)
        then: dict[Expr, Expr] = {}
        for node in unique_post_traversal(e):
            if type(node) in rules:
                then[node] = rules[type(node)](node)
            elif isinstance(node, classes.Grad):
                (inner,) = node.ufl_operands
                then[node] = ufl.dot(ufl.grad(then.get(inner, inner)), ufl.inv(F))
        others = extract_type(e, classes.GeometricQuantity).difference(then)
        self._unfollowed |= {type(node).__name__ for node in others}
        return ufl.replace(e, then)
