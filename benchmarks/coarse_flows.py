"""What must hold for the equations of Navier and Stokes on any mesh."""

from typing import NamedTuple

import numpy as np
import ufl
from coarse_domains import Domain, Shape
from dolfinx import fem
from ufl.core.expr import Expr

import dolfinx_qodg as qodg

SCHEMES = "ldg", "ldg", "cr"


class Flow(NamedTuple):
    """A flow, whose speed is about one metre in a second.

    Attributes:
        reynolds: That of a cell.
        step: The length of a step, in seconds.
        slips: Whether the walls do.
    """

    shape: Shape
    k: int
    scheme: str
    reynolds: float
    step: float
    slips: bool
    second: float
    density: float


class _Posed:
    """The coefficients of a flow on its mesh."""

    def __init__(self, case: Flow, seed: int) -> None:
        self.case = case
        self.domain = domain = Domain(case.shape, seed)
        shape = case.shape
        self.u = fem.Function(fem.functionspace(domain.mesh, ("DG", case.k, (shape.dim,))))
        self.clock = qodg.Clock(self.u)
        self.speed = domain.constant(shape.metre / case.second)
        self.rho = domain.constant(case.density)
        nu = shape.metre**2 / (case.second * case.reynolds * shape.cells)
        self.mu = domain.constant(case.density * nu)
        self.step = case.step * case.second

    def weight(self, is_uniform: bool) -> Expr:
        """Return one that is a gradient, with a head of about the dynamic pressure."""
        domain = self.domain
        size = domain.constant(self.case.shape.metre / self.case.second**2)
        return -size * (1 + domain.constant(not is_uniform) * domain.x[1] ** 2) * domain.axes[1, :]

    def acceleration(self) -> Expr:
        """Return that of the fluid."""
        return self.clock.rate(self.u) + ufl.grad(self.u) * self.u

    def problem(self, force: Expr, conditions: list) -> qodg.StokesProblem:
        """Pose it for a force on each unit of mass."""
        V = self.u.function_space
        L = self.rho * ufl.dot(force, ufl.TestFunction(V)) * ufl.dx
        law = qodg.Law(lambda D: 2 * self.mu * D, 2)
        given = {"u": self.u, "dirichlet": conditions, "scheme": self.case.scheme}
        return qodg.StokesProblem(V, law, L, **given)

    def walls(self, facets: np.ndarray, velocity: Expr) -> qodg.Slip | qodg.Dirichlet:
        """Return the condition of walls that a velocity is tangent to."""
        return qodg.Slip(facets) if self.case.slips else qodg.Dirichlet(velocity, facets)

    def error_in_run(self, problem: qodg.StokesProblem, exact: Expr) -> float:
        """Return the largest of five steps, against the speed."""
        steps = self.clock.run(problem, 5 * self.step, step=self.step)
        return max(self.domain.norm((self.u - exact) / self.speed) for _ in steps)


def rest_kept(case: Flow, seed: int) -> float:
    """Return the speed of a fluid at rest under its weight, in a box with an open top."""
    posed = _Posed(case, seed)
    domain = posed.domain
    walls = domain.boundary()
    if case.shape.kind != "ring":
        walls = np.setdiff1d(walls, domain.side(1, 1))
    rest = domain.constant(np.zeros(case.shape.dim))
    force = posed.weight(is_uniform=case.shape.kind == "ring") - posed.acceleration()
    return posed.error_in_run(posed.problem(force, [posed.walls(walls, rest)]), rest)


def motion_kept(case: Flow, seed: int) -> float:
    """Return the error of a rigid spin, a shear, or a plug that starts at once and has a kink."""
    case = case._replace(shape=case.shape._replace(ramp=0.0))
    posed = _Posed(case, seed)
    domain, u, kind = posed.domain, posed.u, case.shape.kind
    if kind == "box":
        kink = domain.constant(2.5 * posed.step)
        exact = posed.speed * (1 + ufl.min_value(posed.clock.time, kink) / kink) * domain.axes[0, :]
        inlet = domain.side(0, 0)
        walls = np.setdiff1d(domain.boundary(), np.union1d(inlet, domain.side(0, 1)))
        conditions = [qodg.Dirichlet(exact, inlet), posed.walls(walls, exact)]
        return posed.error_in_run(posed.problem(-posed.acceleration(), conditions), exact)
    if kind == "ring":
        if case.k == 1 or case.scheme == "cr":
            return 0.0  # These spaces hold no spin.
        exact = posed.speed * ufl.perp(domain.x)
    else:
        exact = (
            posed.speed * (1 + domain.constant(not case.slips) * domain.x[1]) * domain.axes[0, :]
        )
    u.interpolate(fem.Expression(exact, u.function_space.element.interpolation_points))
    force = ufl.grad(exact) * exact - posed.acceleration()
    return posed.error_in_run(posed.problem(force, [posed.walls(domain.boundary(), exact)]), exact)


def _stirred(case: Flow, seed: int) -> tuple[_Posed, qodg.StokesProblem, Expr]:
    """Return a flow after a step from rest, and the force on it, whose wind is given."""
    posed = _Posed(case._replace(slips=False), seed)
    domain = posed.domain
    x = domain.x
    gain = domain.constant(1 / case.second + 1 / posed.step)
    swirl = x[1] * domain.axes[0, :] + ufl.sin(2 * np.pi * x[0]) * domain.axes[1, :]
    force = gain * posed.speed * swirl - posed.u / domain.constant(posed.step)
    walls = qodg.Slip(domain.boundary()) if case.slips else qodg.Dirichlet(0, domain.boundary())
    problem = posed.problem(force, [walls])
    problem.solve()
    return posed, problem, force


def force_gap(case: Flow, seed: int) -> float:
    """Return by what share the walls' forces miss the load."""
    posed, problem, force = _stirred(case, seed)
    domain = posed.domain
    facets = domain.boundary()
    of_walls = problem.boundary_flux(facets[::2]) + problem.boundary_flux(facets[1::2])
    degree = 2 * case.k + (10 if case.shape.kind == "ring" else 2)  # That of the load.
    dx = ufl.dx(degree=degree)
    load = [domain.integral(posed.rho * part * dx) for part in force]
    size = domain.integral(posed.rho * posed.speed * (1 + abs(domain.x[1])) * dx) / posed.step
    return float(np.abs(of_walls + load).max() / size)


def uniform_kept(case: Flow, seed: int) -> float:
    """Return the change of a uniform concentration that a flow carries across a cell or so."""
    posed, flow, _ = _stirred(case, seed)
    domain = posed.domain
    c = fem.Function(fem.functionspace(domain.mesh, ("DG", 1)))
    w = ufl.TestFunction(c.function_space)
    turnover = domain.constant(domain.norm(flow.velocity) / case.shape.metre)
    wind = flow.velocity
    L = (turnover * (1 - c) * w + c * ufl.dot(wind, ufl.grad(w))) * ufl.dx
    L -= c * ufl.dot(wind, ufl.FacetNormal(domain.mesh)) * w * ufl.ds
    nu = turnover * domain.constant(case.shape.metre**2 / case.reynolds)
    law = qodg.Law(lambda A: nu * A, 2)
    qodg.PrimalProblem(c.function_space, law, L, u=c, dirichlet=[]).solve()
    return domain.norm(c - 1)
