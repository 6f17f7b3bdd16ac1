"""Flows as engineers pose them: published ones, units, materials, changes and bad input."""

import drawn_flows
import flows
import meshio
import numpy as np
import published_flows as published
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    ROOT,
    assert_same,
    assert_same_field,
    assert_small,
    boundary,
    grid,
    integral,
    largest,
    make_mesh,
    owned,
    rectangle,
    run,
    shuffled_mesh,
    space,
    unknown_in,
    wall,
)
from transients import finish
from ufl import dot, dx, grad

import dolfinx_qodg as qodg

LINEAR = qodg.PowerLaw(2)


@pytest.mark.sampled
@pytest.mark.parametrize("length", [160, 40, 10])
@pytest.mark.parametrize("experiment", "DB")
def test_ismip_hom(experiment, length):
    (speed,) = published.glacier(experiment, length, 1).values
    assert speed == pytest.approx(published.SPEEDS[experiment][length], rel=0.01)


@pytest.mark.serial
def test_ismip_hom_in_3d():
    (speed,) = published.glacier("A", 10, 0).values
    assert speed == pytest.approx(published.SPEEDS["A"][10], rel=0.03)


@pytest.mark.sampled
@pytest.mark.parametrize(("slips", "levels"), [(True, 2), (False, 3)])
def test_a_line_load_in_an_annulus(slips, levels):
    (speed,) = published.annulus(slips, levels).values
    assert speed == pytest.approx(published.SINKING[slips], rel=1e-3)


@pytest.mark.serial
def test_the_drag_of_a_cylinder():
    problem, (drag, lift, difference) = published.cylinder(1)
    assert 5 * problem.newton_steps < problem.linear_iterations < 250
    assert drag == pytest.approx(published.CYLINDER["drag"], rel=1e-3)
    assert lift == pytest.approx(published.CYLINDER["lift"], rel=0.05)
    assert difference == pytest.approx(published.CYLINDER["pressure difference"], rel=0.01)


@pytest.mark.sampled
@pytest.mark.parametrize("material", ["sinker", "layer"])
def test_the_iterations_stay_flat_and_bear_a_contrast(material):
    coarse, fine = (flows.box(2, cells) for cells in (16, 32))
    first, plain = (flows.iterations(flows.two_fluids(m, 2, material, 1)) for m in (coarse, fine))
    assert plain < min(1.3 * first, 70)
    for contrast in 1e6, 1e-6:
        assert flows.iterations(flows.two_fluids(fine, 2, material, contrast)) < 3 * plain


@pytest.mark.serial
@pytest.mark.parametrize("seed", [6, 9, 11])
def test_a_drawn_flow_is_about_as_exact_as_the_plain_one(seed):
    assert all(drawn_flows.ratios(drawn_flows.draw(seed)) < drawn_flows.FACTOR)


@pytest.mark.serial
def test_a_rough_solve_takes_as_many_iterations_on_eight_ranks():
    script = """
import flows
problem = flows.two_fluids(flows.box(3, 6), 2, "sinker", 1e6)
problem.solve(tolerance=2)
flows.say(problem.linear_iterations)
"""
    one, eight = (int(run("-c", script, ranks=n, cwd=ROOT / "benchmarks").stdout) for n in (1, 8))
    assert abs(eight - one) <= 3


def test_a_long_channel_takes_no_more_iterations_than_a_box():
    msh = rectangle(50, 1, 150, 3)
    V, x = space(msh, 1, (2,)), ufl.SpatialCoordinate(msh)
    inflow = qodg.Dirichlet(ufl.as_vector([x[1] * (1 - x[1]), 0]), boundary(msh))
    options = {"pc_type": "mg", "snes_rtol": 1e-8}
    problem = qodg.StokesProblem(V, LINEAR, [], dirichlet=inflow, petsc_options=options)
    assert flows.iterations(problem) < 70
    exactly = {"ksp_type": "preonly", "pc_type": "lu"}
    direct = qodg.StokesProblem(V, LINEAR, [], dirichlet=inflow, petsc_options=exactly)
    assert_same(problem.u, direct.solve(), 1e-6)
    assert_same(problem.pressure, direct.pressure, 1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize(("k", "scheme"), [(2, "ldg"), (1, "cr")])
def test_multigrid_bears_convection(k, scheme):
    msh = flows.box(2, 48 // k)
    iterative, direct = (
        flows.cavity(msh, k, 200, scheme=scheme, petsc_options={"pc_type": kind})
        for kind in ("mg", "lu")
    )
    assert flows.iterations(iterative) < 40 * iterative.newton_steps
    assert_same(iterative.u, direct.solve(), 1e-6)


def test_the_rounding_at_a_runaway_excuses_no_residual():
    """Full steps diverge here. The same flow is reached by raising the Reynolds number."""
    msh = flows.box(2, 8)
    start = None
    for reynolds in 250, 500, 750, 1000:
        start = flows.cavity(msh, 2, reynolds).solve(start=start)
    assert_same(flows.cavity(msh, 2, 1000).solve(), start, 1e-6)


@pytest.mark.serial
def test_a_thinning_fluid_gets_up_to_speed_from_rest():
    msh = flows.box(2, 10)
    start = None
    for reynolds in 100, 200, 300, 400:
        start = flows.cavity(msh, 2, reynolds, 1.5).solve(start=start)
    cold = flows.cavity(msh, 2, 400, 1.5)
    assert_same(cold.solve(), start, 1e-6)
    assert cold.newton_steps < 60


def tank(p, tilt, metre=1.0, stiffness=1.0):
    """A closed tank whose fluid is a little heavier on one side."""
    msh = shuffled_mesh(2, 4, scale=metre)
    V, x = space(msh, 2, (2,)), ufl.SpatialCoordinate(msh)
    K, tilt = fem.Constant(msh, stiffness), fem.Constant(msh, tilt)
    weight = K * (1 + tilt * x[0]) / fem.Constant(msh, metre)
    law = qodg.Law(lambda D: K * qodg.PowerLaw(p)(D), p)
    return qodg.StokesProblem(V, law, -weight * ufl.TestFunction(V)[1] * dx), tilt


@pytest.mark.sampled
@pytest.mark.parametrize("p", [4 / 3, 3])
def test_units_only_scale_a_flow_that_rests_and_wakes_again(p):
    plain, _ = tank(p, 1e-3)
    scaled, tilt = tank(p, 1e-3 / 2**20, 2.0**20, 2.0**60)
    assert_same(owned(scaled.solve()) / 2**20, owned(plain.solve()), 1e-3)
    assert_same(owned(scaled.pressure) / 2**60, owned(plain.pressure), 1e-6)
    tilt.value = 0
    assert_small(largest(owned(scaled.solve())) / 2**20, largest(owned(plain.u)), 1e-4)
    tilt.value = 8e-3 / 2**20
    assert_same(owned(scaled.solve()) / 2**20, 8 ** (1 / (p - 1)) * owned(plain.u), 1e-3)


def test_each_closed_piece_has_a_pressure_of_mean_zero_and_an_open_one_its_own():
    points, cells = grid(2, 2)
    pieces = [points + np.array([2 * i, 0]) for i in range(3)]
    msh = make_mesh(np.vstack(pieces), np.vstack([cells + 9 * i for i in range(3)]))
    V, x = space(msh, 2, (2,)), ufl.SpatialCoordinate(msh)
    lid = boundary(msh, lambda x: (x[0] > 3.5) & (x[1] > 1 - 1e-9))
    walls = qodg.Dirichlet(0, np.setdiff1d(boundary(msh), lid))
    problem = qodg.StokesProblem(V, LINEAR, -ufl.TestFunction(V)[1] * dx, dirichlet=walls)
    assert_small(largest(owned(problem.solve())), 1, 1e-12)
    assert_same_field(problem.pressure, ufl.conditional(x[0] > 3.5, 1, 0.5) - x[1])


@pytest.mark.parametrize("kind", ["lu", "jacobi"])
def test_a_flow_on_two_cells_leaves_a_rank_without_any(kind):
    msh = rectangle(1, 1, 1, 1)
    u, v = unknown_in(space(msh, 2, (2,)))
    L = (1e4 * (1 - u[0]) * v[0] - v[1]) * dx
    options = {
        "dirichlet": qodg.Dirichlet([1, 0], boundary(msh)),
        "petsc_options": {"pc_type": kind},
    }
    problem = qodg.StokesProblem(u.function_space, LINEAR, L, u=u, **options)
    assert_same_field(problem.solve(), fem.Constant(msh, [1.0, 0.0]), 1e-9)
    assert_same_field(problem.pressure, 0.5 - ufl.SpatialCoordinate(msh)[1], 1e-7)


def test_data_that_do_not_conserve_mass_are_refused_with_the_excess():
    msh = shuffled_mesh(2, 3)
    outflow = fem.Constant(msh, [2.0, 0.0])
    walls = np.concatenate([wall(msh, 1, 0), wall(msh, 1, 1)])
    conditions = [qodg.Dirichlet([2, 0], wall(msh, 0, 0)), qodg.Dirichlet(outflow, wall(msh, 0, 1))]
    V = space(msh, 1, (2,))
    problem = qodg.StokesProblem(V, LINEAR, [], dirichlet=[*conditions, qodg.Slip(walls)])
    problem.solve()
    outflow.value[0] = 1.75
    with pytest.raises(ValueError, match=r"conserve mass: 0\.25 more flows in than out"):
        problem.solve()
    assert_same_field(problem.u, fem.Constant(msh, [2.0, 0.0]))


def test_a_fast_lid_hides_no_leak():
    msh = shuffled_mesh(2, 3)
    leak, lid = (
        qodg.Dirichlet([0.05, 0], wall(msh, 0, 0)),
        qodg.Dirichlet([1e3, 0], wall(msh, 1, 1)),
    )
    conditions = [qodg.Dirichlet(0, boundary(msh)), leak, lid]
    with pytest.raises(ValueError, match=r"conserve mass: 0\.05 more flows in"):
        qodg.StokesProblem(space(msh, 1, (2,)), LINEAR, [], dirichlet=conditions).solve()


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((), {}, "must hold a velocity"),
        ((3,), {}, "must hold a velocity"),
        ((2,), {"scheme": "iidg"}, "one of ldg, cr"),
        ((2,), {"scheme": "sip"}, "one of ldg, cr"),
        ((2,), {"scheme": "cr", "alpha": 0}, "alpha > 0"),
        ((2,), {"petsc_options": {"ksp_type": "minres"}}, "does not suit a flow"),
        ((2,), {"petsc_options": {"pc_type": "fieldsplit"}}, "split into its fields"),
    ],
)
def test_bad_input(shape, options, message):
    with pytest.raises(ValueError, match=message):
        qodg.StokesProblem(space(shuffled_mesh(2, 2), 1, shape), LINEAR, [], **options)


def test_a_flow_is_refined_where_the_lid_meets_the_walls_and_is_written(folder):
    def pose(msh):
        conditions = qodg.Dirichlet(0, boundary(msh)), qodg.Dirichlet([1, 0], wall(msh, 1, 1))
        return qodg.StokesProblem(space(msh, 2, (2,)), qodg.PowerLaw(1.5), [], dirichlet=conditions)

    estimates = []
    problem = qodg.solve_adaptive(
        pose, shuffled_mesh(2, 3), max_dofs=1500, callback=lambda _, e: estimates.append(e.total)
    )
    assert estimates[-1] < 0.7 * estimates[0]
    qodg.write_vtk(folder / "flow.vtu", problem)
    qodg.plot(folder / "flow.png", problem.u, streamlines=True)
    pressures = meshio.read(folder / "flow.vtu").point_data["pressure"]
    assert_same(np.abs(pressures).max(), largest(owned(problem.pressure)))
    assert (folder / "flow.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="two components"):
        qodg.plot(folder / "flow.png", problem.pressure, streamlines=True)


def vortex(u, clock):
    """Return a problem and its solution, a vortex that swells and fades, with moving walls."""
    V = u.function_space
    x, t = ufl.pi * ufl.SpatialCoordinate(V.mesh), ufl.variable(clock.time)
    exact = ufl.perp(grad(ufl.sin(x[0]) * ufl.sin(x[1]))) * (2 + ufl.sin(3 * t))
    force = ufl.diff(exact, t) + ufl.pi**2 * exact - clock.rate(u)
    data = qodg.Dirichlet(exact, boundary(V.mesh))
    L = dot(force, ufl.TestFunction(V)) * dx
    return qodg.StokesProblem(V, LINEAR, L, u=u, dirichlet=data), exact


def started():
    u, _ = unknown_in(space(shuffled_mesh(2, 5), 1, (2,)))
    clock = qodg.Clock(u)
    problem, exact = vortex(u, clock)
    u.interpolate(fem.Expression(exact, u.function_space.element.interpolation_points))
    return clock, problem, exact


@pytest.mark.sampled
@pytest.mark.parametrize("steps", [{"tolerance": 1e-5}, {"step": 1e-6}])
def test_short_steps_do_not_lock_a_flow(steps):
    clock, problem, exact = started()
    error, errors = fem.form((clock.u - exact) ** 2 * dx), []
    for _ in clock.run(problem, 0.1 if "tolerance" in steps else 4e-5, **steps):
        assert clock.solves < 90
        errors.append(COMM.allreduce(fem.assemble_scalar(error)) / integral(exact**2 * dx))
    assert errors[-1] < min(1.05 * errors[0], 0.1**2)


def test_water_at_rest_takes_long_steps():
    u, v = unknown_in(space(shuffled_mesh(2, 3), 2, (2,)))
    clock = qodg.Clock(u)
    L = -1000 * (9.81 * v[1] + dot(clock.rate(u), v)) * dx
    problem = qodg.StokesProblem(u.function_space, qodg.Law(lambda D: 2e-3 * D, 2), L, u=u)
    finish(clock, problem, 5, tolerance=1e-3)
    assert clock.solves < 25
    assert_small(largest(owned(u)), 9.81 * 5, 1e-11)


def test_a_resumed_flow_equals_the_uninterrupted_one(folder):
    clock, problem, _ = started()
    finish(clock, problem, 3e-3, step=1e-3)
    qodg.save(folder / "flow", clock.u.function_space.mesh, clock=clock)
    finish(clock, problem, 6e-3, step=1e-3)
    loaded = qodg.load(folder / "flow", COMM)[1]["clock"]
    resumed, _ = vortex(loaded.u, loaded)
    finish(loaded, resumed, 6e-3, step=1e-3)
    for ours, theirs in (resumed.u, problem.u), (resumed.pressure, problem.pressure):
        assert_same(integral(ours**2 * dx), integral(theirs**2 * dx), 1e-7)
