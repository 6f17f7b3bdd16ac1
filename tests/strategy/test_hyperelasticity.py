"""Laws with several solutions. The values are those of conforming elements and plain Newton."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import at, ds_on, integral, largest, owned, rectangle, space, wall

import dolfinx_qodg as qodg

MU, LAMBDA = 1e6 / 2.6, 0.3e6 / (1.3 * 0.4)
ONE = ufl.Identity(2)


def st_venant(A):
    strain = (A + A.T + A.T * A) / 2
    return (ONE + A) * (2 * MU * strain + LAMBDA * ufl.tr(strain) * ONE)


def neo_hooke(A):
    F = ONE + A
    return MU * (F - ufl.inv(F).T) + LAMBDA * ufl.ln(ufl.det(F)) * ufl.inv(F).T


def clamped(msh, law, k=2):
    """The problem, and the traction on its right end."""
    V, traction = space(msh, k, (2,)), fem.Constant(msh, np.zeros(2))
    L = ufl.inner(traction, ufl.TestFunction(V)) * ds_on(msh, wall(msh, 0, 1))
    fixed = qodg.Dirichlet([0, 0], wall(msh, 0, 0))
    return qodg.PrimalProblem(V, qodg.Law(law, 2), L, dirichlet=fixed), traction


def test_a_beam_bends_far_without_turning_inside_out():
    problem, traction = clamped(rectangle(1, 0.1, 30, 3), st_venant)
    traction.value[1] = -1000
    assert at(problem.solve(), 1, 0.05) == pytest.approx([-0.066, -0.326], abs=1e-3)
    assert integral(ufl.conditional(ufl.det(ONE + problem.gradient) < 0.5, 1, 0) * ufl.dx) == 0


def test_a_beam_that_swings_through_rest():
    problem, traction = clamped(rectangle(1, 0.1, 30, 3), st_venant)
    for t in np.arange(1, 6) / 4:
        traction.value[1] = -500 * np.sin(np.pi * t)
        problem.solve()
    assert at(problem.u, 1, 0.05) == pytest.approx([-9.73e-3, 0.1271], rel=3e-3)


@pytest.mark.parametrize("shear", [-1e-6, -1.0, -100.0, -300.0])
def test_a_small_load_takes_few_steps(shear):
    problem, traction = clamped(rectangle(1, 0.1, 30, 3), st_venant)
    traction.value[1] = shear
    assert at(problem.solve(), 1, 0.05)[1] == pytest.approx(3.66e-4 * shear, rel=0.02)
    assert problem.newton_steps < 10


def test_a_block_that_is_all_but_unloaded():
    problem, traction = clamped(rectangle(1, 1, 8, 8), neo_hooke, 1)
    for traction.value[0] in 1e5, 1e-11:
        problem.solve()
        assert problem.newton_steps < 10
    assert largest(owned(problem.u)) < 1e-14


@pytest.mark.parametrize("k", [1, 2])
def test_a_state_that_no_small_steps_lead_to_comes_with_a_warning(k):
    msh, angle = rectangle(1, 0.1, 20, 3), 3.1
    u = fem.Function(space(msh, k, (2,)))

    def turned(x):
        c, s = np.cos(angle), np.sin(angle)
        return np.array([[c - 1, -s], [s, c - 1]]) @ x[:2]

    u.interpolate(turned)
    clamp = qodg.Dirichlet(turned, wall(msh, 0, 0))
    problem = qodg.PrimalProblem(u.function_space, qodg.Law(neo_hooke, 2), [], u=u, dirichlet=clamp)
    assert at(problem.solve(), 1, 0) == pytest.approx(turned(np.array([1, 0])))
    angle = 0.0
    with pytest.raises((UserWarning, qodg.ConvergenceError), match=r"branch|in steps"):
        problem.solve()
