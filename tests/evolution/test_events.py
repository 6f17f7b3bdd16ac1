"""Pulses in callables, components without a rate, meshes that move, and runs that crawl."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, assert_same, at, boundary, mean, rectangle, space, unknown_in, wall
from refusals import refused
from transients import LINEAR, finish, heated, insulated
from ufl import dot, dx, grad

import dolfinx_qodg as qodg


def bar(value_of):
    u, v = unknown_in(V := space(msh := rectangle(1, 0.125, 16, 2)))
    clock = qodg.Clock(u)
    end = qodg.Dirichlet(value_of(clock.time), wall(msh, 0, 0))
    return clock, qodg.PrimalProblem(V, LINEAR, -clock.rate(u) * v * dx, u=u, dirichlet=end)


def test_a_pulse_in_a_callable_is_found_as_one_in_ufl_is():
    clock, problem = bar(lambda t: lambda x: float(0.45 < t.value < 0.5))
    assert {0.45, 0.5} <= set(finish(clock, problem, 1, tolerance=1e-3))
    assert at(clock.u, 1, 0.05) == pytest.approx(0.0430, rel=0.02)
    clock.reset()
    assert finish(clock, problem, 1, step=1) == [0.45, 0.5, 1]


def test_a_smooth_pulse_in_a_callable_on_a_background_and_on_a_part_of_the_facets():
    def bell(t):
        return lambda x: 293 + (x[1] > 0.06) * np.exp(-(((t.value - 0.6) / 0.005) ** 2))

    clock, problem = bar(bell)
    clock.u.x.array[:] = 293
    assert min(abs(np.array(finish(clock, problem, 1, tolerance=1e-3)) - 0.6)) < 1e-5
    assert at(clock.u, 1, 0.05) - 293 == pytest.approx(0.5 * 0.005 * np.pi**1.5 * 0.373, rel=0.2)


def test_smooth_data_add_no_times_to_fixed_steps():
    def wave(t):
        return lambda x: np.tanh(30 * (t.value - 0.4)) + np.sin(9 * t.value + x[1])

    assert finish(*bar(wave), 1, step=0.25) == [0.25, 0.5, 0.75, 1]


def cahn_hilliard(order):
    u, v = unknown_in(V := space(rectangle(1, 0.05, 20, 1), 2, (2,)))
    u.interpolate(lambda x: [np.tanh((x[0] - 0.5) / 0.15), 0 * x[0]])
    clock, (c, mu) = qodg.Clock(u), u
    law = qodg.Law(lambda A: ufl.as_tensor([0.05**2 * A[0, :], A[1, :]][::order]), 2)
    L = dot(ufl.as_vector([mu - c**3 + c, -clock.rate(u)[0]][::order]), v) * dx
    return clock, qodg.PrimalProblem(V, law, L, u=u, dirichlet=[])


def test_a_component_without_a_rate_does_not_choose_the_step():
    clock, problem = cahn_hilliard(1)
    assert list(itertools.islice(clock.run(problem, 1), 120))[-1] == 1
    assert at(clock.u, 0.55, 0.02)[0] == pytest.approx(0.6089, abs=5e-4)


def test_rows_in_the_wrong_order_are_named():
    with refused("order of the rows"):
        finish(*cahn_hilliard(-1), 1)


def stretched(u, clock, size_of):
    size = size_of(msh := u.function_space.mesh)
    L = -clock.rate(size * u) / size * ufl.TestFunction(u.function_space) * dx
    return msh, qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])


@pytest.mark.parametrize("size_of", [ufl.JacobianDeterminant, ufl.CellVolume])
def test_a_stretched_body_keeps_its_content_also_when_it_is_resumed(size_of, folder):
    u, _, clock = insulated(1.0)
    msh, problem = stretched(u, clock, size_of)
    for _ in clock.run(problem, 0.3, step=0.1):
        assert_same(mean(u), 1)
        msh.geometry.x[:, 0] *= 1.2
    qodg.save(folder / "state", msh, clock=clock)
    clock = qodg.load(folder / "state", COMM)[1]["clock"]
    finish(clock, stretched(clock.u, clock, size_of)[1], 0.5, step=0.1)
    assert_same([mean(clock.u), at(clock.u, 0.5, 0.5)[0]], [1, 1.2**-3])


def test_nodes_that_slide_leave_a_profile_where_it_is():
    u, v = unknown_in(V := space(msh := mesh.create_unit_square(COMM, 4, 4), 2))
    u.interpolate(lambda x: x[0])
    clock, x, first = qodg.Clock(u), ufl.SpatialCoordinate(msh), msh.geometry.x[:, 0].copy()
    L = (dot(clock.rate(x), grad(u)) - clock.rate(u)) * v * dx
    data = qodg.Dirichlet(x[0], boundary(msh))
    problem = qodg.PrimalProblem(V, qodg.Law(lambda A: 1e-6 * A, 2), L, u=u, dirichlet=data)
    slope = clock.rate(grad(u)[0])
    for time in clock.run(problem, 0.5, step=0.1):
        assert_same([at(u, 0.5, 0.5)[0], mean(1 + slope)], [0.5, 1], 1e-9)
        msh.geometry.x[:, 0] = first + time * first * (1 - first)


def test_a_size_of_the_cells_whose_earlier_value_is_unknown_is_refused_once_they_move():
    u, _, clock = insulated(1.0)
    msh, problem = stretched(u, clock, ufl.CellDiameter)
    finish(clock, problem, 0.2, step=0.1)
    msh.geometry.x[:] *= 2
    with refused("rate holds its CellDiameter"):
        finish(clock, problem, 0.4, step=0.1)


@pytest.mark.sampled
@pytest.mark.parametrize("cause", ["error of component", "switches or peaks"])
def test_a_run_that_crawls_says_why(cause):
    if "error" in cause:
        u, v, clock = insulated([1.0, 0.0], (2,))
        L = dot(1e7 * ufl.perp(u) - clock.rate(u), v) * dx
        problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
        finish(clock, problem, 1e-6)
    else:
        u, v, clock = insulated(1.0)
        frequency = fem.Constant(u.function_space.mesh, 1e7)
        problem = heated(u, v, clock, ufl.conditional(ufl.sin(frequency * clock.time) > 0, 1, 0))
    with pytest.warns(UserWarning, match=f"crawls.*{cause}"):
        list(itertools.islice(clock.run(problem, 1), 450))
