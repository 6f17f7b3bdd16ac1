"""What the integrals over cells make of u and its gradient, in UFL.

Their integrand is f₀ v + F · ∇v. Its derivative by u, with the sign of the left side, has

    the rate R = -∂f₀/∂u        the wind A = -∂f₀/∂∇u + ∂F/∂u        the stiffness K = -∂F/∂∇u

A drift in the law counts as the flux F = -S. So all ways to write convection have one wind. Each of
these is a matrix over the components, of which only the entries that do not vanish are held.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.analysis import extract_coefficients, extract_type
from ufl.core.expr import Expr

from ..laws.constitutive import beside_zero
from ..spaces.discretization import Discretization
from .identities import vanishes

type Entries = dict[tuple[int, int], Expr]  # By the component of the equation and of the unknown.


class Earlier(fem.Function):
    """What a clock puts in place of a Function, for its value some steps back."""


class LowerOrder:
    """The terms of some integrands, which hold the test function v and the unknown u.

    Attributes:
        integrand: That of the load.
        direction: Stands for the direction in which a wind is taken.
        step: Stands for the change of u in a derivative.
    """

    def __init__(
        self, discrete: Discretization, v: Expr, u: fem.Function, integrand: Expr, law: Expr | None
    ) -> None:
        self._discrete = discrete
        self.v = v
        self.u = u
        self.integrand = strip_variables(integrand)
        self._law = ufl.zero()
        if law is not None:
            self._law = strip_variables(expand_derivatives(-ufl.inner(law, ufl.grad(v))))
        self.direction = ufl.Constant(discrete.mesh, (discrete.dim,))
        self.step = ufl.Coefficient(discrete.broken)
        self._at_rest = fem.Constant(discrete.mesh, beside_zero(ufl.grad(u)))
        units = np.eye(discrete.width).reshape(-1, *discrete.shape).tolist()
        self._units = [ufl.as_tensor(unit) if discrete.shape else unit for unit in units]
        self.axes = [ufl.as_vector(axis) for axis in np.eye(discrete.dim).tolist()]

    @cached_property
    def source(self) -> Expr:
        """f₀ v."""
        return part(self.integrand, self.v, value=self.v)

    @cached_property
    def flux(self) -> Expr:
        """F · ∇v."""
        return part(self.integrand, self.v, gradient=ufl.grad(self.v))

    @cached_property
    def states(self) -> list[fem.Function]:
        """u, and the Functions that look like its earlier values, as in a step written by hand.

        Those are the ones with its element whose values stand in f₀.
        """
        elements = self._discrete.V.ufl_element(), self.u.ufl_element()
        alike = [
            w
            for w in extract_coefficients(self.integrand)
            if w is not self.u and w.ufl_element() in elements
        ]
        return [self.u, *(w for w in alike if isinstance(w, Earlier) or self._has_value(w))]

    @cached_property
    def by_gradients(self) -> dict[fem.Function, tuple[Expr, Expr]]:
        """For each discontinuous Function, a step and the derivative of f₀ v by its gradient."""
        slopes = {}
        gradients = extract_type(self.source, classes.Grad)
        for w in extract_coefficients(self.source):
            if w.ufl_element().sobolev_space != ufl.H1 and classes.Grad(w) in gradients:
                step = ufl.Coefficient(w.ufl_function_space())
                slope = part(_derivative(self.source, [w], step), step, gradient=ufl.grad(step))
                slopes[w] = step, slope
        return slopes

    @cached_property
    def by_values(self) -> dict[fem.Function, Expr]:
        """For each of the `states`, the derivative of f₀ v by its value."""
        return {w: self._by_value(self.source, w) for w in self.states}

    @cached_property
    def rates(self) -> Entries:
        """R."""
        return self.rates_of(self.source)

    def rates_of(self, integrand: Expr) -> Entries:
        """Return it for any integrand."""
        slope = self._by_value(integrand, self.u)
        return self._entries(lambda a, b: -self._at(slope, self._units[a], self._units[b]), slope)

    @cached_property
    def winds(self) -> Entries:
        """A in the `direction`."""
        return self._winds([self.u], self.source, self.flux + self._law)

    @cached_property
    def carrying(self) -> Entries:
        """The same for all `states` together, in which the rate of a gradient carries nothing."""
        if len(self.states) == 1:
            return self.winds
        return self._winds(self.states, self.source, self.flux + self._law)

    @cached_property
    def stiffnesses(self) -> Entries:
        """The mean of K along the axes."""
        slope = _derivative(self.flux, [self.u], self.step)
        slope = part(slope, self.step, gradient=ufl.grad(self.step))

        def entry(a: int, b: int) -> Expr:
            along = ([outer(self._units[c], axis) for c in (a, b)] for axis in self.axes)
            return -sum(self._at(slope, None, None, *pair) for pair in along) / len(self.axes)

        return self._entries(entry, slope)

    @cached_property
    def is_carried(self) -> bool:
        """Whether there is convection: a component's own, or a wave of two."""
        return any((b, a) in A for A in (self.winds, self.carrying) for a, b in A)

    @cached_property
    def law_drifts(self) -> bool:
        """Whether the law has a share in that."""
        return self.is_carried and bool(self._winds([self.u], ufl.zero(), self._law))

    def _winds(self, states: Sequence[fem.Function], source: Expr, flux: Expr) -> Entries:
        """Return them. In a flux such as k(u) ∇u, a component's own gradient is no wind."""
        step = self.step
        of_source = part(_derivative(source, states, step), step, gradient=ufl.grad(step))
        of_flux = part(_derivative(flux, states, step), step, value=step)

        def entry(a: int, b: int) -> Expr:
            test, change = self._units[a], self._units[b]
            strong = self._at(of_source, test, None, None, outer(change, self.direction))
            weak = self._at(of_flux, None, change, outer(test, self.direction))
            return ufl.replace(weak, {ufl.grad(w): self._resting(w, a) for w in states}) - strong

        return self._entries(entry, of_source + of_flux)

    def _resting(self, w: fem.Function, a: int) -> Expr:
        """Return the gradient of a state, with next to 0 for one component."""
        if not w.ufl_shape:
            return self._at_rest
        rows = range(w.ufl_shape[0])
        return ufl.as_tensor([(self._at_rest if b == a else ufl.grad(w))[b, :] for b in rows])

    def _at(
        self,
        slope: Expr,
        test: Expr | None,
        change: Expr | None,
        test_gradient: Expr | None = None,
        change_gradient: Expr | None = None,
    ) -> Expr:
        """Evaluate a derivative, for these values of v, of the step and of their gradients."""
        values = substitutes(slope, self.v, test, test_gradient)
        return ufl.replace(slope, values | substitutes(slope, self.step, change, change_gradient))

    def _entries(self, entry: Callable[[int, int], Expr], slope: Expr) -> Entries:
        if isinstance(slope, classes.Zero):
            return {}
        pairs = itertools.product(range(self._discrete.width), repeat=2)
        found = {(a, b): expand_derivatives(entry(a, b)) for a, b in pairs}
        return {pair: e for pair, e in found.items() if not vanishes(e, [self._at_rest])}

    def _by_value(self, integrand: Expr, w: fem.Function) -> Expr:
        return part(_derivative(integrand, [w], self.step), self.step, value=self.step)

    def _has_value(self, w: fem.Function) -> bool:
        return self.step in extract_coefficients(self._by_value(self.source, w))


def substitutes(
    integrand: Expr, v: Expr, value: Expr | None = None, gradient: Expr | None = None
) -> dict[Expr, Expr]:
    """Return what replaces a function and its derivatives in an integrand. By default it is 0."""
    nodes = [v, *(g for g in extract_type(integrand, classes.Grad) if _base(g) == v)]
    values = {node: ufl.zero(*node.ufl_shape) for node in nodes}
    if value is not None:
        values[v] = value
    if gradient is not None:
        values[classes.Grad(v)] = gradient
    return values


def part(integrand: Expr, v: Expr, value: Expr | None = None, gradient: Expr | None = None) -> Expr:
    """Return an integrand that is linear in a function, for a value and a gradient of that."""
    return ufl.replace(integrand, substitutes(integrand, v, value, gradient))


def with_value(integrand: Expr, v: Expr, value: Expr) -> Expr:
    """Return an integrand with another value for a function, and all gradients as they are."""
    kept = {gradient: gradient for gradient in extract_type(integrand, classes.Grad)}
    return ufl.replace(integrand, kept | {v: value})


def outer(value: Expr, direction: Expr) -> Expr:
    """Return value ⊗ direction, which has the shape of the value's gradient."""
    return ufl.outer(value, direction) if ufl.as_ufl(value).ufl_shape else value * direction


def _base(node: Expr) -> Expr:
    return _base(node.ufl_operands[0]) if isinstance(node, classes.Grad) else node


def _derivative(integrand: Expr, functions: Sequence[fem.Function], step: Expr) -> Expr:
    """Return the derivative for the same step in some Functions."""
    held = extract_coefficients(integrand)
    slopes = [ufl.derivative(integrand, w, step) for w in functions if w in held]
    return strip_variables(expand_derivatives(sum(slopes, ufl.zero())))
