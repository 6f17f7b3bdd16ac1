"""The paper's measure of the error."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.mpi.sharing import new_function
from ..forms.statements import jump_modular
from ..laws.constitutive import InverseLaw, InversePowerLaw, Scalar, conjugate, natural
from ..meshes.geometry import check_domain
from ..spaces.discretization import Discretization
from ..system.flow import FlowSystem
from ..system.system import System
from .indicators import jump_shares


class Solved(Protocol):
    """A problem, as the measures of accuracy see it."""

    system: System
    is_solved: bool

    def as_solved(self) -> AbstractContextManager[None]:
        """Give all coefficients their values of the last solve, for a while."""


@dataclass(frozen=True)
class Errors:
    """The parts of the error, each the same on all ranks.

    Attributes:
        natural: ‖F(g) - F(∇u)‖₂, with ∇_h u_h for g in a mixed problem.
        jumps: (α m(u_h))^(1/2), with the default α if the problem's is 0.
        flux: ‖F*(σ_h / c) - F*(σ / c)‖₂ in a mixed problem, where c is the size of the law, and
            0 in a primal one.
        pressure: ‖π_h - π‖₂ in a flow whose exact π was given, and else 0. It has other units.
    """

    natural: float
    jumps: float
    flux: float
    pressure: float = 0.0

    @property
    def total(self) -> float:
        """The sum of the first three."""
        return self.natural + self.jumps + self.flux


def errors(
    problem: Solved, gradient: Expr, flux: Expr | None = None, *, pressure: Expr | None = None
) -> Errors:
    """Measure the :ref:`errors <method:Errors>` of a problem's current solution. Collective.

    Args:
        problem: Any problem. In a flow the symmetric parts of the gradients count.
        gradient: The exact ∇u, in UFL.
        flux: The exact σ, which a mixed problem with its own law needs. With `InversePowerLaw` it
            may be left out, and is then the one with D(σ) = ∇u.
        pressure: The exact π of a flow. Where nothing fixes its mean, that does not count.

    Returns:
        Their record, an `Errors`.
    """
    system = problem.system
    discrete = system.discrete
    law = system.law
    g = system.terms.stress.gradient.value
    for name, exact in ("gradient", gradient), ("flux", gradient if flux is None else flux):
        if getattr(exact, "ufl_shape", None) != g.ufl_shape:
            wanted = f"a UFL expression of shape {g.ufl_shape}, such as ufl.grad(u_exact)"
            raise ValueError(f"The exact {name} must be {wanted}.")
        check_domain(discrete.mesh, exact, f"The exact {name}")
    if isinstance(system, FlowSystem):
        return _finite(_of_flow(system, gradient, pressure))
    if pressure is not None:
        raise ValueError("Only a StokesProblem has a pressure: leave it out.")
    p, delta, offset = fem.Constant(
        discrete.mesh, [law.p, law.delta, law.delta + system.relaxation.shift]
    )
    flux_error = 0.0
    if isinstance(law, InverseLaw):
        if flux is None:
            if not isinstance(law, InversePowerLaw):
                raise ValueError("A mixed problem with its own law needs errors(..., flux=exact).")
            flux = law.flux(gradient)
        g = ufl.grad(system.unknowns.broken)
        ours, exact = _over_size(system, system.terms.stress.scheme.flux(), flux)
        flux_error = natural_distance(discrete, ours, exact, *conjugate(p, delta))
    modular = discrete.compiler.integral(jump_modular(discrete, system.unknowns.broken, p, offset))
    jumps = math.sqrt((system.alpha or system.default_alpha) * modular)
    return _finite(Errors(natural_distance(discrete, g, gradient, p, delta), jumps, flux_error))


def _of_flow(system: FlowSystem, gradient: Expr, pressure: Expr | None) -> Errors:
    """Return those of a flow, whose jumps have each cell's strain rate as their shift."""
    discrete = system.discrete
    g = system.terms.stress.gradient
    p, delta = fem.Constant(discrete.mesh, [system.law.p, system.law.delta])
    shares = jump_shares(system, g.cell_norms(system.relaxation.traits))
    return Errors(
        natural=natural_distance(discrete, ufl.sym(g.value), ufl.sym(gradient), p, delta),
        jumps=math.sqrt(discrete.comm.allreduce(shares.sum())),
        flux=0.0,
        pressure=0.0 if pressure is None else _pressure_distance(system, pressure),
    )


def _pressure_distance(system: FlowSystem, exact: Expr) -> float:
    discrete = system.discrete
    if not (isinstance(exact, Expr | float | int) and ufl.as_ufl(exact).ufl_shape == ()):
        raise ValueError("The exact pressure must be a scalar UFL expression.")
    difference = system.pressure.value - exact
    check_domain(discrete.mesh, difference, "The exact pressure")
    means = new_function(discrete.constants)
    for form in _integrals(discrete, difference * ufl.TestFunction(discrete.constants)):
        fem.assemble_vector(means.x.array, discrete.compiler.form(form))
    owned = means.x.array[: discrete.num_cells]
    owned[:] = system.enclosures.densities(owned)
    forms = _integrals(discrete, (difference - means) ** 2)
    return math.sqrt(sum(map(discrete.compiler.integral, forms)))


def _finite(result: Errors) -> Errors:
    if not math.isfinite(result.total + result.pressure):
        raise ValueError("The error is NaN or infinite: check the exact solution.")
    return result


def _over_size(system: System, *fluxes: Expr) -> tuple[Expr, ...]:
    """Divide each row of some fluxes by the size of the law."""
    discrete = system.discrete
    sizes = system.measured.local_sizes() / system.relaxation.numbers.viscosity
    c = new_function(discrete.space(0, True, discrete.shape))
    c.x.array[: sizes.size] = sizes.ravel()
    if not discrete.shape:
        return tuple(flux / c for flux in fluxes)
    return tuple(ufl.as_tensor([flux[a, :] / c[a] for a in range(len(c))]) for flux in fluxes)


def natural_distance(discrete: Discretization, A: Expr, B: Expr, p: Scalar, delta: Scalar) -> float:
    """Return ‖F(A) - F(B)‖₂."""
    difference = natural(A, p, delta) - natural(B, p, delta)
    forms = _integrals(discrete, ufl.inner(difference, difference))
    return math.sqrt(sum(map(discrete.compiler.integral, forms)))


def _integrals(discrete: Discretization, integrand: Expr) -> list[ufl.Form]:
    return discrete.quadrature.integrals(integrand, discrete.quadrature_degree + 2)
