"""Where steps land, and what becomes of switches, failures, changes and bad arguments."""

import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, ROOT, assert_same, at, boundary, mean, rectangle, space, unknown_in, wall
from hypothesis import given, settings
from hypothesis import strategies as st
from refusals import refused
from transients import LINEAR, finish, heated, insulated
from ufl import And, conditional, dx, ge, lt

import dolfinx_qodg as qodg


@pytest.fixture(scope="module")
def steady_heating():
    u, v, clock = insulated(0.0)
    return clock, heated(u, v, clock, 1)


@settings(max_examples=10)
@given(
    start=st.sampled_from([0.0, -1.0, 1e6]),
    offsets=st.lists(
        st.sampled_from([-1, 1e-9, 0.3, 0.1 + 0.2, 0.3 + 1e-8, 0.5, 1, 2]), max_size=5
    ),
    steps=st.sampled_from([{"step": 0.1}, {"step": 3}, {"tolerance": 1e-3}]),
)
def test_steps_land_on_any_stops(steady_heating, start, offsets, steps):
    clock, problem = steady_heating
    clock.time.value = start
    problem.u.x.array[:] = 0
    stops = start + np.array(offsets)
    times = finish(clock, problem, start + 1, stops=stops, **steps)
    assert times[-1] == start + 1 == float(clock.time)
    assert all(np.diff([start, *times]) > 0)
    assert {s for s in stops if start + 1e-8 < s < start + 1} - {start + 0.3} <= set(times)
    assert len(times) < 80
    assert_same(mean(problem.u), 1, 1e-9)


def test_fixed_steps_do_not_drift_and_a_run_may_be_left():
    u, v, clock = insulated(0.0)
    problem = heated(u, v, clock, 1)
    first = next(clock.run(problem, 3, step=0.1))
    assert [first, *finish(clock, problem, 3, step=0.1)] == pytest.approx(0.1 * np.arange(1, 31))
    assert (clock.steps, clock.solves, clock.step) == (30, 30, pytest.approx(0.1))
    assert finish(clock, problem, 3, step=0.1) == []


PULSES = {
    "box": (lambda t: conditional(And(ge(t, 5), lt(t, 5.001)), 1e3, 0), 1, 1e-9),
    "window": (lambda t: conditional(lt(abs(t - 5.3), 1e-5), 1e5, 0), 2, 1e-9),
    "bell": (lambda t: ufl.exp(-(((t - 5.3) / 1e-3) ** 2)) / 1e-3, np.pi**0.5, 0.05),
}


@pytest.mark.sampled
@pytest.mark.parametrize("initial", [0.0, 293.0])
@pytest.mark.parametrize("name", PULSES)
def test_a_short_pulse_is_not_missed(name, initial):
    pulse, heat, bound = PULSES[name]
    u, v, clock = insulated(initial)
    finish(clock, heated(u, v, clock, pulse(clock.time)), 10, tolerance=1e-3)
    assert mean(u) - initial == pytest.approx(heat, rel=bound)
    assert clock.solves < 200


@pytest.mark.sampled
@pytest.mark.parametrize("arrival", [37.3, 55.0])
def test_a_moving_source_is_not_missed(arrival):
    u, v, clock = insulated(1.0)
    arm = ufl.SpatialCoordinate(u.function_space.mesh) - ufl.as_vector([clock.time - arrival, 0])
    finish(clock, heated(u, v, clock, ufl.exp(-9 * ufl.dot(arm, arm))), 100, tolerance=1e-3)
    assert mean(u) - 1 == pytest.approx(np.pi / 18, rel=0.05)


def test_a_long_fixed_step_meets_each_pulse():
    u, v, clock = insulated(0.0)
    source = conditional(ufl.sin(2 * np.pi * clock.time) > np.cos(np.pi * 1e-4), 1e4, 0)
    finish(clock, heated(u, v, clock, source), 7, step=7)
    assert_same(mean(u), 7, 1e-6)


def test_a_switch_at_the_time_zero_and_a_signal_that_is_rounding():
    u, v, clock = insulated(1.0, start=-1.0)
    t = clock.time
    source = conditional(ge(t, 0), 1, 0) + (ufl.sin(t) ** 2 + ufl.cos(t) ** 2 - 1)
    finish(clock, heated(u, v, clock, source), 0.7)
    assert_same(mean(u), 1.7)
    assert clock.solves < 60


def test_fixed_steps_start_afresh_when_the_loop_switches_a_source():
    u, v, clock = insulated(0.0)
    power = fem.Constant(u.function_space.mesh, 1.0)
    for time in clock.run(heated(u, v, clock, power), 2, step=0.25):
        power.value = time < 1
    assert_same(mean(u), 1)


@pytest.mark.sampled
@pytest.mark.parametrize("when", [0.0, 0.5])
def test_a_quench_with_a_nonlinear_capacity(when):
    """With the flux of the same w = u + u²/2, w obeys the heat equation."""
    msh = rectangle(1, 0.1, 10, 1)
    u, v = unknown_in(space(msh))
    clock = qodg.Clock(u)
    hot = qodg.Dirichlet(conditional(clock.time > when, 1, 0), wall(msh, 0, 0))
    law, L = qodg.Law(lambda A: (1 + u) * A, 2), -clock.rate(u + u**2 / 2) * v * dx
    problem = qodg.PrimalProblem(u.function_space, law, L, u=u, dirichlet=hot)
    finish(clock, problem, when + 0.3, tolerance=1e-3)
    roots = np.pi * (np.arange(20) + 0.5)
    w = 1.5 * (1 - 2 * np.sin(roots) / roots @ np.exp(-0.3 * roots**2))
    assert at(u, 1, 0.05)[0] == pytest.approx(np.sqrt(1 + 2 * w) - 1, rel=0.01)
    assert clock.solves < 250


def test_a_change_of_u_is_no_speed():
    u, v, clock = insulated(1.0)
    L = -clock.rate(clock.rate(u)) * v * dx + v * dx
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])
    finish(clock, problem, 1)
    u.x.array[:] += 10
    finish(clock, problem, 2)
    assert mean(u) == pytest.approx(13, rel=1e-3)
    clock.time.value = 0
    u.x.array[:] = 0
    finish(clock, problem, 1, step=0.02)
    assert mean(u) == pytest.approx(0.5, rel=0.05)


def test_fixed_steps_land_on_a_switch_and_keep_their_grid():
    u, v, clock = insulated(0.0)
    source = conditional(ge(clock.time, 0.5), 1, 0) + conditional(clock.time > 0.6, 1, 0)
    assert finish(clock, heated(u, v, clock, source), 1, step=0.25) == [0.25, 0.5, 0.6, 0.75, 1]
    assert_same(mean(u), 0.9)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["UFL", "callable", "Constant"])
def test_a_component_without_a_rate_may_jump(kind):
    u, v, clock = insulated(0.0, (2,))
    msh, t = u.function_space.mesh, clock.time
    value = {
        "UFL": conditional(t > 0.5, 3, 1),
        "callable": lambda x: np.full(x.shape[1], 3.0 if t.value > 0.5 else 1.0),
        "Constant": fem.Constant(msh, 1.0),
    }[kind]
    data = qodg.Dirichlet(value, boundary(msh), component=1)
    L = (u[1] - u[0] - clock.rate(u[0])) * v[0] * dx
    problem = qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=data)
    if kind == "Constant":
        finish(clock, problem, 0.5)
        value.value = 3
    finish(clock, problem, 1)
    assert at(u, 0.5, 0.5) == pytest.approx([3 - 2 * np.exp(-0.5) - np.exp(-1), 3], rel=1e-3)
    assert clock.solves < 120


def test_least_size_and_max_step():
    counts = []
    for options in {}, {"least_size": 1}:
        u, v, clock = insulated(0.0)
        problem = heated(u, v, clock, 3 * clock.time**2)
        finish(clock, problem, 1, tolerance=1e-3, **options)
        assert mean(u) == pytest.approx(1, rel=0.02)
        counts.append(clock.solves)
    assert counts[1] < counts[0] / 2
    assert np.diff([1, *finish(clock, problem, 1.1, max_step=0.01)]).max() < 0.01 + 1e-9


def test_a_fixed_step_that_fails_is_taken_in_parts():
    u, v, clock = insulated(1.0)
    times = finish(clock, heated(u, v, clock, u**2), 0.3, step=0.3)  # Euler has no root above 1/4.
    assert times == [0.15, 0.3]
    half = np.roots([0.15, -1, 1]).min()
    assert_same(mean(u), np.roots([0.15, -1.5, 2 * half - 0.5]).min(), 1e-5)


def test_a_run_raises_at_a_blow_up_and_goes_on_once_that_is_cured():
    u, v, clock = insulated(1.0)
    growth = fem.Constant(u.function_space.mesh, 1.0)
    problem, seen = heated(u, v, clock, growth * u**2), []
    with refused("No step leads on from t = 0.9.* rounding", qodg.ConvergenceError):
        for time in clock.run(problem, 2, tolerance=1e-2):
            seen.append((time, u.x.array.copy()))
    assert float(clock.time) == seen[-1][0]
    assert np.array_equal(u.x.array, seen[-1][1])
    assert mean(u) > 1e9
    growth.value = 0
    assert finish(clock, problem, 2, tolerance=1e-2)[-1] == 2


def test_an_error_in_a_step_leaves_the_last_one_whole():
    u, v, clock = insulated(0.0)

    def data(x):
        if clock.time.value > 0.25 and COMM.rank == 0:
            raise KeyError("no more data")
        return clock.time.value * x[0]

    walls = qodg.Dirichlet(data, boundary(u.function_space.mesh))
    rate = clock.rate(u)
    problem = qodg.PrimalProblem(u.function_space, LINEAR, -rate * v * dx, u=u, dirichlet=walls)
    with pytest.raises(KeyError, match="no more data"):
        for time in clock.run(problem, 1):
            last = time, mean(u), mean(rate), mean(problem.flux[0])
    assert (float(clock.time), mean(u), mean(rate), mean(problem.flux[0])) == last


def test_a_load_that_is_nan_is_named():
    u, v, clock = insulated(1.0)
    with refused("t = 0.5.*load is NaN", qodg.ConvergenceError):
        finish(clock, heated(u, v, clock, ufl.sqrt(0.5 - clock.time)), 1, step=0.25)


def test_a_steady_state_to_start_from_and_changes_of_u_and_the_time():
    u, v, clock = insulated(0.0)
    problem = heated(u, v, clock, 2 - u)
    assert_same(mean(problem.solve()), 2)
    finish(clock, problem, 1)
    u.x.array[:] = 3
    finish(clock, problem, 2, tolerance=1e-5)
    assert mean(u) == pytest.approx(2 + np.exp(-1), rel=1e-3)
    clock.time.value = 0
    finish(clock, problem, 1, tolerance=1e-5)
    assert mean(u) == pytest.approx(2 + np.exp(-2), rel=1e-3)
    clock.reset()
    assert_same(mean(problem.solve()), 2)


def test_a_tolerance_of_the_solver_holds():
    steps = []
    for options in {}, {"snes_rtol": 1e-12}:
        u, v, clock = insulated(0.0)
        u.interpolate(lambda x: 2 * x[0])
        problem = heated(u, v, clock, -(u**3), petsc_options=options)
        steps.append(sum(problem.newton_steps for _ in clock.run(problem, 1, tolerance=0.01)))
    assert steps[0] < 0.8 * steps[1]


def test_bad_arguments_are_named_before_the_first_step():
    u, v, clock = insulated(0.0)
    problem = heated(u, v, clock, 1)
    for message, options in {
        "leave out tolerance": {"step": 1, "tolerance": 1e-3},
        "step must be positive": {"step": 0},
        "max_step must be positive": {"max_step": -1},
        "tolerance is relative": {"tolerance": 2},
        "tolerance must be a finite": {"tolerance": np.nan},
        "stops must be a finite": {"stops": [np.inf]},
        "one for each component": {"least_size": [1, 2]},
        "lies before": {"until": -1},
        **({"same arguments": {"until": 1 + COMM.rank}} if COMM.size > 1 else {}),
    }.items():
        with refused(message):
            clock.run(problem, **({"until": 1} | options))
    with refused("pose it with u=u"):
        clock.run(qodg.PrimalProblem(u.function_space, LINEAR, v * dx), 1)
    with refused("another Clock"):
        qodg.Clock(u).run(problem, 1)
    with refused("write rate", TypeError):
        clock.rate(u * v * dx)
    with refused("another mesh"):
        clock.rate(insulated(0.0)[0])
    with refused("law's argument"):
        qodg.PrimalProblem(u.function_space, qodg.Law(lambda A: clock.rate(A), 2), [], u=u)
    u.x.array[:] = np.nan if COMM.rank == 0 else 0
    with refused("u is NaN"):
        finish(clock, problem, 1)


@pytest.mark.serial
@pytest.mark.parametrize(("ranks", "is_terminal"), [(1, True), (2, True), (2, False)])
def test_the_progress_bar_shows_on_a_terminal_only(ranks, is_terminal):
    script = (
        "from mpi4py import MPI; from transients import *; u, v, clock = insulated(0.0); "
        "finish(clock, heated(u, v, clock, 1), 2, step=0.5)"
    )
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", "2"] * (ranks > 1)
    ours, theirs = pty.openpty() if is_terminal else os.pipe()
    environment = os.environ | {"PYTHONPATH": f"{ROOT / 'tests'}:{os.getenv('PYTHONPATH', '')}"}
    command = [*launcher, sys.executable, "-c", script]
    subprocess.run(command, stderr=theirs, env=environment, check=True, timeout=300)
    os.write(theirs, b"\n")
    text = os.read(ours, 10**5).decode()
    os.close(ours)
    os.close(theirs)
    assert ("t = 1.5 of 2, step 0.5" in text and "left]" in text) == is_terminal
