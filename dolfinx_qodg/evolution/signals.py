"""The parts of a problem that depend on the time alone, and where a step must not pass them by.

A step sees its data at its end only. So it would miss a short pulse, and blur a switch.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.special import erf
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..laws.screening import Placeholder

_ROUNDING = 16 * np.finfo(np.float64).eps  # Against their size, times this near are one.
_SAMPLES = 1024  # Across a step.
_EDGE = np.geomspace(1e-12, 1 / _SAMPLES, 30)  # More of them near its ends, or a peak hides there.
_SHARES = np.unique([*np.linspace(0, 1, _SAMPLES), *_EDGE, *(1 - _EDGE)])
_ZOOMS = 6  # Each narrows an event down by the number of samples. These reach rounding.
_PROMINENT = 0.1  # A peak stands out by this share of its size from the nearer end of the step.
_JUMP = 1e-6  # Against its size. A signal that changes more within rounding of a time jumps there.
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
    classes.Erf: erf,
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


def blur(time: float) -> float:
    """Return the distance within which other times cannot be told from this one."""
    return float(_ROUNDING * abs(time))


class Signals:
    """The scalars in some expressions that hold the time, and else only numbers and Constants."""

    def __init__(self, time: fem.Constant, expressions: Iterable[Expr]) -> None:
        self._time = time
        self._is_timed: dict[Expr, bool] = {}  # For all that can be evaluated, operands first.
        outermost: dict[Expr, None] = {}
        for expression in expressions:
            for node in unique_post_traversal(expression):
                parts = node.ufl_operands
                if self._can_evaluate(node):
                    self._is_timed[node] = node is time or any(self._is_timed[p] for p in parts)
                else:
                    outermost |= dict.fromkeys(parts)
            outermost[expression] = None
        self._all = [node for node, is_timed in self._is_timed.items() if is_timed]
        self._conditions = [node for node in self._all if isinstance(node, classes.Condition)]
        self._outermost = [node for node in outermost if self._is_timed.get(node)]

    def next_switch(self, start: float, end: float) -> float:
        """Return the first time between two at which a condition changes, or else the end."""
        times = _inside(start, end)
        found = end
        for _ in range(_ZOOMS):
            values = self._sample(self._conditions, times)
            changes = np.flatnonzero((values != values[:, :1]).any(axis=0))
            if not len(changes):
                break
            before, after = times[changes[0] - 1 : changes[0] + 1]
            found = min(before, after, key=lambda t: len(str(t)))  # 5.0 and not 4.999999999999999
            times = np.linspace(before, after, _SAMPLES)
        return float(found)

    def next_peak(self, start: float, end: float) -> float:
        """Return a time up to which no signal has a peak or a trough that the ends do not show."""
        while True:
            times = _inside(start, end)
            values = self._sample(self._all, times)
            values = np.vstack([values, -values])
            tops = values.max(axis=1)
            rims = values[:, [0, -1]].max(axis=1)
            is_hidden = tops - rims > _PROMINENT * np.maximum(np.abs(tops), np.abs(rims))
            if not is_hidden.any():
                return end
            first = int(np.where(is_hidden, values.argmax(axis=1), len(times)).argmin())
            end = self._top(first, times, values[first])

    def jumps_at(self, time: float) -> bool:
        """Tell whether a condition changes within rounding of a time, and the data jump with it."""
        times = time + blur(time) * np.array([-1.0, 1.0])
        before, after = self._sample(self._conditions, times).T
        if np.array_equal(before, after):
            return False
        before, after = self._sample(self._outermost, times).T
        return not np.allclose(before, after, rtol=_JUMP, atol=0)

    def _top(self, row: int, times: np.ndarray, values: np.ndarray) -> float:
        """Return when a sampled signal is highest. The rows of all signals count on, negated."""
        is_negated, index = divmod(row, len(self._all))
        for _ in range(_ZOOMS):
            place = np.clip(values.argmax(), 1, len(times) - 2)
            times = np.linspace(times[place - 1], times[place + 1], _SAMPLES)
            values = (-1) ** is_negated * self._sample([self._all[index]], times)[0]
        return float(times[values.argmax()])

    def _can_evaluate(self, node: Expr) -> bool:
        if isinstance(node, classes.MultiIndex):
            return all(isinstance(index, classes.FixedIndex) for index in node)
        if isinstance(node, fem.Constant | classes.Label | classes.RealValue):
            return not isinstance(node, Placeholder)
        if isinstance(node, classes.Zero):
            return not (node.ufl_shape or node.ufl_free_indices)
        return type(node) in _OPERATIONS and all(p in self._is_timed for p in node.ufl_operands)

    def _sample(self, signals: list[Expr], times: np.ndarray) -> np.ndarray:
        """Return a row of values for each signal."""
        values: dict[Expr, Any] = {self._time: times}
        with np.errstate(all="ignore"):
            for node in self._is_timed if signals else ():
                if node is not self._time:
                    values[node] = _value(node, [values[part] for part in node.ufl_operands])
        return np.array([values[node] for node in signals], dtype=float).reshape(-1, len(times))


def _inside(start: float, end: float) -> np.ndarray:
    """Return the times at which to look at a step. What happens at its very ends is left out."""
    first, last = start + blur(start), end - blur(end)
    return np.asarray(first + (last - first) * _SHARES)


def _value(node: Expr, operands: list[Any]) -> Any:
    if isinstance(node, fem.Constant):
        return node.value
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node))
    if isinstance(node, classes.ConstantValue):
        return float(node)
    return None if isinstance(node, classes.Label) else _OPERATIONS[type(node)](*operands)
