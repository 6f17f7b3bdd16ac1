"""The one statement of the DG gradient, the penalty and the jump modular.

Users get these forms through `public.py`. The problems compute the same by tuned loops, which the
tests tie to the forms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from ..laws.constitutive import Scalar, at_least, n_function
from ..spaces.discretization import Discretization

_KINK = 10  # Added to the modular's degree, as φ has a kink where a jump changes sign.


def default_alpha(degree: int) -> float:
    """Return 10 k²."""
    return 10.0 * degree**2


class Facet(NamedTuple):
    """The operators of DG on one kind of facet, so that a formula is written once for both kinds.

    Attributes:
        jump: [[z]], which on Γ_D is z.
        data: What the jump of the unknown loses besides: u_D on Γ_D, and 0 inside.
        mean: {T}, which on Γ_D is T.
        larger: The larger of a scalar's values on the two sides.
        normal: n, out of the side that a jump counts positive.
        is_interior: Which kind it is.
        is_homogeneous: Whether the data are the number 0.
    """

    jump: Callable[[Expr], Expr]
    data: Expr
    mean: Callable[[Expr], Expr]
    larger: Callable[[Expr], Expr]
    normal: Expr
    is_interior: bool
    is_homogeneous: bool

    def misfit(self, u: Expr) -> Expr:
        """Return [[u]] with the data. A test function has none."""
        numbers = [argument.number() for argument in extract_arguments(u)]
        # Data that are plainly 0 stay out of a form in a trial function, which is then bilinear.
        if 0 in numbers or (numbers and self.is_homogeneous):
            return self.jump(u)
        return self.jump(u) - self.data


def over_facets(
    discrete: Discretization,
    integrand: Callable[[Facet], Expr],
    degree: int,
    sides: np.ndarray | None = None,
) -> ufl.Form:
    """Integrate over the interior facets and Γ_D, or over some `sides` of Γ_D alone."""
    n = ufl.FacetNormal(discrete.mesh)
    boundary = discrete.boundary

    def on_boundary(u_D: Expr) -> Expr:
        return integrand(
            Facet(
                _trace,
                u_D,
                _trace,
                _trace,
                n,
                is_interior=False,
                is_homogeneous=boundary.is_homogeneous,
            )
        )

    outside = boundary.integral(on_boundary, degree, sides)
    if sides is not None:
        return outside
    zero = ufl.zero(*discrete.shape)
    inside = integrand(
        Facet(_jump, zero, ufl.avg, _larger, n("+"), is_interior=True, is_homogeneous=True)
    )
    return inside * ufl.dS(discrete.mesh, degree=degree) + outside


def facet_length(discrete: Discretization, facet: Facet) -> Expr:
    """Return h_F."""
    inside, outside = discrete.facet_lengths
    return inside if facet.is_interior else outside


def broken_gradient(discrete: Discretization, u: Expr, T: Expr) -> ufl.Form:
    """Return (∇_h u, T)."""
    return ufl.inner(ufl.grad(u), T) * discrete.operator_dx


def lifting(discrete: Discretization, u: Expr, T: Expr) -> ufl.Form:
    """Return (R u, T) = ⟨[[u ⊗ n]], {T}⟩."""

    def integrand(F: Facet) -> Expr:
        return ufl.inner(F.misfit(u), ufl.dot(F.mean(T), F.normal))

    return over_facets(discrete, integrand, discrete.operator_degree)


def penalty(
    discrete: Discretization,
    u: Expr,
    z: Expr,
    flux: Callable[[Expr, Facet], Expr],
    sides: np.ndarray | None = None,
) -> ufl.Form:
    """Return J(u; z) = ⟨flux([[u]] / h_F), [[z]]⟩, where the paper's flux is α S_β.

    Since |[[u ⊗ n]]| = |[[u]]|, the normals drop out.
    """

    def integrand(F: Facet) -> Expr:
        return ufl.inner(flux(F.misfit(u) / facet_length(discrete, F), F), F.jump(z))

    return over_facets(discrete, integrand, discrete.operator_degree, sides)


def jump_modular(discrete: Discretization, u: Expr, p: Scalar, offset: Expr) -> ufl.Form:
    """Return m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F), for the offset δ + β."""

    def integrand(F: Facet) -> Expr:
        h = facet_length(discrete, F)
        return h * n_function(F.misfit(u) / h, p, F.larger(offset))

    return over_facets(discrete, integrand, discrete.quadrature_degree + _KINK)


def _trace(value: Expr) -> Expr:
    return value


def _jump(value: Expr) -> Expr:
    return value("+") - value("-")


def _larger(value: Expr) -> Expr:
    return at_least(value("+"), value("-"))
