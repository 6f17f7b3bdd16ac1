"""Fluids that must stay at rest, or keep a rigid motion, and the velocity that carries things."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    assert_same,
    assert_same_field,
    assert_small,
    at,
    boundary,
    ds_on,
    integral,
    largest,
    owned,
    rectangle,
    shuffled_mesh,
    space,
    unknown_in,
    wall,
)
from refusals import refused
from shapes import annulus, ball, torus
from ufl import dot, dx, grad

import dolfinx_qodg as qodg

FALLING = 9810 / 1e-3  # The speed that water's weight would give it, on a length of 1 m.


def fluid(mu=1e-3):
    return qodg.Law(lambda D: 2 * mu * D, 2)


def channel(inflow):
    """Water at rest between slip walls. The inflow is a function of the time."""
    u, v = unknown_in(V := space(msh := rectangle(1, 0.25, 8, 2), 2, (2,)))
    clock = qodg.Clock(u)
    walls = qodg.Slip(np.union1d(wall(msh, 1, 0), wall(msh, 1, 0.25)))
    data = [qodg.Dirichlet(inflow(clock.time), wall(msh, 0, 0)), walls]
    L = -1000 * dot(clock.rate(u), v) * dx
    return clock, qodg.StokesProblem(V, fluid(), L, u=u, dirichlet=data)


@pytest.mark.parametrize("steps", [{}, {"step": 0.5}])
def test_an_inlet_that_is_open_from_the_start(steps):
    clock, problem = channel(lambda t: [1, 0])
    for _ in clock.run(problem, 2, **steps):
        assert_same_field(problem.u, fem.Constant(problem.u.function_space.mesh, [1.0, 0.0]))
        assert_small(largest(owned(problem.pressure)), 1000 / clock.step, 1e-10)


@pytest.mark.sampled
@pytest.mark.parametrize(("kink", "is_callable"), [(0.5, False), (0.53, False), (0.53, True)])
def test_the_pressure_after_a_kink_in_the_inflow(kink, is_callable):
    def inflow(t):
        if is_callable:
            return lambda x: [min(t.value, kink), 0]
        return ufl.as_vector([ufl.min_value(t, kink), 0])

    clock, problem = channel(inflow)
    pressures = {t: at(problem.pressure, 0, 0.1)[0] for t in clock.run(problem, 0.8, step=0.1)}
    assert kink in pressures
    assert_same(list(pressures.values()), [1000 * (t <= kink) for t in pressures], 1e-8)


@pytest.mark.sampled
@pytest.mark.filterwarnings("ignore:A Slip wall")
@pytest.mark.parametrize(
    ("degrees", "is_groove"), [(15, False), (10, True), (1, False), (0.01, True)]
)
def test_water_rests_on_a_ramp_and_in_a_groove(degrees, is_groove):
    msh = mesh.create_unit_square(COMM, 8, 8)
    data = [
        qodg.Slip(wall(msh, 1, 0)),
        qodg.Dirichlet(0, np.union1d(wall(msh, 0, 0), wall(msh, 0, 1))),
    ]
    x, y, _ = msh.geometry.x.T
    y += (1 - y) * np.tan(np.radians(degrees)) * (abs(x - 0.5) if is_groove else (x - 0.5).clip(0))
    V = space(msh, 1, (2,))
    L = -9810 * (1 + ufl.SpatialCoordinate(msh)[1] ** 2) * ufl.TestFunction(V)[1] * dx
    u = qodg.StokesProblem(V, fluid(), L, dirichlet=data).solve()
    assert_small(largest(owned(u)), FALLING, 1e-13)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("dim", "k", "degree", "slips", "moves"),
    [
        (2, 1, 2, False, False),
        (2, 2, 3, True, False),
        (2, 1, 2, True, True),
        (3, 1, 2, False, True),
    ],
)
def test_water_rests_in_a_round_tank(dim, k, degree, slips, moves):
    u, v = unknown_in(V := space(msh := ball(dim, degree, 3 - dim), k, (dim,)))
    L = (-9810 * v[1] - moves * dot(10 * u + grad(u) * u, v)) * dx
    walls = qodg.Slip(boundary(msh)) if slips else None
    qodg.StokesProblem(V, fluid(), L, u=u, dirichlet=walls).solve()
    assert_small(largest(owned(u)), FALLING, 1e-12)


@pytest.mark.parametrize(("slips", "bound"), [(False, 1e-6), (True, 1e-3)])
def test_water_rests_under_radial_gravity(slips, bound):
    V = space(msh := annulus(2, 1), 2, (2,))
    x = ufl.SpatialCoordinate(msh)
    L = -9810 * dot(x, ufl.TestFunction(V)) / ufl.sqrt(dot(x, x)) * dx
    walls = qodg.Slip(boundary(msh)) if slips else None
    assert largest(owned(qodg.StokesProblem(V, fluid(), L, dirichlet=walls).solve())) < bound


def test_two_fluids_rest_in_a_closed_box():
    V = space(msh := mesh.create_unit_square(COMM, 4, 4), 2, (2,))
    mu = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 0.5, 1e4, 1e-3)
    problem = qodg.StokesProblem(V, fluid(mu), -9810 * ufl.TestFunction(V)[1] * dx)
    assert_small(largest(owned(problem.solve())), FALLING, 1e-13)


def test_a_spin_in_round_walls_lasts():
    u, v = unknown_in(V := space(msh := annulus(2, 1), 2, (2,)))
    u.interpolate(lambda x: [-x[1], x[0]])
    clock = qodg.Clock(u)
    L = -dot(clock.rate(u), v) * dx
    problem = qodg.StokesProblem(V, fluid(1e4), L, u=u, dirichlet=qodg.Slip(boundary(msh)))
    list(clock.run(problem, 100))
    assert_same_field(u, ufl.perp(ufl.SpatialCoordinate(msh)), 1e-7)


def test_a_stress_that_is_rounding_is_refused():
    V = space(msh := qodg.periodic(mesh.create_unit_square(COMM, 4, 4), [1, 0]), 2, (2,))
    stiff = fem.Constant(msh, 1e8)
    mu = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 0.5, stiff, 1e-3)
    L = dot(ufl.as_vector([1, -1e4]), ufl.TestFunction(V)) * dx
    problem = qodg.StokesProblem(V, fluid(mu), L, dirichlet=qodg.Dirichlet(0, wall(msh, 1, 0)))
    problem.solve()
    assert at(problem.pressure, 0.5, 0.75) == pytest.approx(2500, rel=1e-5)
    stiff.value = 1e16
    with refused("Rounding in the velocity", qodg.ConvergenceError):
        problem.solve()


def test_a_slab_that_its_bed_cannot_bear_is_refused_at_once():
    u, v = unknown_in(V := space(msh := qodg.periodic(rectangle(1, 0.5, 8, 4), [1, 0]), 2, (2,)))
    bed, most = wall(msh, 1, 0), fem.Constant(msh, 0.2)
    L = (v[0] - 10 * v[1]) * dx - most * dot(u, v) / ufl.sqrt(dot(u, u) + 1e-4) * ds_on(msh, bed)
    problem = qodg.StokesProblem(V, qodg.PowerLaw(4 / 3, 1e-3), L, u=u, dirichlet=qodg.Slip(bed))
    with refused("cannot bear its load.* 60%"):
        problem.solve()
    assert problem.newton_steps == 0
    most.value = 0.625
    assert at(problem.solve(), 0.5, 0)[0] == pytest.approx(0.04 / 3, rel=1e-2)


MESHES = {
    "plain": lambda: shuffled_mesh(2, 4),
    "curved": lambda: annulus(3),
    "periodic": lambda: torus(2, 4, 1),
    "cube": lambda: shuffled_mesh(3, 2),
    "ball": lambda: ball(3, 2, 0),
}


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "k", "scheme"),
    [*((name, 1 if name == "ball" else 2, "ldg") for name in MESHES), ("plain", 1, "cr")],
)
def test_the_velocity_has_no_divergence_and_keeps_a_concentration_uniform(name, k, scheme):
    dim = (msh := MESHES[name]()).topology.dim
    V = space(msh, k, (dim,), scheme)
    x, v = ufl.SpatialCoordinate(msh), ufl.TestFunction(V)
    walls = qodg.Slip(boundary(msh)) if name == "plain" else None
    stirring = fem.Constant(msh, 1.0)
    L = stirring * (x[1] * v[0] + ufl.sin(2 * np.pi * x[0]) * v[1]) * dx
    flow = qodg.StokesProblem(V, fluid(), L, dirichlet=walls, scheme=scheme)
    b = flow.velocity
    assert largest(b.x.array) == 0
    c, w = unknown_in(space(msh))
    L = ((1 - c) * w + c * dot(b, grad(w))) * dx
    carried = qodg.PrimalProblem(c.function_space, qodg.PowerLaw(2), L, u=c, dirichlet=[])
    for stirring.value in 1.0, -2.0:
        flow.solve()
        size = integral(grad(b) ** 2 * dx) ** 0.5
        assert_small(integral(ufl.div(b) ** 2 * dx) ** 0.5, size, 1e-9)
        assert_same_field(b, flow.u, 0.2 if k > 1 else 0.9)  # They differ by about u's error.
        assert_same(owned(carried.solve()), np.ones_like(owned(c)), 1e-8)


def test_data_that_conserve_mass_only_to_rounding_or_to_quadrature():
    V = space(msh := mesh.create_unit_square(COMM, 4, 4), 2, (2,))
    x = ufl.SpatialCoordinate(msh)
    lid = ufl.as_vector([x[1] * ufl.sin(np.pi * x[0]) ** 2, 0])
    for data in lid, ufl.perp(grad(ufl.exp(3 * x[0] + x[1] ** 2))):
        problem = qodg.StokesProblem(V, fluid(), [], dirichlet=qodg.Dirichlet(data, boundary(msh)))
        problem.solve()
        size = integral(grad(problem.velocity) ** 2 * dx) ** 0.5
        assert_small(integral(ufl.div(problem.velocity) ** 2 * dx) ** 0.5, size, 1e-11)


@pytest.mark.sampled
@pytest.mark.parametrize(("dim", "k", "scheme"), [(3, 1, "cr"), (2, 1, "ldg"), (2, 1, "cr")])
def test_no_step_by_hand_lets_a_rough_flow_grow(dim, k, scheme):
    u, v = unknown_in(V := space(shuffled_mesh(dim, 8 - 2 * dim), k, (dim,)))
    old, rate = fem.Function(V), fem.Constant(V.mesh, 1.0)
    problem = qodg.StokesProblem(V, fluid(0.5), rate * dot(old - u, v) * dx, u=u, scheme=scheme)
    energy = fem.form(u**2 * dx)
    for rate.value in 1e2, 1e3, 1e4, 1e5:
        u.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(u.x.array))
        u.x.scatter_forward()
        energies = []
        for _ in range(6):
            old.x.array[:] = u.x.array
            problem.solve()
            energies.append(COMM.allreduce(fem.assemble_scalar(energy)))
        assert all(np.diff(energies[1:]) < 0)


def test_the_free_stream_is_a_first_guess():
    u, v = unknown_in(V := space(msh := mesh.create_unit_square(COMM, 4, 4), 2, (2,)))
    u.interpolate(lambda x: [0.5 + 0 * x[0], 0 * x[0]])
    stream = fem.Constant(msh, [1.0, 0.0])
    sides = qodg.Slip(np.union1d(wall(msh, 1, 0), wall(msh, 1, 1)))
    walls = [qodg.Dirichlet(stream, wall(msh, 0, 0)), sides]
    problem = qodg.StokesProblem(V, fluid(), -dot(grad(u) * u, v) * dx, u=u, dirichlet=walls)
    for _ in range(2):
        assert_same_field(problem.solve(), stream, 1e-10)


@pytest.mark.parametrize("scheme", ["ldg", "cr"])
def test_short_steps_in_a_periodic_box_take_one_solve_each(scheme):
    msh = qodg.periodic(mesh.create_unit_square(COMM, 8, 8), [[1, 0], [0, 1]])
    u, v = unknown_in(V := space(msh, 1, (2,)))

    def vortices(x):
        sin, cos = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
        return [1 + sin[0] * cos[1], -cos[0] * sin[1]]

    u.interpolate(vortices)
    clock = qodg.Clock(u)
    L = -dot(clock.rate(u), v) * dx
    problem = qodg.StokesProblem(V, fluid(), L, u=u, dirichlet=[], scheme=scheme)
    assert len(list(clock.run(problem, 2e-7, step=1e-7))) == 2
    assert clock.solves == 3  # The first makes the data free of divergence.
    assert integral(u[0] * dx) == pytest.approx(1, rel=1e-9)
