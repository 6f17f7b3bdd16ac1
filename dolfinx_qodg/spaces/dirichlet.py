"""The boundary conditions as users give them, and the checks of their values."""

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

type Value = ArrayLike | Expr | Callable[..., ArrayLike]


class Dirichlet:
    """The condition u = value on some boundary facets.

    Args:
        value: A number (for every component), one number for each component, a Constant, a
            Function, a UFL expression, or a callable as for `Function.interpolate`. Every solve
            calls it anew, at points of the facets. It must not depend on the unknown.
        facets: This rank's indices of the facets, as from `locate_entities_boundary` or
            `MeshTags.find`. Where two conditions fix a component on a facet, the later one holds.
        component: The one component of a vector u to fix, with a scalar `value`. The others are
            natural there, unless another condition fixes them. By default all are fixed.
    """

    def __init__(self, value: Value, facets: ArrayLike, component: int | None = None) -> None:
        self.value = value
        self.facets = facets
        self.component = component


class Slip:
    """The condition u·n = value on some boundary facets. It goes in the list `dirichlet`.

    u must have d components. Along the wall it is natural, so a `ds` term of the load is a traction
    or a friction there. A round wall needs :ref:`curved cells <domains:Curved cells>`.

    Args:
        facets: As in `Dirichlet`. On them it replaces an earlier condition on all components, and
            adds to those on single ones.
        value: A scalar of any kind that `Dirichlet` takes. n points outwards.
    """

    def __init__(self, facets: ArrayLike, value: Value = 0) -> None:
        self.facets = facets
        self.value = value


type Condition = Dirichlet | Slip


def as_conditions(given: Condition | Sequence[Condition] | None) -> list[Condition] | None:
    """Return the argument `dirichlet` as a list of its own, or say what to write."""
    if given is None:
        return None
    conditions = list(given) if isinstance(given, Iterable) else [given]
    for condition in conditions:
        if not isinstance(condition, Dirichlet | Slip):
            raise TypeError(
                f"dirichlet must be a list of qodg.Dirichlet(value, facets), not of "
                f"{type(condition).__name__}. It may hold qodg.Slip(facets) too. Data are imposed "
                "on facets: in place of fem.dirichletbc(value, dofs), pass the facets that the "
                "dofs were located from."
            )
    return conditions


def fixes_all(condition: Condition) -> bool:
    """Tell whether a condition is one on all components."""
    return isinstance(condition, Dirichlet) and condition.component is None


def value_shape(condition: Condition, shape: tuple[int, ...], dim: int) -> tuple[int, ...]:
    """Return the shape of a condition's value, or raise if it does not suit a u of some shape."""
    if isinstance(condition, Slip):
        if shape != (dim,):
            raise ValueError(
                f"Slip needs a u of {dim} components, not one of the shape {shape}. Along "
                "the axes, Dirichlet(0, facets, component=...) fixes any one."
            )
        return ()
    if (component := condition.component) is None:
        return shape
    if not shape:
        raise ValueError("u is a scalar, and has no component: leave out component=.")
    is_index = isinstance(component, numbers.Integral) and not isinstance(component, bool)
    if not (is_index and 0 <= component < shape[0]):
        raise ValueError(
            f"component must be one of 0 to {shape[0] - 1}, not {component!r}. For several, give "
            "one condition each."
        )
    return ()


def check_independent(conditions: Sequence[Condition] | None, u: fem.Function) -> None:
    """Raise if Dirichlet data hold the unknown. They are read once, before a solve changes it."""
    for condition in conditions or []:
        values = condition.value if isinstance(condition.value, list | tuple) else [condition.value]
        if any(isinstance(value, Expr) and sharing_values(u, value) for value in values):
            raise ValueError(
                "A Dirichlet value holds the unknown u or a view of it, and would be frozen at the "
                "first guess. Write a roller with component= or Slip, and a Robin wall as a ds "
                "term of the load. For the values that u has now, pass u.copy()."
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
            f"A Dirichlet value must have the shape {shape} of what it fixes, and no test or trial "
            f"function; this one has the shape {value.ufl_shape}."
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
