"""The load of a problem with terms in u, as functionals on the broken W_k.

The residual holds `values` at T z, and `beyond` at T z - E z. With convection, the first has the
terms of `upwind.py`, and the second is what lets a drift in the law be tested as the load is.
Without it, a flux that does not hold u is tested as the law is: with E z, and in its strong form.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr

from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.sharing import new_function
from ..laws.relaxation import Relaxation
from ..spaces.discretization import Discretization
from .blend import Blend
from .loads import Integral, Load, Parts, write_load
from .lower_order import LowerOrder, part, with_value
from .strong_form import StrongForm
from .traces import Projections
from .upwind import Upwind


class _Compiled(NamedTuple):
    """The forms of a functional, by whether they stay as they are during a solve."""

    fixed: list[fem.Form]
    varying: list[fem.Form]


class BlendedLoad:
    """Those functionals.

    Args:
        discrete: That of the problem.
        blend: Its test functions.
        loads: What the user wrote.
        unknown: Maps the user's u to the same function in V_h.
        relaxation: The law.
        is_flow: Whether a gradient in the load must do no work, which needs every flux's facets.

    Attributes:
        terms: What the cells' integrals make of u.
        in_u: The user's integrals that hold u, as forms of `values`.
        upwind: The other forms of `values`.
        drift: Those of `beyond`. They hold the law's copy of u, and the gradient of u itself.
        speeds: The part of |A| that lags, if there is one.
    """

    def __init__(
        self,
        discrete: Discretization,
        blend: Blend,
        loads: Load,
        unknown: Mapping[Expr, Expr],
        relaxation: Relaxation,
        is_flow: bool,
    ) -> None:
        self._discrete = discrete
        self._blend = blend
        W = blend.space
        (u,) = unknown.values()
        self._v = v = ufl.TestFunction(W)
        self.parts = Parts.of(discrete, W, loads, unknown)
        self._projections = Projections(discrete)
        in_cells = [i for i in self.parts.integrals if i.kind == "cell"]
        integrand = sum((self._everywhere(integral) for integral in in_cells), ufl.zero())
        law = relaxation.plain_flux(u)
        law = None if law is None else self._projections.into(law)
        self.terms = terms = LowerOrder(discrete, v, u, integrand, law)

        is_coupled = any(a != b and (b, a) in terms.carrying for a, b in terms.carrying)
        self.speeds = None
        if is_coupled or terms.stiffnesses:
            self.speeds = new_function(blend.theta.function_space)
        degree = max([discrete.operator_degree, *(integral.degree() for integral in in_cells)])
        self._upwind = Upwind(discrete, terms, blend.theta, self.speeds, degree)
        has_facets = is_flow or terms.is_carried or u in extract_coefficients(terms.flux)
        self._flux = terms.flux if has_facets else ufl.zero()

        self._values = _Compiled([], [])
        self.in_u: list[ufl.Form] = []
        for integral in self.parts.integrals:
            self._add(integral)
        self.upwind = self._upwind.forms(self._flux)
        self._values.varying.extend(map(discrete.compiler.form, self.upwind))

        self.drift: list[ufl.Form] = []
        if terms.law_drifts:
            work = -ufl.inner(relaxation.whole_flux(ufl.grad(u)), ufl.grad(v))
            on_facets = self._projections.into(ufl.algorithms.expand_derivatives(work))
            on_facets = ufl.algorithms.strip_variables(on_facets)
            self.drift = [work * discrete.operator_dx, *self._upwind.flux_forms(on_facets)]
        self._drift = [discrete.compiler.form(form) for form in self.drift]
        self._strong = None
        if not (has_facets or isinstance(terms.flux, classes.Zero)):
            self._strong = _StrongFlux(discrete, W, in_cells, terms)

        self.values = new_function(W)
        self.beyond = new_function(W) if self._drift or self._strong else None
        self._base = new_function(W)

    def read(self) -> None:
        """Evaluate all of the load, with the current coefficients."""
        self._projections.read()
        write_load(self._base, self._values.fixed, self.parts.sources)
        if self._strong is not None and self.beyond is not None:
            self._strong.write(self.beyond)
        self.update()

    def update(self) -> fem.Function:
        """Evaluate what holds u or θ anew, and return the `values`."""
        write_load(self.values, self._values.varying)
        self.values.x.array[:] += self._base.x.array
        if self._drift and self.beyond is not None:
            write_load(self.beyond, self._drift)
        return self.values

    def on_sides(self, sides: np.ndarray) -> fem.Function:
        """Return the vector of the load's ds integrals over the marked sides of cells alone."""
        result = new_function(self.values.function_space)
        forms = [form for i in self.parts.integrals for form in self._on_facets(i, sides)]
        write_load(result, [self._discrete.compiler.form(form) for form in forms])
        return result

    def outflow(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's share of `Upwind.outflow`, for each component."""
        discrete = self._discrete
        result = new_function(discrete.space(0, True, discrete.shape))
        forms = self._upwind.outflow(self._flux, ufl.TestFunction(result.function_space), sides)
        write_load(result, [discrete.compiler.form(form) for form in forms])
        return np.asarray(owned_vector(result).array_r.reshape(-1, discrete.width).sum(axis=0))

    def _add(self, integral: Integral) -> None:
        """Take up one of the user's integrals. Those on interior facets hold θ."""
        if integral.kind in ("exterior_facet", "interior_facet"):
            written = self._on_facets(integral)
            compiled = [self._discrete.compiler.form(form) for form in written]
        else:
            written = integral.written(integral.integrand) if integral.varies else []
            compiled = integral.compiled()
        is_varying = integral.varies or integral.kind == "interior_facet"
        (self._values.varying if is_varying else self._values.fixed).extend(compiled)
        if integral.varies:
            self.in_u += written

    def _on_facets(self, integral: Integral, sides: np.ndarray | None = None) -> list[ufl.Form]:
        """Return it with the test function's mean inside, and its free part on the boundary."""
        v = self._v
        if integral.kind == "interior_facet":
            means = dict.fromkeys([v("+"), v("-")], self._upwind.mean(v))
            integrand = ufl.replace(apply_restrictions(integral.integrand), means)
        elif integral.kind == "exterior_facet":
            integrand = with_value(integral.integrand, v, self._discrete.boundary.free_part(v))
        else:
            return []
        return integral.written(integrand, sides)

    def _everywhere(self, integral: Integral) -> Expr:
        """Return the integrand of some cells as one that is 0 in the others."""
        integrand = self._projections.into(integral.integrand)
        if integral.entities is None:
            return integrand
        indicator = new_function(self._discrete.constants)
        indicator.x.array[integral.entities] = 1
        indicator.x.scatter_forward()
        return ufl.conditional(ufl.gt(indicator, 0), integrand, 0)


class _StrongFlux:
    """(-div Π F, w) - (F, ∇w) for the flux F of a load."""

    def __init__(
        self,
        discrete: Discretization,
        W: fem.FunctionSpace,
        integrals: list[Integral],
        terms: LowerOrder,
    ) -> None:
        v = terms.v
        self._strong = strong = StrongForm(discrete, W)
        fields = strong.field(ufl.TestFunction(strong.space))
        self._form = discrete.compiler.form(
            part(terms.flux, v, gradient=fields) * discrete.operator_dx
        )
        self._moments = new_function(strong.space)
        weak = [f for i in integrals for f in i.written(-part(i.integrand, v, None, ufl.grad(v)))]
        self._weak = [discrete.compiler.form(form) for form in weak]

    def write(self, result: fem.Function) -> None:
        """Evaluate it with the current coefficients."""
        write_load(self._moments, [self._form])
        write_load(result, self._weak)
        owned_vector(result).axpy(1.0, self._strong.matrix @ owned_vector(self._moments))
