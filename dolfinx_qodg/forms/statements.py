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
        jump: [[z]], which on Γ_D is z in the directions that are fixed.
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
    discrete: Discretization, integrand: Callable[[Facet], Expr], degree: int
) -> ufl.Form:
    """Integrate over the interior facets and Γ_D."""
    return over_interior(discrete, integrand, degree) + over_boundary(discrete, integrand, degree)


def over_jumps(
    discrete: Discretization, integrand: Callable[[Facet], Expr], degree: int
) -> ufl.Form:
    """Do the same for a function of the jump, with each facet's measure that of the flat one.

    On a curved wall the rule has the degree 2k - 1, and so sees the moments that count there.
    """
    _, flat = discrete.facet_areas

    def weighted(F: Facet) -> Expr:
        return F.mean(flat) * integrand(F) if discrete.is_curved else integrand(F)

    if not discrete.is_curved or (walls := discrete.walls) is None:
        return over_facets(discrete, weighted, degree)
    is_round = np.zeros_like(discrete.boundary.walls)
    is_round[walls.cells, walls.facets] = walls.is_round
    return (
        over_interior(discrete, weighted, degree)
        + over_boundary(discrete, weighted, degree, ~is_round)
        + over_boundary(discrete, weighted, 2 * discrete.degree - 1, is_round)
    )


def over_interior(
    discrete: Discretization, integrand: Callable[[Facet], Expr], degree: int
) -> ufl.Form:
    """Integrate over the interior facets."""
    n = ufl.FacetNormal(discrete.mesh)
    zero = ufl.zero(*discrete.shape)
    facet = Facet(_jump, zero, ufl.avg, _larger, n("+"), is_interior=True, is_homogeneous=True)
    return integrand(facet) * ufl.dS(discrete.mesh, degree=degree)


def over_boundary(
    discrete: Discretization,
    integrand: Callable[[Facet], Expr],
    degree: int,
    sides: np.ndarray | None = None,
) -> ufl.Form:
    """Integrate over Γ_D, or over some sides of it."""
    n = ufl.FacetNormal(discrete.mesh)
    is_homogeneous = discrete.boundary.is_homogeneous

    def with_data(u_D: Expr, projector: Expr | None) -> Expr:
        jump = _trace if projector is None else lambda z: projector * z
        return integrand(
            Facet(jump, u_D, _trace, _trace, n, is_interior=False, is_homogeneous=is_homogeneous)
        )

    return discrete.boundary.integral(with_data, degree, sides)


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
) -> ufl.Form:
    """Return J(u; z) = ⟨flux([[u]] / h_F), [[z]]⟩, where the paper's flux is α S_β.

    Since |[[u ⊗ n]]| = |[[u]]|, the normals drop out.
    """

    def integrand(F: Facet) -> Expr:
        return ufl.inner(flux(F.misfit(u) / facet_length(discrete, F), F), F.jump(z))

    return over_jumps(discrete, integrand, discrete.operator_degree)


def jump_modular(discrete: Discretization, u: Expr, p: Scalar, offset: Expr) -> ufl.Form:
    """Return m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F), for the offset δ + β."""

    def integrand(F: Facet) -> Expr:
        h = facet_length(discrete, F)
        return h * n_function(F.misfit(u) / h, p, F.larger(offset))

    return over_jumps(discrete, integrand, discrete.quadrature_degree + _KINK)


def _trace(value: Expr) -> Expr:
    return value


def _jump(value: Expr) -> Expr:
    return value("+") - value("-")


def _larger(value: Expr) -> Expr:
    return at_least(value("+"), value("-"))
