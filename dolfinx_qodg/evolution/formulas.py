"""The parts of a problem's UFL that hold the time and no Function, evaluated at any times.

What holds the coordinates is watched at one point: a source that crosses the domain is nearest at
some time.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy  # It imports a part at its first use.
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .known_parts import is_place, known_parts

_SAMPLES = 1024  # Across a step.
_CANCELLED = 1e-12  # A sum that stays this far below its terms is rounding, which is full of peaks.
_TIME = frozenset({"time"})
_PLACE = frozenset({"place"})
_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: lambda x: scipy.special.erf(x),
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conj: np.real,
    classes.Real: np.real,
    classes.Conditional: np.where,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Variable: lambda value, label: value,
    classes.Indexed: lambda value, index: value[index],
}


class Formulas:
    """Those scalars, as a `Source` of signals."""

    def __init__(self, time: fem.Constant, expressions: Iterable[Expr], point: np.ndarray) -> None:
        self._time = time
        self._point = point
        self._held: dict[Expr, frozenset[str]] = {}  # For all that is evaluated, operands first.
        outermost = []  # Of those that hold the time alone.
        for signal in (part for e in expressions for part in known_parts(e, time)):
            for node in unique_post_traversal(signal):
                if self._can_evaluate(node):
                    own = _TIME if node is time else _PLACE if is_place(node) else frozenset()
                    self._held[node] = own.union(*(self._held[p] for p in node.ufl_operands))
                if self._held.get(node) != _TIME:
                    outermost += node.ufl_operands
            outermost.append(signal)
        self._all = [node for node, held in self._held.items() if held >= _TIME]
        self._outermost = [node for node in outermost if self._held.get(node) == _TIME]
        self._conditions = [
            node
            for node, held in self._held.items()
            if held == _TIME and isinstance(node, classes.Condition)
        ]

    def __bool__(self) -> bool:
        """Tell whether there are any."""
        return bool(self._all)

    @property
    def has_conditions(self) -> bool:
        """Whether a peak of some part may trip a switch."""
        return bool(self._conditions)

    def samples(self, length: float) -> int:
        """Return how many a stretch of time gets. All are evaluated at once."""
        return _SAMPLES

    def data(self, times: np.ndarray) -> np.ndarray:
        """Return the largest parts that hold the time alone."""
        return self._sample(self._outermost, times)

    def switches(self, times: np.ndarray) -> np.ndarray:
        """Return these and the conditions, which tell of a pulse however short it is."""
        return self._sample(self._conditions + self._outermost, times)

    def parts(self, times: np.ndarray) -> np.ndarray:
        """Return all parts, so that no background hides a peak."""
        return self._sample(self._all, times)

    def _can_evaluate(self, node: Expr) -> bool:
        if isinstance(node, classes.MultiIndex):
            return all(isinstance(index, classes.FixedIndex) for index in node)
        if isinstance(node, fem.Constant | classes.Label | classes.RealValue) or is_place(node):
            return True
        if isinstance(node, classes.Zero):
            return not (node.ufl_shape or node.ufl_free_indices)
        return type(node) in _OPERATIONS and all(p in self._held for p in node.ufl_operands)

    def _sample(self, signals: list[Expr], times: np.ndarray) -> np.ndarray:
        """Return a row of values for each signal."""
        values: dict[Expr, Any] = {self._time: times}
        with np.errstate(all="ignore"):
            for node in self._held if signals else ():
                if is_place(node):
                    values[node] = self._point
                elif node is not self._time:
                    operands = [values[part] for part in node.ufl_operands]
                    values[node] = _cleaned_value(node, operands)
        return np.array([values[node] for node in signals], dtype=float).reshape(-1, len(times))


def _value(node: Expr, operands: list[Any]) -> Any:
    if isinstance(node, fem.Constant):
        return node.value
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, classes.ConstantValue):
        return float(node)
    return None if isinstance(node, classes.Label) else _OPERATIONS[type(node)](*operands)


def _cleaned_value(node: Expr, operands: list[Any]) -> Any:
    value = _value(node, operands)
    is_sum = isinstance(node, classes.Sum)
    return 0 * value if is_sum and np.all(abs(value) < _CANCELLED * np.abs(operands[0])) else value
