"""Steps in time against exact solutions: their order, their error, and what they conserve."""

import numpy as np
import pytest
import time_steps
import ufl
from dolfinx import fem
from helpers import (
    COMPILE,
    SCHEMES,
    assert_same,
    assert_small,
    at,
    boundary,
    integral,
    mean,
    pose,
    rectangle,
    shuffled_mesh,
    space,
    unknown_in,
    wall,
)
from transients import LINEAR, finish, heated, insulated
from ufl import dx

import dolfinx_qodg as qodg


def test_fixed_steps_have_order_two():
    errors = [time_steps.measured(2, step=1 / n)[2] for n in (40, 80, 160)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.1)


def test_the_error_follows_the_tolerance_over_three_decades():
    tolerances = 10.0 ** -np.arange(3, 7)
    runs = [time_steps.measured(2, tolerance=tolerance) for tolerance in tolerances]
    errors = np.array([error for *_, error in runs])
    assert all(errors < [clock.steps for clock, *_ in runs] * tolerances)
    assert all(errors[:-1] / errors[1:] > 4)
    assert all(clock.solves < 1.3 * clock.steps for clock, *_ in runs)
    assert all(newton_steps < 2.5 * clock.steps for clock, newton_steps, _ in runs)


@pytest.mark.sampled
@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_solution_linear_in_time_and_space_is_exact(scheme, shape):
    msh = shuffled_mesh(2, 3)
    u, v = unknown_in(space(msh, 1, shape, scheme))
    clock, x = qodg.Clock(u, start=1), ufl.SpatialCoordinate(msh)
    form = x + ufl.perp(x) / 2 if shape else 1 + x[0] - 2 * x[1]
    u.interpolate(fem.Expression(form, u.function_space.element.interpolation_points))
    initial, L = u.x.array.copy(), ufl.inner(form - clock.rate(u), v) * dx
    data = qodg.Dirichlet(clock.time * form, boundary(msh))
    problem = pose(u.function_space, scheme, 3, 0, L, u=u, dirichlet=data)
    assert list(clock.run(problem, 2, step=0.4, stops=[1.5])) == [1.4, 1.5, 1.8, 2]
    assert_same(u.x.array, 2 * initial, 1e-6)


def test_a_stiff_mode_is_damped_in_one_step():
    u, v, clock = insulated(1.0)
    problem = qodg.PrimalProblem(
        u.function_space, LINEAR, -(clock.rate(u) + 1e12 * u) * v * dx, u=u, dirichlet=[]
    )
    assert all(abs(mean(u)) < 1e-11 for _ in clock.run(problem, 4, step=1))


@pytest.mark.parametrize(("scheme", "k", "dim"), [("ldg", 1, 3), ("cr", 2, 2), ("mixed-ldg", 1, 2)])
def test_an_enthalpy_is_conserved_to_rounding_at_a_loose_tolerance(scheme, k, dim):
    u, v = unknown_in(space(shuffled_mesh(dim, 3), k))
    u.interpolate(lambda x: np.cos(3 * x[0]) + x[1])
    clock, enthalpy, measure = qodg.Clock(u), u + ufl.tanh(4 * u), dx(degree=4)
    L = -clock.rate(enthalpy) * v * measure
    problem, content = (
        pose(u.function_space, scheme, 3, 0, L, u=u, dirichlet=[]),
        enthalpy * measure,
    )
    before = integral(content)
    for _ in clock.run(problem, 0.2, tolerance=0.1):
        assert_same(integral(content), before, 1e-12)
    assert np.ptp(qodg.evaluate(u, np.eye(dim))) < 2


def test_the_rate_balances_the_flux_through_the_walls():
    msh = shuffled_mesh(2, 4)
    u, v = unknown_in(space(msh), 1.0)
    clock = qodg.Clock(u)
    rate = clock.rate(u + u**3)
    problem = qodg.PrimalProblem(u.function_space, qodg.PowerLaw(3, 0.1), -rate * v * dx, u=u)
    for _ in clock.run(problem, 0.02, step=0.005):
        assert_same(problem.boundary_flux(boundary(msh)), integral(rate * dx), 1e-11)


def quenched(offset=0.0, second=1.0, kelvin=1.0, scheme="ldg"):
    """Cool a steel slab by 1 K at one side. Return its clock, and the error at the far side."""
    msh = rectangle(0.1, 0.02, 6, 1)
    u, v = unknown_in(space(msh, 2), (offset + 1) * kelvin)
    clock, capacity = qodg.Clock(u), fem.Constant(msh, 3.6e6 * second)
    cold = qodg.Dirichlet(offset * kelvin, wall(msh, 0, 0))
    law, L = qodg.Law(lambda A: 45 * A, 2), -capacity * clock.rate(u) * v * dx
    problem = qodg.PrimalProblem(u.function_space, law, L, u=u, dirichlet=cold, scheme=scheme)
    finish(clock, problem, 240 * second, tolerance=1e-3)
    roots = np.pi * (np.arange(20) + 0.5)
    exact = 2 * np.sin(roots) / roots @ np.exp(-0.3 * roots**2)
    return clock, at(u, 0.1, 0.01)[0] / kelvin - offset - exact


def test_neither_units_nor_an_offset_change_the_steps():
    clock, error = quenched()
    assert abs(error) < 2e-3
    other, same = quenched(second=2.0**-40, kelvin=2.0**30)
    assert other.steps == clock.steps
    assert same == pytest.approx(error, abs=1e-6)
    for warm, error in quenched(offset=293.0), quenched(offset=293.0, scheme="cr"):
        assert abs(error) < 2e-3
        assert warm.steps < 1.3 * clock.steps


def test_a_small_fast_component_sets_the_step():
    u, v, clock = insulated([1e9, 1e-9], shape=(2,))
    L = -ufl.dot(clock.rate(u) + ufl.as_vector([1e-3 * u[0], 3 * u[1]]), v) * dx
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
    finish(clock, problem, 1, tolerance=1e-5)
    assert at(u, 0.5, 0.5) / [1e9, 1e-9] == pytest.approx(np.exp([-1e-3, -3]), rel=2e-3)


@pytest.mark.parametrize("hides_rate", [False, True])
def test_a_component_that_holds_only_rounding_does_not(hides_rate):
    u, v, clock = insulated([1.0, 0.0], shape=(2,))
    x, rate = ufl.SpatialCoordinate(u.function_space.mesh)[0], clock.rate(u)
    whole, first, second = (1 + x) * u[0], u[0], x * u[0]
    sink = rate[1] + whole - first - second if hides_rate else whole - first - second + rate[1]
    L = -((rate[0] + u[0]) * v[0] + sink * v[1]) * dx
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
    for _ in clock.run(problem, 1, tolerance=1e-3):
        assert clock.solves < 60
    assert at(u, 0.5, 0.5) == pytest.approx([np.exp(-1), 0], abs=5e-3)


@pytest.mark.parametrize("hides_rate", [False, True])
def test_nor_does_the_rounding_of_a_load_that_cancels(hides_rate):
    u, v, clock = insulated(0.0)
    load, change = ufl.exp(clock.time) * v.dx(0), clock.rate(u) * v
    L = (load - change) * dx if hides_rate else load * dx - change * dx
    finish(clock, qodg.PrimalProblem(u.function_space, LINEAR, L, u=u), 1)
    assert clock.solves < 60
    assert abs(mean(u)) < 1e-13


def test_newton_does_not_cycle_on_the_latent_heat_of_a_quenched_casting():
    msh = rectangle(0.04, 0.005, 16, 2)
    T, v = unknown_in(space(msh), 1000.0)
    clock = qodg.Clock(T)
    rate = clock.rate(2700 * (900 * T + 2e5 * ufl.tanh((T - 900) / 20))) * v * dx
    law, cold = qodg.Law(lambda A: 200 * A, 2), qodg.Dirichlet(300, wall(msh, 0, 0))
    problem = qodg.PrimalProblem(T.function_space, law, -rate, u=T, dirichlet=cold)
    assert finish(clock, problem, 2e-3, step=2e-3) == [2e-3]
    assert problem.newton_steps < 60


@pytest.mark.filterwarnings("error")
def test_a_thermostat_that_chatters_says_so():
    """A step across the switch has no solution, so the limit only saves time."""
    u, v, clock = insulated(0.5 - 1e-9)
    options = {"snes_max_it": 3}
    problem = heated(u, v, clock, ufl.conditional(u < 0.5, 1, 0) - u, petsc_options=options)
    with pytest.raises(UserWarning, match="crawls at t"):
        finish(clock, problem, 1, step=1e-6)


def test_two_materials_that_touch_at_the_start():
    msh = rectangle(1, 0.1, 8, 1)
    u, v = unknown_in(space(msh, 2))
    capacity, hot = (fem.Function(fem.functionspace(msh, ("DG", 0))) for _ in range(2))
    capacity.interpolate(lambda x: np.where(x[0] < 0.5, 999.0, 1.0))
    hot.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    u.interpolate(hot)
    clock = qodg.Clock(u)
    L = -clock.rate(capacity * u) * v * dx
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
    finish(clock, problem, 1e4, tolerance=1e-3)
    assert clock.solves < 200
    assert_small(abs(mean(u) / 0.1 - 0.999), 1, 1e-6)


def test_a_rate_of_a_rate_swings():
    u, v, clock = insulated(1.0)
    L = -(clock.rate(clock.rate(u)) + u) * v * dx
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
    finish(clock, problem, 2, tolerance=1e-5)
    assert mean(u) == pytest.approx(np.cos(2), abs=2e-3)


def test_a_rate_sees_the_time_other_functions_and_views():
    u, v, clock = insulated([1.0, 1.0], shape=(2,))
    density = fem.Function(fem.functionspace(u.function_space.mesh, ("DG", 0)))
    density.x.array[:] = 1
    L = (
        -clock.rate((1 + clock.time) * u.sub(0)) * v[0] * dx
        - clock.rate(density * u[1]) * v[1] * dx
    )
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
    for time in clock.run(problem, 1, step=0.25):
        assert_same(at(u, 0.5, 0.5), [1 / (1 + time), 1 / density.x.array.max(initial=1)], 1e-9)
        density.x.array[:] *= 2


def test_nothing_is_built_or_compiled_on_the_way(monkeypatch):
    u, v, clock = insulated(1.0)
    L = -(clock.rate(u) + 10 * ufl.sqrt(u) * u) * v * dx
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
    finish(clock, problem, 0.01, step=0.005)
    system = problem.system
    monkeypatch.setattr(COMPILE, pytest.fail)
    monkeypatch.setattr("dolfinx.jit.ffcx_jit", pytest.fail)
    finish(clock, problem, 20, step=10)
    finish(clock, problem, 40, tolerance=1e-3)
    assert clock.solves > clock.steps
    assert problem.system is system
