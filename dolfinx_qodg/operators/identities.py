"""Finding out that UFL vanishes, or that terms in it cancel, however it is written.

An expression is evaluated at one arbitrary state of the data, in the integers modulo a prime, so
that equal values are equal exactly. An integrand on interior facets is multiplied out into terms
c · v('+') and c · v('-'). A jump of v shows as factors on the two sides that cancel.
"""

import functools
import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

_PRIME = 2**61 - 1  # So large that two different factors never agree by chance.
_SAME_ON_BOTH_SIDES = (
    classes.Constant,
    classes.SpatialCoordinate,
    classes.FacetArea,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


class _Term(NamedTuple):
    """A factor times a component of the test function on one side."""

    side: str
    component: tuple[int, ...]
    factor: int


type _Value = int | tuple[_Term, ...]  # The latter for whatever is linear in the test function.
type _Indices = frozenset[tuple[int, int]]  # The value of each free index, by its count.


def vanishes(scalar: Expr, zeros: Iterable[Expr] = ()) -> bool:
    """Tell whether a scalar without derivatives to expand is 0, once some terminals in it are."""
    return _Evaluation(zeros).value(scalar, (), frozenset(), "+") == 0


def components_in(expression: Expr, function: Expr) -> list[bool]:
    """Tell for each component of a Function whether an expression depends on it."""
    if not function.ufl_shape:
        return [True]
    tests = {v: ufl.Coefficient(v.ufl_function_space()) for v in extract_arguments(expression)}
    factor = ufl.Constant(function.function_space.mesh, expression.ufl_shape)
    scalar = ufl.inner(ufl.replace(expression, tests), factor)
    other = ufl.Coefficient(function.ufl_function_space())
    count = function.ufl_shape[0]
    mixtures = ([(other if a == b else function)[a] for a in range(count)] for b in range(count))
    changed = (ufl.replace(scalar, {function: ufl.as_vector(mixture)}) for mixture in mixtures)
    return [not vanishes(expand_derivatives(scalar - value)) for value in changed]


def takes_jump(integrands: Iterable[Expr]) -> bool:
    """Tell whether some terms of a sum of integrands cancel for a continuous test function."""
    evaluation = _Evaluation()
    terms: set[_Term] = set()
    totals: Counter[tuple[int, ...]] = Counter()
    for integrand in integrands:
        for term in _terms(evaluation.value(expand_derivatives(integrand), (), frozenset(), "+")):
            terms.add(term)
            totals[term.component] += term.factor
    return any(
        _Term("-", component, -factor % _PRIME) in terms
        or (totals[component] % _PRIME == 0 and _has_other_side(terms, component))
        for side, component, factor in terms
        if side == "+"
    )


def _has_other_side(terms: set[_Term], component: tuple[int, ...]) -> bool:
    return any(term.side == "-" and term.component == component for term in terms)


class _Evaluation:
    """Evaluates components of UFL that has only index notation, and gradients of terminals."""

    def __init__(self, zeros: Iterable[Expr] = ()) -> None:
        self._zeros = set(zeros)
        self._known: dict[object, _Value] = {}

    def value(self, node: Expr, component: tuple[int, ...], indices: _Indices, side: str) -> _Value:
        free = frozenset(pair for pair in indices if pair[0] in node.ufl_free_indices)
        key = node, component, free, side
        if key not in self._known:
            self._known[key] = self._compute(node, component, free, side)
        return self._known[key]

    def _compute(
        self, node: Expr, component: tuple[int, ...], indices: _Indices, side: str
    ) -> _Value:
        operands = node.ufl_operands
        value = functools.partial(self.value, component=component, indices=indices, side=side)
        match node:
            case classes.Terminal():
                return 0 if node in self._zeros else _terminal(node, component, side)
            case classes.Grad():  # The test function's gradient does jump, and is left alone.
                is_tested = bool(extract_arguments(node))
                return () if is_tested else _arbitrary(repr(node), component, side)
            case classes.Restricted():
                return value(operands[0], side=node.side())
            case classes.Variable() | classes.Conj() | classes.Real():
                return value(operands[0])
            case classes.Indexed():
                known = dict(indices)
                chosen = tuple(
                    int(i) if isinstance(i, classes.FixedIndex) else known[i.count()]
                    for i in operands[1]
                )
                return value(operands[0], component=chosen)
            case classes.ComponentTensor():
                bound = zip((i.count() for i in operands[1]), component, strict=True)
                return value(operands[0], component=(), indices=indices.union(bound))
            case classes.ListTensor():
                return value(operands[component[0]], component=component[1:])
            case classes.IndexSum():
                pairs = ((node.index().count(), i) for i in range(node.dimension()))
                return _sum(value(operands[0], indices=indices | {pair}) for pair in pairs)
            case classes.Sum():
                return _sum(map(value, operands))
            case classes.Product():
                return _product(value(operands[0]), value(operands[1]))
            case classes.Division():
                divisor = _number(value(operands[1], component=()))
                return _product(value(operands[0]), pow(divisor, _PRIME - 2, _PRIME))
            case classes.Conditional():
                share = _number(value(operands[0], component=()))
                shares = share, (1 - share) % _PRIME
                return _sum(map(_product, shares, map(value, operands[1:])))
            case classes.Abs():
                square = _number(value(operands[0])) ** 2 % _PRIME
                return square and _arbitrary("abs", square)
            case classes.Power() if isinstance(operands[1], classes.IntValue):
                return pow(_number(value(operands[0])), int(operands[1]) % (_PRIME - 1), _PRIME)
        return _arbitrary(type(node).__name__, *map(value, operands))


def _terminal(node: Expr, component: tuple[int, ...], side: str) -> _Value:
    match node:
        case classes.Argument():
            return (_Term(side, component, 1),)
        case classes.Zero():
            return 0
        case classes.RealValue():
            numerator, denominator = float(node).as_integer_ratio()
            return numerator * pow(denominator, -1, _PRIME) % _PRIME
        case classes.Identity():
            return int(component[0] == component[1])
        case classes.FacetNormal():
            return (1 if side == "+" else -1) * _arbitrary("normal", component) % _PRIME
        case classes.Coefficient():
            is_continuous = node.ufl_element() in ufl.H1
            return _arbitrary("function", node.count(), component, "" if is_continuous else side)
    is_continuous = isinstance(node, _SAME_ON_BOTH_SIDES)
    return _arbitrary(repr(node), component, "" if is_continuous else side)


def _arbitrary(*description: object) -> int:
    """Return a number that depends on nothing but the description, and is the same on all ranks."""
    return int.from_bytes(hashlib.sha256(repr(description).encode()).digest()) % _PRIME


def _terms(value: _Value) -> tuple[_Term, ...]:
    return value if isinstance(value, tuple) else ()


def _number(value: _Value) -> int:
    return value if isinstance(value, int) else 0


def _sum(values: Iterable[_Value]) -> _Value:
    parts = list(values)
    if all(isinstance(part, int) for part in parts):
        return sum(map(_number, parts)) % _PRIME
    return tuple(term for part in parts for term in _terms(part))


def _product(a: _Value, b: _Value) -> _Value:
    if isinstance(a, int) and isinstance(b, int):
        return a * b % _PRIME
    factor = _number(a) + _number(b)  # One of the two holds the test function, and counts as 0.
    terms = _terms(a) + _terms(b) if factor else ()
    return tuple(term._replace(factor=term.factor * factor % _PRIME) for term in terms)
