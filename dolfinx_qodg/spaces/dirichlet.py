"""A Dirichlet condition as users give it, and the checks of its value."""

import numbers
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives, extract_arguments, strip_variables
from ufl.algorithms.analysis import extract_coefficients, has_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..backend.compilation.terminals import check_integrable, sharing_values, with_constants_on
from ..meshes.geometry import check_domain
from .facet_geometry import check_facet_quantities


class Dirichlet:
    """The condition u = value on some boundary facets. It fixes all components.

    Args:
        value: A number (for every component), one number for each component, a Constant, a
            Function, a UFL expression, or a callable as for `Function.interpolate`. Every solve
            calls it anew, at points of the facets. It must not depend on the unknown.
        facets: This rank's indices of the facets, as from `locate_entities_boundary` or
            `MeshTags.find`. Where two conditions name a facet, the later one holds.
    """

    def __init__(
        self, value: ArrayLike | Expr | Callable[..., ArrayLike], facets: ArrayLike
    ) -> None:
        self.value = value
        self.facets = facets


def as_conditions(given: Dirichlet | Sequence[Dirichlet] | None) -> list[Dirichlet] | None:
    """Return the argument `dirichlet` as a list of its own, or say what to write."""
    if given is None:
        return None
    conditions = list(given) if isinstance(given, Iterable) else [given]
    for condition in conditions:
        if not isinstance(condition, Dirichlet):
            raise TypeError(
                f"dirichlet must be a list of qodg.Dirichlet(value, facets), not of "
                f"{type(condition).__name__}. Data are imposed on facets: in place of "
                "fem.dirichletbc(value, dofs), pass the facets that the dofs were located from."
            )
    return conditions


def check_independent(conditions: Sequence[Dirichlet] | None, u: fem.Function) -> None:
    """Raise if Dirichlet data hold the unknown. They are read once, before a solve changes it."""
    for condition in conditions or []:
        values = condition.value if isinstance(condition.value, list | tuple) else [condition.value]
        if any(isinstance(value, Expr) and sharing_values(u, value) for value in values):
            raise ValueError(
                "A Dirichlet value holds the unknown u or a view of it, and would be frozen at the "
                "first guess. A condition on one component alone (component=) is not offered so "
                "far: write a roller or a Robin wall as a ds term of the load. For the values "
                "that u has now, pass u.copy()."
            )


def is_zero(value: object) -> bool:
    """Tell whether a value is the plain number 0 in every component."""
    if isinstance(value, list | tuple | np.ndarray):
        return all(map(is_zero, value.ravel() if isinstance(value, np.ndarray) else value))
    return isinstance(value, numbers.Real) and value == 0


def as_expression(value: ArrayLike | Expr, mesh: Mesh, shape: tuple[int, ...]) -> Expr:
    """Return a Dirichlet value as UFL on the mesh. Numbers go to a Constant, and never compile."""
    if isinstance(value, list | tuple) and any(isinstance(entry, Expr) for entry in value):
        value = ufl.as_vector(value)
    if not isinstance(value, Expr):
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(
                f"A Dirichlet value is a number, UFL, a Function or a callable, not {value!r}."
            )
        value = fem.Constant(mesh, np.full(array.shape or shape, array, dtype=np.float64))
    if value.ufl_shape != shape or extract_arguments(value):
        raise ValueError(
            f"A Dirichlet value must have u's shape {shape} and no test or trial function; "
            f"this one has the shape {value.ufl_shape}."
        )
    check_domain(mesh, value, "A Dirichlet value")
    check_facet_quantities(value, mesh, "A Dirichlet value")
    _check_pointwise(value)
    value = with_constants_on(mesh, value)
    if has_type(value, ufl.classes.Variable):  # Each has a new number, and would compile anew.
        value = strip_variables(expand_derivatives(value))
    is_here = mesh.ufl_domain() in extract_domains(value)
    return value if is_here else value + fem.Constant(mesh, np.zeros(shape))


def _check_pointwise(value: Expr) -> None:
    """Raise unless a Dirichlet value can be evaluated at any point of a boundary facet."""
    check_integrable(value, "A Dirichlet value")
    if has_type(value, ufl.classes.Restricted):
        raise ValueError("A Dirichlet value holds a restriction, but the boundary has one side.")
    for function in extract_coefficients(value):
        if function.ufl_element().has_custom_quadrature:
            raise ValueError(
                f"A Dirichlet value holds the Function {function.name!r} in a quadrature space, "
                "which has no values on the facets: use a Lagrange or DG space."
            )
