"""Nearly incompressible elasticity."""

import pytest
import ufl
from dolfinx import fem
from helpers import at, boundary, ds_on, rectangle, shuffled_mesh, space, wall

import dolfinx_qodg as qodg

PRIMAL = ["ldg", "iidg", "sip", "cr"]


def hooke(mu, lam):
    return qodg.Law(lambda A: 2 * mu * ufl.sym(A) + lam * ufl.tr(A) * ufl.Identity(2), 2)


@pytest.mark.parametrize(("scheme", "k"), [("ldg", 1), ("cr", 1), ("ldg", 2), ("sip", 2)])
@pytest.mark.sampled
def test_a_cantilever_of_rubber(scheme, k):
    msh, nu = rectangle(1, 0.1, 80, 8), 0.4999
    V, mu = space(msh, k, (2,), scheme), 210e9 / (2 + 2 * nu)
    L = -1e6 * ufl.TestFunction(V)[1] * ds_on(msh, wall(msh, 0, 1))
    law, fixed = hooke(mu, 2 * mu * nu / (1 - 2 * nu)), qodg.Dirichlet([0, 0], wall(msh, 0, 0))
    u = qodg.PrimalProblem(V, law, L, scheme=scheme, dirichlet=fixed).solve()
    assert at(u, 1, 0.05)[1] == pytest.approx(-1.42e-3, rel=0.03)


@pytest.mark.parametrize(("k", "is_clamped"), [(1, True), (2, False)])
@pytest.mark.parametrize("scheme", PRIMAL)
@pytest.mark.sampled
def test_error_and_estimate_are_flat_in_lambda(scheme, k, is_clamped):
    msh = shuffled_mesh(2, 12)
    V, x, lam = space(msh, k, (2,), scheme), ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0)
    stream = (ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])) ** 2
    stream = stream if is_clamped else ufl.sin(2 * x[0]) * ufl.exp(x[1])
    exact = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    L = 2 * ufl.inner(ufl.sym(ufl.grad(exact)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    data = None if is_clamped else qodg.Dirichlet(exact, boundary(msh))
    problem, errors = qodg.PrimalProblem(V, hooke(1, lam), L, scheme=scheme, dirichlet=data), []
    for lam.value in 1, 1e2, 1e4, 1e6:
        problem.solve()
        errors.append(qodg.errors(problem, ufl.grad(exact)))
        assert 1 / 4 < qodg.estimate(problem).total / errors[-1].total < 4
    assert errors[-1].natural < 2.5 * errors[0].natural
    assert errors[-1].total < 1.01 * errors[-2].total
