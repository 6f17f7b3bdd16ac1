"""The schemes on discs and balls, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    SCHEMES,
    assert_same,
    assert_same_field,
    boundary,
    integral,
    pose,
    space,
    unit_load,
)
from shapes import annulus, ball, circle, hooke, rate

import dolfinx_qodg as qodg


def manufactured(msh, scheme, k, p=3.0):
    """A problem whose exact solution is given on the true sphere only, and its gradient."""
    x = ufl.SpatialCoordinate(msh)
    exact = (1 - ufl.dot(x, x)) * ufl.exp(x[0] / 2) + 3 * x[1]
    law = qodg.PowerLaw(p, 0.0)
    V = space(msh, k, scheme=scheme)
    L = -ufl.div(law(ufl.grad(exact))) * ufl.TestFunction(V) * ufl.dx
    data = qodg.Dirichlet(lambda x: 3 * x[1] / np.linalg.norm(x, axis=0), boundary(msh))
    return pose(V, scheme, p, 0.0, L, dirichlet=data), ufl.grad(exact)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("scheme", "k", "degree"),
    [("ldg", 3, 3), *((scheme, 2, 2) for scheme in SCHEMES), ("cr", 1, 2), ("cr", 3, 3)],
)
def test_the_rate_on_a_disc_is_k(scheme, k, degree):
    errors = []
    for levels in 2, 3:
        problem, gradient = manufactured(ball(2, degree, levels), scheme, k)
        problem.solve()
        errors.append(qodg.errors(problem, gradient).total)
    assert rate(errors) > k - 0.15
    assert 1 / 3 < qodg.estimate(problem).total / errors[-1] < 3
    flux = problem.boundary_flux(boundary(problem.u.function_space.mesh))
    source = ufl.div(qodg.PowerLaw(3.0, 0.0)(gradient))
    assert_same(flux, integral(source * ufl.dx(degree=2 * k + 2)), 1e-7)


def test_the_rate_on_a_ball_is_k():
    errors = []
    for levels in 2, 3:
        problem, gradient = manufactured(ball(3, 2, levels), "ldg", 2, p=2.0)
        problem.solve()
        errors.append(qodg.errors(problem, gradient).total)
    assert rate(errors) > 1.8


@pytest.mark.parametrize(("dim", "k"), [(2, 2), (3, 2)])
def test_a_linear_field_is_reproduced(dim, k):
    msh = ball(dim, k, 3 - dim)
    V = space(msh, k, (dim,))
    A = np.arange(dim * dim).reshape(dim, dim) / 10
    exact = ufl.as_matrix(A) * ufl.SpatialCoordinate(msh)
    problem = qodg.PrimalProblem(
        V, qodg.Law(hooke(), 2), [], dirichlet=qodg.Dirichlet(exact, boundary(msh))
    )
    assert_same_field(problem.solve(), exact, 1e-7)
    assert_same_field(problem.gradient, ufl.as_matrix(A) + 0 * problem.gradient, 1e-7, ufl.dx(msh))


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", ["ldg", "iidg", "sip", "cr"])
def test_a_rubber_tube_under_pressure_does_not_lock(scheme):
    """Lamé's solution in SI units, with nothing to hold the tube."""
    errors = []
    for ratio in 1.0, 1e5:
        msh = annulus(levels=1, radii=(0.01, 0.02))
        V = space(msh, 2, (2,))
        mu, pressure, x = 1e6, 1e4, ufl.SpatialCoordinate(msh)
        lam = fem.Constant(msh, ratio * mu)
        inside = ufl.conditional(ufl.dot(x, x) < 0.015**2, 1.0, 0.0)
        L = -pressure * inside * ufl.dot(ufl.FacetNormal(msh), ufl.TestFunction(V)) * ufl.ds
        u = qodg.PrimalProblem(
            V, qodg.Law(hooke(lam, mu), 2), L, scheme=scheme, dirichlet=[]
        ).solve()
        exact = pressure / 6 * (1 / (lam + mu) + 0.02**2 / (mu * ufl.dot(x, x))) * x
        error, size = (integral(e**2 * ufl.dx(degree=6)) for e in (u - exact, exact))
        errors.append(np.sqrt(error / size))
    assert max(errors) < 2e-3


def test_data_and_loads_see_the_curved_normal_and_a_point_beyond_the_chord():
    msh = annulus(3, 1)
    V = space(msh, 3, (2,))
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    data = [qodg.Dirichlet(-n, circle(msh, 1)), qodg.Dirichlet(2 * n, circle(msh, 2))]
    assert_same_field(qodg.PrimalProblem(V, qodg.PowerLaw(2), [], dirichlet=data).solve(), x, 1e-3)

    V = space(ball(2, 3), 3)
    point = 0.99 * np.array([np.cos(0.26), np.sin(0.26)])
    smoother = qodg.Smoother(V, dirichlet=[])
    z = fem.Function(V)
    z.interpolate(lambda x: x[0] + 2 * x[1])
    assert_same(smoother.assemble(qodg.PointLoad(point)).dot(z.x.petsc_vec), point @ [1, 2])


def test_the_adaptive_loop_tends_to_the_round_domain():
    def torsion(msh):
        V = space(msh, 2)
        return qodg.PrimalProblem(V, qodg.PowerLaw(3), unit_load(V))

    problem = qodg.solve_adaptive(torsion, ball(2, 2, 0), tolerance=1e-3, progress=False)
    assert_same(integral(problem.u * ufl.dx), np.sqrt(2) * np.pi / 7, 2e-5)
