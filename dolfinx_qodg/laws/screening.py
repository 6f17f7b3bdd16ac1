"""Checks on the UFL that a user's law returns."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients, extract_constants, extract_type, has_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..backend.compilation.terminals import check_integrable, check_values

_NOT_IN_CELLS = {
    classes.Argument: "a test or trial function",
    classes.Restricted: "a restriction to '+' or '-'",
    classes.GeometricFacetQuantity: "a quantity of facets, such as FacetNormal or FacetArea",
}
# UFL orders the operands of these by the numbers that it gave their terminals.
_COMMUTATIVE = (classes.Sum, classes.Product, classes.Inner)


class Placeholder(fem.Constant):
    """Stands for a law's argument."""

    _is_lent = False

    def lent_to(self, law: Callable[[Expr], Expr]) -> Expr:
        """Return the law's value for this argument, with any derivatives of it left in."""
        self._is_lent = True
        try:
            return law(self)
        finally:
            self._is_lent = False

    def is_cellwise_constant(self) -> bool:
        """Deny it to a law, or UFL would drop derivatives before they could be refused."""
        return not self._is_lent


def check_law(value: Expr, argument: Placeholder) -> None:
    """Raise unless a law's value can be computed at a point of a cell from the argument there."""
    check_values(value, "The law")
    check_integrable(value, "The law")
    for kind, name in _NOT_IN_CELLS.items():
        if has_type(value, kind):
            raise ValueError(f"The law holds {name}, but is evaluated at points inside the cells.")
    derivatives = extract_type(value, classes.CompoundDerivative)
    if any(argument in extract_constants(node) for node in derivatives):
        raise ValueError(
            "The law takes a derivative in space of its argument, but may depend on the "
            "argument's value only. For div u write ufl.tr(A)."
        )


def is_same_law(first: Expr, second: Expr) -> bool:
    """Tell whether two calls of a law gave the same, though each may make its own terminals."""
    shared = set(extract_coefficients(first)) & set(extract_coefficients(second))
    return _fingerprint(first, shared) == _fingerprint(second, shared)


def _fingerprint(value: Expr, shared: set[fem.Function]) -> int:
    """Hash an expression by its structure and its current values."""
    hashes: dict[Expr, int] = {}
    for node in unique_post_traversal(value):
        operands = [hashes[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Conj):  # It comes and goes with the order in an inner product.
            hashes[node] = operands[0]
        elif operands:
            ordered = sorted(operands) if isinstance(node, _COMMUTATIVE) else operands
            hashes[node] = hash((type(node), *ordered))
        else:
            hashes[node] = hash(_content(node, shared))
    return hashes[value]


def _content(terminal: Expr, shared: set[fem.Function]) -> object:
    if isinstance(terminal, fem.Constant):
        return np.asarray(terminal.value).tobytes()
    if isinstance(terminal, fem.Function) and terminal not in shared:
        return terminal.x.array.tobytes(), tuple(terminal.function_space.component())
    if isinstance(terminal, classes.MultiIndex):
        return tuple(None if isinstance(i, ufl.Index) else int(i) for i in terminal)
    if isinstance(terminal, classes.Label | classes.Zero):  # Their numbers are new in each call.
        return type(terminal)
    return repr(terminal)
