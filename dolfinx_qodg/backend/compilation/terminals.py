"""The Functions and Constants in a user's UFL: checks, and those that are not what they seem.

`u.sub(i)` is a Function of its own to UFL, though it changes with u. A Constant has the same value
on any mesh, though FFCx takes one of a submesh for a sign that the integral joins two meshes.
"""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type, has_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ..mpi.failures import require
from ..private import constant_on, is_same_vector
from .signatures import element_rules


def check_values(expression: Expr, name: str) -> None:
    """Raise unless each Function and Constant has values, and these in double precision."""
    for node in traverse_unique_terminals(expression):
        if not isinstance(node, ufl.Coefficient | ufl.Constant):
            continue
        if not isinstance(node, fem.Function | fem.Constant):
            raise TypeError(
                f"{name} holds a ufl.{type(node).__name__}, which has no values: "
                "use fem.Function or fem.Constant."
            )
        if node.dtype != np.float64:
            label = f"the Function {node.name!r}" if hasattr(node, "name") else "a Constant"
            raise TypeError(f"{name} holds {label} of type {node.dtype}: create it with float64.")


def check_bessel_functions(expression: Expr, name: str) -> None:
    """Raise for those that C lacks. FFCx would cut the fraction off an order in silence."""
    for node in extract_type(expression, ufl.classes.BesselFunction):
        order = node.ufl_operands[0]
        is_whole = isinstance(order, ufl.classes.IntValue | ufl.classes.Zero)
        if not (is_whole and isinstance(node, ufl.classes.BesselJ | ufl.classes.BesselY)):
            raise ValueError(
                f"{name} holds bessel_{type(node).__name__[-1]} of the order {order}, and FFCx "
                "computes only J and Y of a fixed whole order: interpolate SciPy's in a Function."
            )


def check_integrable(expression: Expr, name: str) -> None:
    """Raise if an expression holds what FFCx cannot integrate, and would not name."""
    if has_type(expression, ufl.classes.CellAvg) or has_type(expression, ufl.classes.FacetAvg):
        raise ValueError(
            f"{name} holds a cell_avg or a facet_avg, which FFCx does not compute: "
            "put the means in a DG0 Function."
        )
    rules = {element_rules([f]): f.name for f in extract_coefficients(expression)}
    rules.pop((), None)
    if len(rules) > 1:
        names = " and ".join(map(repr, rules.values()))
        raise ValueError(
            f"{name} holds the Functions {names} in quadrature spaces with different points: "
            "put them in one space."
        )


def current_numbers(value: object, name: str) -> np.ndarray:
    """Return the real numbers that arrays, Constants, UFL of Constants or lists of these hold."""
    if isinstance(value, fem.Constant):
        value = value.value
    elif isinstance(value, Expr):
        varying = ufl.classes.FormArgument, ufl.classes.GeometricQuantity
        if any(has_type(value, kind) for kind in varying):
            raise TypeError(
                f"{name} must be numbers or Constants, and cannot hold a Function or a coordinate."
            )
        check_values(value, name)
        known = {constant: constant.value for constant in extract_constants(value)}
        entries = [value((), known, component) for component in np.ndindex(value.ufl_shape)]
        value = np.reshape(entries, value.ufl_shape)
    elif isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        value = [current_numbers(entry, name) for entry in value]
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers or Constants, not {array.dtype} values.")
    return array.astype(np.float64, copy=False)


def with_constants_on(mesh: Mesh, expression: Expr) -> Expr:
    """Replace the Constants of other meshes by Constants of this one that share their values."""
    foreign = [
        constant
        for constant in extract_constants(expression)
        if extract_domains(constant)[0] != mesh.ufl_domain()
    ]
    if not foreign:
        return expression
    return ufl.replace(expression, {constant: constant_on(mesh, constant) for constant in foreign})


def sharing_values(u: fem.Function, expression: Expr) -> list[fem.Function]:
    """Return the Functions of an expression that lie on u's array, u itself included."""
    return [
        function
        for function in extract_coefficients(expression)
        if isinstance(function, fem.Function) and is_same_vector(function.x, u.x)
    ]


def without_views(unknowns: Iterable[fem.Function], expression: Expr, name: str) -> Expr:
    """Write each view of an unknown as that unknown or a component of it. Collective."""
    views = {
        view: _part_of(u, view, name)
        for u in unknowns
        for view in sharing_values(u, expression)
        if view is not u
    }
    return ufl.replace(expression, views) if views else expression


def _part_of(u: fem.Function, view: fem.Function, name: str) -> Expr:
    V = u.function_space
    space = view.function_space
    path = tuple(space.component())
    is_part = False
    if not path and space.ufl_element() == V.ufl_element():
        is_part = np.array_equal(space.dofmap.list, V.dofmap.list)
    elif len(path) == 1 and space.ufl_element() in V.ufl_element().sub_elements:
        is_part = np.array_equal(space.dofmap.list, V.dofmap.list * V.dofmap.bs + path[0])
    require(
        V.mesh.comm,
        is_part,
        f"{name} holds the Function {view.name!r}, which lies on the array of the unknown but is "
        "neither u nor a component of it: write it in terms of u, or copy it.",
    )
    return u[path] if path else u
