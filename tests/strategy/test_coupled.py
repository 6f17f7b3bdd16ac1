"""Components that drive each other, in SI units."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import at, largest, owned, rectangle, space, unknown_in, wall

import dolfinx_qodg as qodg


def ends(msh, length, left, right):
    return [qodg.Dirichlet(left, wall(msh, 0, 0)), qodg.Dirichlet(right, wall(msh, 0, length))]


def test_a_reaction_keeps_its_concentrations_positive():
    u, v = unknown_in(V := space(rectangle(1e-3, 1e-3, 12, 12), 2, (3,)))
    law = qodg.Law(lambda A: ufl.diag(ufl.as_vector([1e-9, 2e-9, 1e-10])) * A, 2)
    L = 0.01 * u[0] * u[1] * (v[2] - v[0] - v[1]) * ufl.dx
    data = ends(V.mesh, 1e-3, [1, 0, 0], [0, 1, 0])
    qodg.PrimalProblem(V, law, L, u=u, dirichlet=data).solve()
    assert at(u, 5e-4, 5e-4) == pytest.approx([0.3462, 0.4231, 1.538], rel=1e-3)  # Conforming P2.


def test_joule_heating_against_kohlrauschs_relation():
    u, v = unknown_in(V := space(rectangle(1e-2, 2e-3, 10, 2), 1, (2,)), [0, 300])
    sigma, right = 6e7 / (1 + 0.004 * (u[1] - 300)), fem.Constant(V.mesh, [0.0, 300.0])
    law = qodg.Law(lambda A: ufl.diag(ufl.as_vector([sigma, 400])) * A, 2)
    L = sigma * ufl.grad(u[0]) ** 2 * v[1] * ufl.dx
    problem = qodg.PrimalProblem(V, law, L, u=u, dirichlet=ends(V.mesh, 1e-2, [0, 300], right))
    for right.value[0] in 0.01, 0.1, 0.2:
        rise = (np.sqrt(1 + 0.008 * 6e7 * right.value[0] ** 2 / (8 * 400)) - 1) / 0.004
        assert at(problem.solve(), 5e-3, 1e-3)[1] - 300 == pytest.approx(rise, rel=0.02)
        assert problem.newton_steps <= 12


def test_linear_thermoelasticity_is_a_linear_problem():
    u, v = unknown_in(V := space(rectangle(0.1, 0.05, 8, 8), 1, (3,)))
    heating, one = fem.Constant(V.mesh, 1e6), ufl.Identity(2)

    def flux(A):
        strain = ufl.sym(ufl.as_tensor([A[0, :], A[1, :]]))
        stress = 1.6e11 * strain + (1.2e11 * ufl.tr(strain) - 6e6 * (u[2] - 293)) * one
        return ufl.as_tensor([stress[0, :], stress[1, :], 50 * A[2, :]])

    fixed = qodg.Dirichlet([0, 0, 293], wall(V.mesh, 0, 0))
    problem = qodg.PrimalProblem(
        V, qodg.Law(flux, 2), heating * v[2] * ufl.dx, u=u, dirichlet=fixed
    )
    assert at(problem.solve(), 0.1, 0.025)[2] == pytest.approx(393, abs=0.5)
    assert problem.newton_steps == 1
    heating.value = 0
    assert largest(owned(problem.solve())[0::3]) < 1e-16
    assert problem.newton_steps <= 2
