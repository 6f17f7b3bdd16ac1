"""A run that is saved and loaded on other ranks goes on as it would have."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import assert_same, boundary, mean, pose, shuffled_mesh, space, unknown_in
from transients import LINEAR, finish, insulated
from ufl import dx

import dolfinx_qodg as qodg

POINTS = np.random.default_rng(0).random((20, 2))


def melting(scheme, u, clock, density):
    V, t = u.function_space, clock.time
    L = (ufl.sin(5 * t) - clock.rate(density * (1 + t) * (u + u**3))) * ufl.TestFunction(V) * dx
    cold = qodg.Dirichlet(t, boundary(V.mesh, lambda x: x[0] < 1e-9))
    return pose(V, scheme, 3, 0.1, L, u=u, dirichlet=cold)


@pytest.mark.parametrize(
    ("scheme", "k", "steps"),
    [("ldg", 2, {"tolerance": 1e-3}), ("cr", 1, {"step": 0.07}), ("mixed-ldg", 1, {"step": 0.07})],
)
def test_a_resumed_run_equals_the_uninterrupted_one(scheme, k, steps, folder):
    msh = shuffled_mesh(2, 4)
    u, _ = unknown_in(space(msh, k, scheme=scheme))
    u.interpolate(lambda x: x[0] * x[1])
    clock, density = qodg.Clock(u), fem.Constant(msh, 1.0)
    times = []
    for time in clock.run(melting(scheme, u, clock, density), 1, stops=[0.4], **steps):
        density.value = 1 + 1e-3 * time
        times.append(time)
        if time == 0.4:
            qodg.save(folder / "state", msh, clock=clock, density=density, u=u)

    _, fields = qodg.load(folder / "state", MPI.COMM_SELF)
    later = times[: fields["clock"].steps]
    for time in fields["clock"].run(melting(scheme, **fields), 1, **steps):
        fields["density"].value = 1 + 1e-3 * time
        later.append(time)
    assert later == times
    assert fields["clock"].solves == clock.solves
    assert_same(qodg.evaluate(fields["u"], POINTS), qodg.evaluate(u, POINTS), 1e-6)


def test_a_second_derivative_keeps_its_speed(folder):
    def swinging(u, clock):
        L = -(clock.rate(clock.rate(u)) + u) * ufl.TestFunction(u.function_space) * dx
        return qodg.PrimalProblem(u.function_space, LINEAR, L, u=u, dirichlet=[])

    u, _, clock = insulated(1.0)
    problem = swinging(u, clock)
    finish(clock, problem, 1, step=0.2)
    qodg.save(folder / "state", u.function_space.mesh, u=u, clock=clock)
    domain, fields = qodg.load(folder / "state")
    qodg.save(folder / "state", domain, **fields)
    _, fields = qodg.load(folder / "state")
    assert_same(mean(fields["clock"].rate(fields["u"])), mean(clock.rate(u)))
    finish(clock, problem, 2, step=0.2)
    finish(fields["clock"], swinging(**fields), 2, step=0.2)
    assert_same(mean(fields["u"]), mean(u))


def test_a_clock_that_has_not_run(folder):
    u, _, clock = insulated(2.0, start=5.0)
    qodg.save(folder / "state", u.function_space.mesh, u=u, clock=clock)
    _, fields = qodg.load(folder / "state")
    problem = melting("ldg", density=1, **fields)
    assert finish(fields["clock"], problem, 5.5, step=0.5) == [5.5]


def test_changing_data_that_are_not_saved_are_named(folder):
    u, _, clock = insulated(1.0)
    density = fem.Function(u.function_space, name="density")
    density.x.array[:] = 1
    finish(clock, melting("ldg", u, clock, density), 0.2, step=0.1)
    qodg.save(folder / "state", u.function_space.mesh, u=u, clock=clock)
    density.x.array[:] = 2
    with pytest.warns(UserWarning, match="'density' changes under a rate"):
        qodg.save(folder / "state", u.function_space.mesh, u=u, clock=clock)
    qodg.save(folder / "state", u.function_space.mesh, clock=clock, rho=density, t=clock.time)
    _, fields = qodg.load(folder / "state")
    clock = fields["clock"]
    assert fields["t"] is clock.time
    with pytest.warns(UserWarning, match="rho changed under a rate"):
        clock.run(melting("ldg", clock.u, clock, 2), 1)
