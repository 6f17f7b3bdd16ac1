"""Reactions, time steps, Robin walls, convection, and laws that depend on u."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    SCHEMES,
    assert_same,
    assert_same_field,
    assert_small,
    boundary,
    integral,
    largest,
    left,
    mean,
    owned,
    pose,
    random_function,
    shuffled_mesh,
    space,
    unit_load,
)

import dolfinx_qodg as qodg

CASES = [(scheme, 2, 1, ()) for scheme in SCHEMES] + [("ldg", 2, 2, (2,)), ("iidg", 3, 1, ())]


def unknown(V):
    return fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def with_law_of(u, scheme, p, L, **options):
    V, weight = u.function_space, 1 + ufl.inner(u, u)
    if "mixed" in scheme:
        D = qodg.InverseLaw(lambda s: qodg.InversePowerLaw(p, 0.1)(s / weight), p, 0.1)
        return qodg.MixedProblem(V, D, L, u=u, scheme=scheme[6:], **options)
    S = qodg.Law(lambda A: weight * qodg.PowerLaw(p, 0.1)(A), p, 0.1)
    return qodg.PrimalProblem(V, S, L, u=u, scheme=scheme, **options)


@pytest.mark.parametrize(("scheme", "dim", "k", "shape"), CASES)
@pytest.mark.sampled
def test_newton_has_the_exact_derivative(scheme, dim, k, shape):
    V = space(shuffled_mesh(dim, 3), k, shape, scheme)
    u, v, x = unknown(V)
    L = unit_load(V) - ufl.inner(u**2 * u + ufl.dot(ufl.grad(u), x), v) * ufl.dx
    L -= ufl.exp(u**2) * ufl.inner(u, v) * ufl.ds + ufl.inner(ufl.avg(u), ufl.avg(v)) * ufl.dS
    problem = with_law_of(u, scheme, 1.8, L, dirichlet=qodg.Dirichlet(0, boundary(V.mesh, left)))
    assert problem.solve() is u
    snes, (J, P, _) = problem.solver, problem.solver.getJacobian()
    point, step, F, moved = (J.createVecLeft() for _ in range(4))
    point.array[:], step.array[:] = np.random.default_rng(COMM.rank).random((2, F.local_size))
    snes.computeFunction(point, F)
    snes.computeJacobian(point, J, P)
    slope, remainders = J @ step, []
    for length in 1e-5, 1e-6:
        snes.computeFunction(point + length * step, moved)
        remainders.append((moved - F - length * slope).norm() / (length * slope.norm()))
    assert remainders[1] < min(0.12 * remainders[0], 1e-4)


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_a_law_and_a_load_of_u_converge_at_rate_1(scheme, p):
    errors = []
    for n in 8, 16:
        V = space(mesh.create_unit_square(COMM, n, n), scheme=scheme)
        u, v, x = unknown(V)
        exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        S = qodg.InversePowerLaw(p, 0.1).flux if "mixed" in scheme else qodg.PowerLaw(p, 0.1)
        flux = (1 + exact**2) * S(ufl.grad(exact))
        L = (ufl.inner(flux, ufl.grad(v)) + (exact**3 - u**3 + (exact - u).dx(0)) * v) * ufl.dx
        problem = with_law_of(u, scheme, p, L)
        problem.solve()
        errors.append(qodg.errors(problem, ufl.grad(exact), flux).total)
        assert 1 / 3 < qodg.estimate(problem).total / errors[-1] < 3
    assert errors[0] / errors[1] > 1.8


@pytest.mark.parametrize(("k", "p"), [(1, 2.0), (2, 3.0), (1, 1.5), (4, 2.0)])
def test_error_estimate_and_iterations_are_flat_in_the_reaction(k, p):
    n = 24 if k < 4 else 6
    V = space(mesh.create_unit_square(COMM, n, n), k)
    u, v, x = unknown(V)
    exact, c = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]), fem.Constant(V.mesh, 1.0)
    L = (
        ufl.inner(qodg.PowerLaw(p, 0.01)(ufl.grad(exact)), ufl.grad(v)) + c * (exact - u) * v
    ) * ufl.dx
    rows = []
    for c.value in 1, 1e3, 1e6, 1e10:
        u.x.array[:] = 0
        problem = pose(V, "ldg", p, 0.01, L, u=u)
        problem.solve()
        error = qodg.errors(problem, ufl.grad(exact)).natural
        rows.append([error, problem.newton_steps, problem.linear_iterations])
        assert 0.1 < qodg.estimate(problem).total / error < 3
    assert np.all(np.max(rows, axis=0) < [2, 1, 2] * np.array(rows[0]) + [0, 5, 0])


@pytest.mark.parametrize("h", [10.0, 1e10])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_a_robin_wall(scheme, h):
    V = space(mesh.create_unit_square(COMM, 24, 24), scheme=scheme)
    u, v, x = unknown(V)
    right = boundary(V.mesh, lambda x: np.isclose(x[0], 1))
    ds = ufl.ds(1, subdomain_data=mesh.meshtags(V.mesh, 1, right, 1))
    data = qodg.Dirichlet(1, boundary(V.mesh, left))
    problem = pose(V, scheme, 2.0, 0.0, -fem.Constant(V.mesh, h) * u * v * ds, u=u, dirichlet=data)
    assert_same_field(problem.solve(), 1 - h / (1 + h) * x[0], 1e-9)
    assert_same(problem.boundary_flux(right), -h / (1 + h), 1e-3 if h > 10 else 1e-9)


@pytest.mark.parametrize("dt", [1e-2, 1e-9])
def test_implicit_euler_for_the_heat_equation_builds_nothing(dt, monkeypatch):
    V = space(mesh.create_unit_square(COMM, 16, 16), 2)
    (u, v, x), old = unknown(V), fem.Function(V)
    u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    drain = -integral(ufl.dot(ufl.grad(u), ufl.FacetNormal(V.mesh)) * ufl.ds) / mean(u)
    problem = pose(V, "ldg", 2.0, 0.0, (old - u) / fem.Constant(V.mesh, dt) * v * ufl.dx, u=u)
    for _ in range(20):
        old.x.array[:] = u.x.array
        problem.solve()
        monkeypatch.setattr(fem, "form_cpp_class", None)
    monkeypatch.undo()
    factor = mean(u) / mean(old)
    # A step too short to spread over a cell loses what the first u's own gradient drains.
    rate = 2 * np.pi**2 if dt > 1e-3 else drain
    assert (1 / factor - 1) / dt == pytest.approx(rate, rel=1e-3)
    exact = (1 + 2 * np.pi**2 * dt) ** -20 * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    assert integral((u - exact) ** 2 * ufl.dx) < 2e-4**2 * integral(exact**2 * ufl.dx) * 4


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_insulated_steps_conserve_the_mass(scheme):
    V = space(shuffled_mesh(2, 6), scheme=scheme)
    u, old, v = random_function(V), fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] += 3
    problem, mass = (
        pose(V, scheme, 3.0, 0.0, (old - u) / 1e-3 * v * ufl.dx, u=u, dirichlet=[]),
        mean(u),
    )
    for _ in range(3):
        old.x.array[:] = u.x.array
        assert_same(mean(problem.solve()), mass)


@pytest.mark.parametrize("p", [1.5, 2.0, 3.0])
def test_a_cubic_term_alone_fixes_the_constant_and_can_take_u_to_zero(p):
    V = space(shuffled_mesh(2, 4))
    (u, v, _), f = unknown(V), fem.Constant(V.mesh, 8.0)
    assert_same(pose(V, "ldg", p, 0.0, (f - u**3) * v * ufl.dx, u=u, dirichlet=[]).solve(), 2, 1e-9)
    f.value = 0
    assert_small(
        largest(owned(pose(V, "ldg", p, 0.0, (f - u**3) * v * ufl.dx, u=u).solve())), 2, 1e-9
    )


def test_a_radiating_plate_in_si_units():
    """κ = 15 (T / 300 K) W/(m K), so T² is affine. All of 50 kW/m² leaves as radiation."""
    V = space(mesh.create_rectangle(COMM, [[0, 0], [0.02, 0.01]], [8, 4]), 2)
    T, v, x = unknown(V)
    T.x.array[:] = 300
    hot, cold = (ufl.conditional(c, 1, 0) for c in (x[0] < 1e-9, x[0] > 0.02 - 1e-9))
    L = (5e4 * hot - 5.67e-8 * (T**4 - 300**4) * cold) * v * ufl.ds
    qodg.PrimalProblem(V, qodg.Law(lambda A: 15 * T / 300 * A, 2), L, u=T, dirichlet=[]).solve()
    wall = (5e4 / 5.67e-8 + 300**4) ** 0.25
    expected = [[(wall**2 + 40 * 5e4 * 0.02) ** 0.5], [wall]]
    assert qodg.evaluate(T, [[0, 0.005], [0.02, 0.005]]) == pytest.approx(
        np.array(expected), rel=1e-7
    )


def test_strong_convection():
    V = space(mesh.create_unit_square(COMM, 24, 24))
    u, v, x = unknown(V)
    exact = 1 + x[0] + 2 * x[1]
    L = 1e4 * ufl.dot(ufl.grad(exact - u), ufl.as_vector([0.5 - x[1], x[0] - 0.5])) * v * ufl.dx
    problem = pose(V, "ldg", 2.0, 0.0, L, u=u, dirichlet=qodg.Dirichlet(exact, boundary(V.mesh)))
    assert_same_field(problem.solve(), exact, 1e-9)


def test_without_u_a_function_is_plain_data_and_u_must_lie_in_V():
    V = space(shuffled_mesh(2, 3))
    u, v, _ = unknown(V)
    plain = pose(V, "ldg", 2.0, 0.0, (1 - u) * v * ufl.dx).solve()
    assert_same(plain, pose(V, "ldg", 2.0, 0.0, unit_load(V)).solve())
    with pytest.raises(ValueError, match="u must be a Function in V"):
        pose(V, "ldg", 2.0, 0.0, [], u=fem.Function(space(V.mesh, 2)))


def test_a_law_of_a_large_element_may_hold_u_in_a_condition_alone():
    V = space(shuffled_mesh(3, 1), 2, (3,))
    u, v, _ = unknown(V)
    law = qodg.Law(lambda A: ufl.conditional(u[0] > 5, 2.0, 1.0) * A, 2)
    plain = qodg.PrimalProblem(V, qodg.PowerLaw(2), v[0] * ufl.dx)
    assert_same(qodg.PrimalProblem(V, law, v[0] * ufl.dx, u=u).solve(), plain.solve())
