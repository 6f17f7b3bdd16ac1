"""What must hold for -div(nu grad u) + b . grad u + u_t = f on any mesh."""

from typing import NamedTuple

import numpy as np
import ufl
from coarse_domains import Domain, Shape
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl.core.expr import Expr

import dolfinx_qodg as qodg

WAYS = "gradient", "flux", "drift"
SCHEMES = "ldg", "ldg", "iidg", "sip", "cr", "mixed"


class Transport(NamedTuple):
    """A problem. The wind has the speed 1 / second, in units of the metre.

    Attributes:
        peclet: That of a cell.
        step: The length of a step in seconds, or inf for a steady problem.
        heading: The direction of the wind. In a ring it goes round, and in a strip along.
    """

    shape: Shape
    k: int
    scheme: str
    way: str
    peclet: float
    step: float
    heading: float
    second: float


class _Posed:
    """The coefficients of a problem on its mesh."""

    def __init__(self, case: Transport, seed: int) -> None:
        self.case = case
        self.domain = domain = Domain(case.shape, seed)
        shape = case.shape
        self.V = fem.functionspace(domain.mesh, ("DG", case.k))
        self.n = ufl.FacetNormal(domain.mesh)
        self.layer = 1 / (case.peclet * shape.cells)  # In metres.
        self.nu = domain.constant(self.layer * shape.metre**2 / case.second)
        self.rate = domain.constant(1 / (case.step * case.second))
        self.direction = np.array([np.cos(case.heading), np.sin(case.heading), 0.3][: shape.dim])
        natural = domain.axes.T * domain.constant(self.direction)
        if shape.kind == "ring":
            natural = ufl.perp(domain.x)
        self.b = domain.constant(shape.metre / case.second) * natural

    def problem(self, u: fem.Function, source: Expr, data: Expr) -> qodg.PrimalProblem:
        """Pose it with the data on the whole boundary. The source may hold u."""
        case, b, nu = self.case, self.b, self.nu
        v = ufl.TestFunction(self.V)
        convection = {
            "gradient": -ufl.dot(b, ufl.grad(u)) * v,
            "flux": u * ufl.dot(b, ufl.grad(v)),
            "drift": 0,
        }
        L = (source * v + convection[case.way]) * ufl.dx(degree=2 * case.k + 4)
        given = {"u": u, "dirichlet": qodg.Dirichlet(data, self.domain.boundary())}
        if case.scheme == "mixed":
            return qodg.MixedProblem(self.V, qodg.InverseLaw(lambda s: s / nu, 2), L, **given)
        drift = b * u if case.way == "drift" else ufl.zero(case.shape.dim)
        law = qodg.Law(lambda A: nu * A - drift, 2)
        return qodg.PrimalProblem(self.V, law, L, scheme=case.scheme, **given)

    def source_of(self, exact: Expr) -> Expr:
        """Return the steady one of a solution."""
        return ufl.dot(self.b, ufl.grad(exact)) - self.nu * ufl.div(ufl.grad(exact))


def profile_kept(case: Transport, seed: int) -> float:
    """Return the error of a linear profile, which in time swells until a kink and then stays."""
    posed = _Posed(case, seed)
    domain = posed.domain
    x = domain.x
    profile = 2 + x[1] + domain.constant(case.shape.kind != "strip") * x[0]
    if case.shape.kind == "ring" and (case.k == 1 or case.scheme == "cr"):
        profile = 2 + domain.constant(0) * x[0]  # These spaces hold no other.
    u = fem.Function(posed.V)
    if case.step == np.inf:
        posed.problem(u, posed.source_of(profile), profile).solve()
        return domain.norm(u - profile)
    clock = qodg.Clock(u)
    step = case.step * case.second
    kink = domain.constant(2.5 * step)
    exact = (1 + ufl.min_value(clock.time, kink) / kink) * profile
    growth = ufl.conditional(clock.time < kink, profile / kink, 0)
    u.interpolate(fem.Expression(profile, posed.V.element.interpolation_points))
    problem = posed.problem(u, posed.source_of(exact) + growth - clock.rate(u), exact)
    return max(domain.norm(u - exact) for _ in clock.run(problem, 5 * step, step=step))


def budget_gap(case: Transport, seed: int) -> float:
    """Return by what share the fluxes through the boundary miss the sources."""
    posed = _Posed(case, seed)
    domain = posed.domain
    u = fem.Function(posed.V)
    data = 1 + domain.x[1] ** 2
    gain = (1 + posed.rate * domain.constant(case.second)) / domain.constant(case.second)
    source = gain * (3 + domain.x[1]) - posed.rate * u
    problem = posed.problem(u, source, data)
    problem.solve()
    facets = domain.boundary()
    diffused = problem.boundary_flux(facets[::2]) + problem.boundary_flux(facets[1::2])
    carried = ufl.dot(posed.b, posed.n) * data * ufl.ds(degree=2 * case.k + 4)
    leaving = (case.way == "gradient") * domain.integral(carried) - diffused
    size = domain.integral((3 * gain + abs(source)) * ufl.dx) + abs(diffused)
    return abs(leaving - domain.integral(source * ufl.dx)) / size


def error_ratio(case: Transport, seed: int) -> float:
    """Return the error over that of upwind SIPG, for a solution with a layer where wind leaves."""
    posed = _Posed(case, seed)
    domain = posed.domain
    x = domain.x
    smooth = ufl.sin(2 * np.pi * x[0] + 1) * ufl.cos(2 * x[1]) + x[1]
    exact = smooth
    if case.shape.kind != "ring":  # This solves the steady equation without a source.
        across = posed.direction[1]
        depth = x[1] - domain.constant(across > 0)
        exact += ufl.exp(domain.constant(across / posed.layer) * depth)
    source = posed.source_of(smooth) + posed.rate * exact
    u = fem.Function(posed.V)
    posed.problem(u, source - posed.rate * u, exact).solve()
    return domain.norm(u - exact) / domain.norm(_upwind_sipg(posed, source, exact) - exact)


def _upwind_sipg(posed: _Posed, source: Expr, data: Expr) -> fem.Function:
    """Solve by the textbook, in plain DOLFINx."""
    case, domain, n, nu, b = posed.case, posed.domain, posed.n, posed.nu, posed.b
    u, v = ufl.TrialFunction(posed.V), ufl.TestFunction(posed.V)
    dx, ds, dS = (m(domain.mesh, degree=2 * case.k + 4) for m in (ufl.dx, ufl.ds, ufl.dS))
    penalty = nu * domain.constant(10 * case.k**2 * case.shape.cells / case.shape.metre)
    inflow = (abs(ufl.dot(b, n)) - ufl.dot(b, n)) / 2

    def flux(w: Expr) -> Expr:
        return nu * ufl.dot(ufl.grad(w), n)

    def mean_flux(w: Expr) -> Expr:
        return nu * ufl.dot(ufl.avg(ufl.grad(w)), n("+"))

    a = nu * ufl.dot(ufl.grad(u), ufl.grad(v)) + (ufl.dot(b, ufl.grad(u)) + posed.rate * u) * v
    du, dv = ufl.jump(u), ufl.jump(v)
    inside = penalty * du * dv - mean_flux(u) * dv - du * mean_flux(v)
    inside += du * (inflow("+") * v("+") - inflow("-") * v("-"))
    weak = (penalty + inflow) * v - flux(v)
    return LinearProblem(
        a * dx + inside * dS + (u * weak - flux(u) * v) * ds,
        source * v * dx + data * weak * ds,
        petsc_options_prefix="textbook_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "redundant",
            "redundant_pc_factor_zeropivot": 0,
        },
    ).solve()
