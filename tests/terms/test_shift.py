"""Newton's method foresees how the shift β moves."""

import pytest
import ufl
from helpers import assert_same, random_function, shuffled_mesh, space, unit_load

import dolfinx_qodg as qodg


def residual(system, x, move_lagged):
    system.assign(x, move_lagged)
    system.residual(F := x.duplicate())
    return F


def derivative(system, x, step, move_lagged):
    system.assign(x)
    ahead, behind = (residual(system, x + sign * 1e-6 * step, move_lagged) for sign in (1, -1))
    return ((ahead - behind) / 2e-6).array


@pytest.mark.parametrize(
    ("dim", "k", "shape", "scheme"),
    [(2, 1, (), "iidg"), (2, 3, (), "ldg"), (2, 2, (2,), "ldg"), (3, 1, (), "cr")],
)
def test_the_jacobian_holds_the_shifts_derivative_within_a_solve_only(
    dim, k, shape, scheme, monkeypatch
):
    V = space(shuffled_mesh(dim, 5 - dim), k, shape)
    u = random_function(V)
    L = -30 * ufl.inner(u, ufl.TestFunction(V)) * ufl.dx
    system = qodg.PrimalProblem(V, qodg.PowerLaw(3.5, 0.1), L, u=u, scheme=scheme).system
    x, _ = system.read_data()
    system.select(system.relaxation.stage._replace(theta=1.0, floor=1e-9))
    step = x.duplicate()
    step.array[:] = random_function(V, seed=7).x.array[: x.local_size]
    with system.solving():
        for is_settled in False, True:
            residual(system, x, move_lagged=True)
            system.linearize()
            assert system.anticipate() == is_settled
        monkeypatch.setattr(system.terms.load, "follow", lambda: None)  # The blend's θ only lags.
        assert_same((system.jacobian @ step).array, derivative(system, x, step, True), 1e-6)
    assert_same((system.jacobian @ step).array, derivative(system, x, step, False), 1e-6)


def test_that_saves_newton_steps_and_spares_a_users_symmetric_method():
    V = space(shuffled_mesh(2, 8))
    ours, theirs = (
        qodg.PrimalProblem(V, qodg.PowerLaw(3), unit_load(V), petsc_options=options)
        for options in ({}, {"ksp_type": "cg"})
    )
    assert_same(ours.solve(), theirs.solve())
    assert ours.newton_steps < theirs.newton_steps
