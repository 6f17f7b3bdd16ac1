"""Scalar problems whose tangent misleads Newton's method, against their exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    assert_same,
    at,
    ds_on,
    integral,
    largest,
    mean,
    owned,
    rectangle,
    space,
    unknown_in,
    wall,
)

import dolfinx_qodg as qodg


def between(msh, low, high):
    return [qodg.Dirichlet(low, wall(msh, 0, 0)), qodg.Dirichlet(high, wall(msh, 0, 1))]


def test_a_heat_wave_stays_between_its_temperatures():
    msh = rectangle(1, 0.25, 16, 4)
    T, v = unknown_in(space(msh, 2), 300)
    law, hot = qodg.Law(lambda A: (T / 300) ** 3 * A, 2), qodg.Dirichlet(600, wall(msh, 0, 0))
    qodg.PrimalProblem(
        T.function_space, law, (300 - T) / 0.01 * v * ufl.dx, u=T, dirichlet=hot
    ).solve()
    assert largest(owned(T) - 450) < 151
    assert 4 * mean(T) == pytest.approx(366.41, abs=0.1)


@pytest.mark.parametrize(
    ("conductivity", "low", "high", "middle"),
    [
        (lambda u: u**3, 300, 600, ((300**4 + 600**4) / 2) ** 0.25),
        (lambda u: ufl.exp(7 * u), 0, 1, np.log((1 + np.exp(7)) / 2) / 7),
        (lambda u: ufl.exp(14 * u), 0, 1, np.log((1 + np.exp(14)) / 2) / 14),
    ],
)
def test_a_steep_conductivity_against_kirchhoffs_transform(conductivity, low, high, middle):
    V = space(rectangle(1, 1, 8, 8), 2)
    u, _ = unknown_in(V, low)
    law = qodg.Law(lambda A: conductivity(u) * A, 2)
    qodg.PrimalProblem(V, law, [], u=u, dirichlet=between(V.mesh, low, high)).solve()
    assert at(u, 0.5, 0.5) == pytest.approx(middle, rel=3e-3)


def test_rain_on_dry_soil():
    msh = rectangle(0.2, 1, 4, 20)
    h, v = unknown_in(V := space(msh, 2), -1)
    law = qodg.Law(lambda A: ufl.exp(10 * h) * (A + ufl.as_vector([0, 1])), 2)
    L, table = 0.1 * v * ds_on(msh, wall(msh, 1, 1)), qodg.Dirichlet(0, wall(msh, 1, 0))
    qodg.PrimalProblem(V, law, L, u=h, dirichlet=table).solve()
    assert at(h, 0.1, 1) == pytest.approx(np.log(0.1 + 0.9 * np.exp(-10)) / 10, rel=1e-4)


def test_a_chip_that_only_weak_cooling_holds():
    msh = rectangle(1e-3, 1e-3, 110, 110)
    u, v = unknown_in(V := space(msh))
    h = fem.Constant(msh, 1.0)
    L = 1e5 * v * ufl.dx - h * (u - 293) * v * ufl.ds
    problem = qodg.PrimalProblem(V, qodg.Law(lambda A: 400 * A, 2), L, u=u, dirichlet=[])
    for h.value, expected in (1.0, 318), (0.1, 543):
        u.x.array[:] = 0
        assert at(problem.solve(), 0, 5e-4) == pytest.approx(expected, rel=1e-6)
        assert problem.newton_steps <= 4


def test_springs_that_are_slack_at_the_guess():
    msh = rectangle(1, 1, 8, 8)
    u, v = unknown_in(V := space(msh))
    ends = ds_on(msh, wall(msh, 0, 0), wall(msh, 0, 1))
    L = -v * ufl.dx + 100 * ufl.max_value(-u, 0) * v * ends
    qodg.PrimalProblem(V, qodg.PowerLaw(2), L, u=u, dirichlet=[]).solve()
    assert integral(u * ends) / 2 == pytest.approx(-0.005, rel=1e-6)


def test_fast_diffusion_dies_out_and_stays_at_zero():
    u, v = unknown_in(V := space(rectangle(1, 1, 8, 8)))
    u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    old, peaks = u.copy(), []
    problem = qodg.PrimalProblem(V, qodg.PowerLaw(1.5), (old - u) / 0.02 * v * ufl.dx, u=u)
    for _ in range(25):
        old.x.array[:] = problem.solve().x.array
        peaks.append(largest(owned(u)))
    assert peaks == sorted(peaks, reverse=True)
    assert peaks[5] > 0.01
    assert peaks[-4:] == [0] * 4


def test_a_superconductor_in_si_units():
    msh = rectangle(5e-3, 5e-4, 50, 2)
    H, v = unknown_in(V := space(msh))
    old, field, critical = H.copy(), fem.Constant(msh, 0.0), 1e8
    law = qodg.Law(lambda A: 1e-4 * (ufl.inner(A, A) / critical**2) ** 19.5 * A / critical, 41)
    L = 4e-7 * np.pi * (old - H) / 2.5 * v * ufl.dx
    problem = qodg.PrimalProblem(V, law, L, u=H, dirichlet=qodg.Dirichlet(field, wall(msh, 0, 0)))
    for field.value in 4e4 * np.arange(1, 11):
        old.x.array[:] = problem.solve().x.array
    assert mean(H) / 2.5e-6 == pytest.approx(0.3266 * 5e5, rel=5e-3)


@pytest.mark.parametrize("declared", [1.2, 2.0, 4.0])
def test_an_exponent_that_differs_between_materials(declared):
    msh = rectangle(1, 1, 8, 8)
    V, p = space(msh), ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1.2, 4.0)
    law = qodg.Law(lambda A: ufl.inner(A, A) ** (p / 2 - 1) * A, declared)
    L = 0.01 * ufl.TestFunction(V) * ds_on(msh, wall(msh, 0, 1))
    problem = qodg.PrimalProblem(V, law, L, dirichlet=qodg.Dirichlet(0, wall(msh, 0, 0)))
    u = problem.solve()
    assert at(u, 1, 0.5) == pytest.approx(0.5 * 0.01 ** (1 / 3), rel=1e-6)
    assert at(u, 0.25, 0.5) == pytest.approx(0.25 * 0.01**5, abs=0.25 * problem.regularization)


def test_a_term_whose_rounding_does_not_shrink_with_u():
    u, v = unknown_in(V := space(rectangle(1, 1, 8, 8)))
    f = fem.Constant(V.mesh, 1.0)
    linear = qodg.PrimalProblem(V, qodg.PowerLaw(2), (1 - 10 * u) * v * ufl.dx, u=u).solve().copy()
    problem = qodg.PrimalProblem(V, qodg.PowerLaw(2), (f - 10 * (ufl.exp(u) - 1)) * v * ufl.dx, u=u)
    for f.value in 1e-9, 1e-12, 1.0, 1e-14:
        problem.solve()
        assert f.value == 1 or largest(owned(u) - f.value * owned(linear)) < 1e-15


def test_a_solve_owes_nothing_to_a_far_larger_solution_before_it():
    u, v = unknown_in(V := space(rectangle(1, 1, 6, 6)))
    k = fem.Constant(V.mesh, 1.0)
    problem = qodg.PrimalProblem(V, qodg.Law(lambda A: k * (1 + u * u) * A, 2), v * ufl.dx, u=u)
    first = problem.solve().copy()
    for k.value in 1e-20, 1.0:
        problem.solve()
    assert_same(u, first)


@pytest.mark.parametrize("term", ["none", "wall", "mass"])
def test_an_unloaded_insulator_is_named_unless_a_term_in_u_determines_it(term):
    msh = rectangle(1, 1, 6, 6)
    V, k = space(msh), fem.Function(space(msh, 0))
    k.interpolate(lambda x: 40.0 * (x[0] > 0.5))
    T, v = unknown_in(V)
    end = wall(msh, 0, 1)
    L = {"none": [], "wall": (300 - T) * v * ds_on(msh, end), "mass": (300 - T) * v * ufl.dx}[term]
    dirichlet = [qodg.Dirichlet(300, end)] if term == "none" else []
    problem = qodg.PrimalProblem(V, qodg.Law(lambda A: k * A, 2), L, u=T, dirichlet=dirichlet)
    if term == "mass":
        assert at(problem.solve(), 0.2, 0.4) == pytest.approx(300)
    else:  # The matrix is singular, so rounding decides between a warning and an error.
        with pytest.raises((UserWarning, qodg.ConvergenceError), match=r"vanish.* 50% "):
            problem.solve()


@pytest.mark.parametrize(("share", "message"), [(1.0, "vanish.* 100% "), (0.5, "vanish.* 50% ")])
def test_a_law_that_has_come_to_vanish_is_named(share, message):
    V = space(rectangle(1, 1, 6, 6))
    k = fem.Function(space(V.mesh, 0))
    k.x.array[:] = 1
    problem = qodg.PrimalProblem(V, qodg.Law(lambda A: k * A, 2), ufl.TestFunction(V) * ufl.dx)
    problem.solve()
    k.interpolate(lambda x: 1.0 * (x[0] > share))
    with pytest.raises(qodg.ConvergenceError, match=message):
        problem.solve()
