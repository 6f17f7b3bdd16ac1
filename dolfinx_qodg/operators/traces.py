"""What an integrand of the cells is on their facets, seen from inside.

Users write it for points inside the cells. So a condition that switches on a facet must give each
side its own branch, and a Function in a quadrature space needs values between its points.
"""

from collections.abc import Mapping

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..backend.mpi.sharing import new_function, shared_space
from ..spaces.discretization import Discretization
from ..spaces.elements import dual_element, shaped
from ..spaces.quadrature import exactness

_INSIDE = 1e-6  # Against a cell's height, how far from the facet a condition is asked.


class Projections:
    """The polynomials that stand in for Functions in quadrature spaces."""

    def __init__(self, discrete: Discretization) -> None:
        self._discrete = discrete
        self._known: dict[fem.Function, tuple[fem.Function, fem.Form]] = {}

    def into(self, integrand: Expr) -> Expr:
        """Return an integrand with those polynomials."""
        held = [f for f in extract_coefficients(integrand) if f.ufl_element().is_quadrature]
        for function in held:
            if function not in self._known:
                self._known[function] = self._projection(function)
        return ufl.replace(integrand, {f: self._known[f][0] for f in held}) if held else integrand

    def read(self) -> None:
        """Project the current values."""
        for polynomial, form in self._known.values():
            polynomial.x.array[:] = 0
            fem.assemble_vector(polynomial.x.array, form)
            polynomial.x.scatter_forward()

    def _projection(self, function: fem.Function) -> tuple[fem.Function, fem.Form]:
        discrete = self._discrete
        degree = exactness(*function.ufl_element().custom_quadrature()) // 2
        space = discrete.space(degree, True, function.ufl_shape)
        dual = space
        if degree:
            element = shaped(dual_element(discrete.dim, degree), function.ufl_shape)
            dual = shared_space(discrete.mesh, element)
        form = ufl.inner(function, ufl.TestFunction(dual)) / discrete.cell_volume * ufl.dx
        return new_function(space), discrete.compiler.form(form)


def trace(integrand: Expr, side: str | None, values: Mapping[Expr, Expr]) -> Expr:
    """Return an integrand on one side of the interior facets, or with None on the boundary.

    It has no derivatives left to expand. The `values` replace some terminals or their gradients.
    """
    integrand = _asked_inside(integrand)
    kinds = classes.Coefficient | classes.GeometricQuantity | classes.Grad
    varying = [node for node in unique_pre_traversal(integrand) if isinstance(node, kinds)]
    restricted = {} if side is None else {node: node(side) for node in varying}
    return ufl.replace(integrand, {**restricted, **values})


def _asked_inside(integrand: Expr) -> Expr:
    """Let the conditions see the coordinates and continuous Functions just inside the cell."""
    conditions = {}
    for condition in extract_type(integrand, classes.Condition):
        places = extract_type(condition, classes.SpatialCoordinate)
        places |= {f for f in extract_coefficients(condition) if f.ufl_element() in ufl.H1}
        moved = {place: place - ufl.dot(_gradient(place), _step(place)) for place in places}
        kept = {gradient: gradient for gradient in extract_type(condition, classes.Grad)}
        conditions[condition] = ufl.replace(condition, moved | kept)
    return ufl.replace(integrand, conditions) if conditions else integrand


def _gradient(place: Expr) -> Expr:
    is_x = isinstance(place, classes.SpatialCoordinate)
    return ufl.Identity(place.ufl_shape[0]) if is_x else ufl.grad(place)


def _step(place: Expr) -> Expr:
    mesh = ufl.domain.extract_unique_domain(place)
    slopes = ufl.JacobianInverse(mesh)
    return _INSIDE * ufl.FacetNormal(mesh) / ufl.sqrt(ufl.inner(slopes, slopes))
