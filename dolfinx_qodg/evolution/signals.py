"""The parts of a problem that are known ahead in time, and where a step must not pass them by.

A step sees its data at its end only. So it would miss a short pulse, and blur a switch. What holds
the coordinates is watched at one point: a source that crosses the domain is nearest at some time.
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
from .times import blur

_SAMPLES = 1024  # Across a step.
_EDGE = np.geomspace(1e-12, 1 / _SAMPLES, 30)  # More of them near its ends, or a peak hides there.
_SHARES = np.unique([*np.linspace(0, 1, _SAMPLES), *_EDGE, *(1 - _EDGE)])
_ZOOMS = 6  # Each narrows an event down by the number of samples. These reach rounding.
_PROMINENT = 0.1  # A peak stands out by this share of its size from what is before and after.
_SLIGHT = 1e-9  # Any peak may trip a switch.
_CANCELLED = 1e-12  # A sum that stays this far below its terms is rounding, which is full of peaks.
_JUMP = 1e-6  # Against its size. A signal that changes more within rounding of a time jumps there.
_SLIVER = 4  # In the distances that rounding blurs. Nothing is sought in a shorter step.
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


class Signals:
    """The scalars in some expressions that hold the time, and no Function."""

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

    def next_switch(self, start: float, end: float) -> float:
        """Return the first time between two at which a condition changes, or else the end."""
        while self._conditions and start < end:  # From peak to peak, no short pulse is missed.
            peak = self.next_peak(start, end, _SLIGHT)
            past = min(end, peak + _SLIVER * blur(peak, end - start))
            if (switch := self._switch_before(start, past)) < past:
                return switch
            start = peak
        return end

    def _switch_before(self, start: float, end: float) -> float:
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

    def next_peak(self, start: float, end: float, prominence: float = _PROMINENT) -> float:
        """Return the first peak or trough of any signal between two times, or else the end."""

        def exceeds(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.asarray(a - b > prominence * np.maximum(np.abs(a), np.abs(b)))

        while self._all and end - start > _SLIVER * blur(end):
            times = _inside(start, end)
            values = self._sample(self._all, times, _cleaned_value)
            values = np.vstack([values, -values])
            tops = np.maximum.accumulate(values, axis=1)
            with np.errstate(invalid="ignore"):
                is_past = exceeds(tops, values[:, :1]) & exceeds(tops, values)
            if not is_past.any():
                break
            count = 1 + is_past.any(axis=0).argmax()
            row = int(is_past[:, count - 1].argmax())
            end = self._top(row, times[:count], values[row, :count])
        return end

    def jumps_at(self, time: float, step: float) -> bool:
        """Tell whether a condition changes within rounding of a time, and the data jump with it."""
        times = time + blur(time, step) * np.array([-1.0, 1.0])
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
        if isinstance(node, fem.Constant | classes.Label | classes.RealValue) or is_place(node):
            return True
        if isinstance(node, classes.Zero):
            return not (node.ufl_shape or node.ufl_free_indices)
        return type(node) in _OPERATIONS and all(p in self._held for p in node.ufl_operands)

    def _sample(
        self, signals: list[Expr], times: np.ndarray, value: Callable[..., Any] | None = None
    ) -> np.ndarray:
        """Return a row of values for each signal."""
        values: dict[Expr, Any] = {self._time: times}
        with np.errstate(all="ignore"):
            for node in self._held if signals else ():
                if is_place(node):
                    values[node] = self._point
                elif node is not self._time:
                    operands = [values[part] for part in node.ufl_operands]
                    values[node] = (value or _value)(node, operands)
        return np.array([values[node] for node in signals], dtype=float).reshape(-1, len(times))


def _inside(start: float, end: float) -> np.ndarray:
    """Return the times at which to look at a step. What happens at its very ends is left out."""
    first, last = start + blur(start, end - start), end - blur(end, end - start)
    return np.asarray(first + (last - first) * _SHARES)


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
