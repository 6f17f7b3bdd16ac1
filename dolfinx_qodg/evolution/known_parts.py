"""The parts of an expression that can be computed for any time before the problem is solved."""

from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..laws.screening import Placeholder

_UNKNOWN = classes.FormArgument, classes.GeometricQuantity, classes.Restricted, Placeholder


def is_place(node: Expr) -> bool:
    """Tell whether a node is the coordinates, the one quantity of the mesh that counts as known."""
    return isinstance(node, classes.SpatialCoordinate)


def known_parts(expression: Expr, time: fem.Constant) -> list[Expr]:
    """Return the largest scalars with the time and nothing unknown, written without tensors."""
    if time not in extract_constants(expression):
        return []
    expression = expand_derivatives(expression)
    is_known: dict[Expr, bool] = {}
    for node in unique_post_traversal(expression):
        is_unknown = isinstance(node, _UNKNOWN) and not is_place(node)
        is_known[node] = not is_unknown and all(is_known[part] for part in node.ufl_operands)
    parts = []
    left = [expression]
    while left:
        node = left.pop()
        if node not in is_known or isinstance(node, classes.MultiIndex | classes.Label):
            continue
        if not is_known.pop(node) or node.ufl_shape or node.ufl_free_indices:
            left += node.ufl_operands
        elif time in extract_constants(node):
            parts.append(expand_indices(node))
    return parts
