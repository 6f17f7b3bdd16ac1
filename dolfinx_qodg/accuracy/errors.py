"""The paper's measure of the error."""

import math
from dataclasses import dataclass

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..laws.constitutive import InversePowerLaw, Scalar, conjugate, natural
from ..meshes.geometry import check_domain
from ..operators.penalty import default_alpha, jump_modular
from ..problems.problem import MixedProblem, Problem
from ..spaces.setting import Setting


@dataclass(frozen=True)
class Errors:
    """The parts of the error, each the same on all ranks.

    Attributes:
        natural: ‖F(g) - F(∇u)‖₂, with ∇_h u_h for g in a mixed problem.
        jumps: (α m(u_h))^(1/2), with the default α if the problem's is 0.
        flux: ‖F*(σ_h / c) - F*(σ / c)‖₂ in a mixed problem, where c is the size of the law, and
            0 in a primal one.
    """

    natural: float
    jumps: float
    flux: float

    @property
    def total(self) -> float:
        """The sum of the three."""
        return self.natural + self.jumps + self.flux


def errors(problem: Problem, gradient: Expr, flux: Expr | None = None) -> Errors:
    """Measure the error of a problem's current solution. Collective.

    Args:
        problem: A primal or mixed problem.
        gradient: The exact ∇u, in UFL.
        flux: The exact σ, for a mixed problem. With `InversePowerLaw` it may be left out, and is
            then the one with D(σ) = ∇u.
    """
    setting, law = problem._system.setting, problem._law
    for name, exact in ("gradient", gradient), ("flux", gradient if flux is None else flux):
        if getattr(exact, "ufl_shape", None) != problem.gradient.ufl_shape:
            raise ValueError(
                f"The exact {name} must be a UFL expression of shape "
                f"{problem.gradient.ufl_shape}, such as ufl.grad(u_exact)."
            )
        check_domain(setting.mesh, exact, f"The exact {name}")
    p, delta, offset = fem.Constant(setting.mesh, [law.p, law.delta, law.delta + problem.shift])
    discrete, flux_error = problem.gradient, 0.0
    if isinstance(problem, MixedProblem):
        if flux is None:
            if not isinstance(law, InversePowerLaw):
                raise ValueError("A mixed problem with its own law needs errors(..., flux=exact).")
            flux = law.flux(gradient)
        discrete = ufl.grad(problem.u)
        size = problem._system.local_size()
        flux_error = natural_distance(
            setting, problem.flux / size, flux / size, *conjugate(p, delta)
        )
    modular = jump_modular(setting, problem._system.unknowns.broken, p, offset)
    weight = problem._alpha or default_alpha(setting.degree)
    result = Errors(
        natural=natural_distance(setting, discrete, gradient, p, delta),
        jumps=math.sqrt(weight * setting.compiler.integral(modular)),
        flux=flux_error,
    )
    if not math.isfinite(result.total):
        raise ValueError("The error is NaN or infinite: check the exact solution.")
    return result


def natural_distance(setting: Setting, A: Expr, B: Expr, p: Scalar, delta: Scalar) -> float:
    """Return ‖F(A) - F(B)‖₂."""
    difference = natural(A, p, delta) - natural(B, p, delta)
    square = ufl.inner(difference, difference)
    form = setting.quadrature.integral(square, setting.quadrature_degree + 2)
    return math.sqrt(setting.compiler.integral(form))
