"""The terms on facets that make the integrals over cells those of upwind DG, for a broken v.

For the load f₀ v + F · ∇v, with the wind A = A(n), they add

    -⟨∂f₀/∂∇w [[w ⊗ n]], {v}⟩        for u and any other discontinuous Function w
    -Σ_sides ⟨F · n, v - {v}⟩
    -½ ⟨|A| [[u]], [[v]]⟩

On Γ_D the data stand for the other side. The wind is averaged over the values between the two
sides, which for a nonlinear flux is Osher's method. Of a matrix A, |A| is a bound by component.
"""

import math
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..forms.statements import Facet, over_boundary, over_interior
from ..spaces.discretization import Discretization
from .lower_order import LowerOrder, outer, substitutes
from .traces import trace

# The first of two points on the way from one side to the other.
_GAUSS = (1 - 1 / math.sqrt(3)) / 2
_SIDES = {"+": 1, "-": -1}


class Upwind:
    """Those terms, for the test function T z.

    Args:
        discrete: That of the problem.
        terms: The integrands of the cells.
        theta: The θ of the blend.
        speeds: What |A| has by cell and component, besides the component's own wind.
        degree: That of the rule on the facets.
    """

    def __init__(
        self,
        discrete: Discretization,
        terms: LowerOrder,
        theta: fem.Function,
        speeds: fem.Function | None,
        degree: int,
    ) -> None:
        self._discrete = discrete
        self._terms = terms
        self._theta = theta
        self._speeds = speeds
        self._degree = degree

    def mean(self, v: Expr) -> Expr:
        """Return {v}. With these weights {T z} has the moments of {z}, however θ varies."""
        return v("+") - self._share("+", v("+") - v("-"))

    def forms(self, flux: Expr) -> list[ufl.Form]:
        """Return all terms, with those of the flux in an integrand F · ∇v."""
        v = self._terms.v

        def inside(F: Facet) -> Expr:
            return sum(self._inside(F, side) + self._leak(F, side, flux) for side in _SIDES)

        def outside(F: Facet) -> Expr:
            return self._jump_of_data(F, v) + self._exchange(F, F.jump(v), flux)

        return self._integrals(inside, outside)

    def flux_forms(self, flux: Expr) -> list[ufl.Form]:
        """Return those of a flux alone."""
        return self._integrals(
            lambda F: sum(self._leak(F, side, flux) for side in _SIDES),
            lambda F: -self._push(flux, None, F.jump(self._terms.v), F.normal),
        )

    def outflow(self, flux: Expr, test: Expr, sides: np.ndarray) -> list[ufl.Form]:
        """Return what crosses some sides of Γ_D, beyond what the wind carries of the data."""

        def outside(F: Facet) -> Expr:
            return -self._exchange(F, F.jump(test), flux)

        return _nonzero(over_boundary(self._discrete, outside, self._degree, sides))

    def _integrals(
        self, inside: Callable[[Facet], Expr], outside: Callable[[Facet], Expr]
    ) -> list[ufl.Form]:
        discrete, degree = self._discrete, self._degree
        return _nonzero(
            over_interior(discrete, inside, degree), over_boundary(discrete, outside, degree)
        )

    def _inside(self, F: Facet, side: str) -> Expr:
        """Return one side's half of the terms in the jumps."""
        terms = self._terms
        u, v = terms.u, terms.v
        state = {u: u(side) - _SIDES[side] * _GAUSS * F.jump(u)}
        total = -self._dissipation(side, state | {terms.direction: F.normal}, F.jump(u), F.jump(v))
        for w, (step, slope) in terms.by_gradients.items():
            values = substitutes(slope, step, gradient=outer(F.jump(w), F.normal))
            total -= trace(slope, side, state | values | {v: self.mean(v)})
        return total / 2

    def _leak(self, F: Facet, side: str, flux: Expr) -> Expr:
        return -self._push(flux, side, self._share(side, F.jump(self._terms.v)), F.normal)

    def _jump_of_data(self, F: Facet, test: Expr) -> Expr:
        """Return the term of the gradient's part on Γ_D, where u jumps to the data."""
        terms = self._terms
        total = ufl.zero()
        for w, (step, slope) in terms.by_gradients.items():
            if any(w is state for state in terms.states):
                values = substitutes(slope, step, gradient=outer(F.misfit(terms.u), F.normal))
                for state in self._states(F):
                    total -= trace(slope, None, state | values | {terms.v: test}) / 2
        return total

    def _exchange(self, F: Facet, test: Expr, flux: Expr) -> Expr:
        """Return what turns the wind's flux of the data on Γ_D into the upwind flux."""
        misfit = F.misfit(self._terms.u)
        total = -self._push(flux, None, test, F.normal) - self._jump_of_data(F, test)
        for state in self._states(F):
            total -= self._dissipation(None, state, misfit, test) / 2
            for (a, b), wind in self._terms.carrying.items():
                total += trace(wind, None, state) * _of(misfit, b) * _of(test, a) / 4
        return total

    def _states(self, F: Facet) -> list[dict[Expr, Expr]]:
        u = self._terms.u
        shares = _GAUSS, 1 - _GAUSS
        return [{u: u - t * F.misfit(u), self._terms.direction: F.normal} for t in shares]

    def _dissipation(
        self, side: str | None, state: dict[Expr, Expr], jump: Expr, test: Expr
    ) -> Expr:
        """Return ½ |A| jump · test."""
        total = ufl.zero()
        for a in range(self._discrete.width):
            speed = ufl.zero() if self._speeds is None else trace(self._speeds[a], side, {})
            if (wind := self._terms.carrying.get((a, a))) is not None:
                speed += abs(trace(wind, side, state))
            total += speed * _of(jump, a) * _of(test, a) / 2
        return total

    def _push(self, flux: Expr, side: str | None, test: Expr, normal: Expr) -> Expr:
        """Return test · F n."""
        return trace(flux, side, substitutes(flux, self._terms.v, gradient=outer(test, normal)))

    def _share(self, side: str, jump: Expr) -> Expr:
        """Return the part of a jump that lies between one side and the mean."""
        theta = self._theta
        shares = [theta(side)[a] / (theta("+")[a] + theta("-")[a]) for a in range(len(theta))]
        return ufl.elem_mult(ufl.as_vector(shares), jump) if jump.ufl_shape else shares[0] * jump


def _nonzero(*forms: ufl.Form) -> list[ufl.Form]:
    return [form for form in forms if form.arguments()]


def _of(value: Expr, a: int) -> Expr:
    return value[a] if value.ufl_shape else value
