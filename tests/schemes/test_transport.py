"""Convection and mass terms on meshes that do not resolve them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    assert_same,
    assert_same_field,
    at,
    boundary,
    ds_on,
    integral,
    largest,
    mean,
    owned,
    rectangle,
    shuffled_mesh,
    space,
    unknown_in,
    wall,
)
from refusals import refused
from shapes import hooke, torus
from ufl import dot, dx, grad

import dolfinx_qodg as qodg

WAYS = "gradient", "flux", "drift"


def linear(nu):
    return qodg.Law(lambda A: nu * A, 2)


def convected(V, way, nu, b, source, **options):
    u, v = unknown_in(V)
    nu = fem.Constant(V.mesh, nu)
    b = b if isinstance(b, ufl.core.expr.Expr) else fem.Constant(V.mesh, b)
    if way == "drift":
        law = qodg.Law(lambda A: nu * A - b * u, 2)
        return qodg.PrimalProblem(V, law, source * v * dx, u=u, **options)
    term = -dot(b, grad(u)) * v if way == "gradient" else u * dot(b, grad(v))
    return qodg.PrimalProblem(V, linear(nu), (source * v + term) * dx, u=u, **options)


def unit_square(n):
    return mesh.create_unit_square(COMM, n, n)


@pytest.mark.sampled
@pytest.mark.parametrize(("k", "scheme"), [(2, "ldg"), (1, "sip"), (1, "cr")])
@pytest.mark.parametrize("way", WAYS)
def test_a_layer_that_the_mesh_misses_stays_in_its_cells(way, k, scheme):
    V = space(unit_square(16), k)
    problem = convected(V, way, 1e-6, [0.8, 0.6], 1, scheme=scheme)
    u = problem.solve()
    assert largest(owned(u) - 0.625) < 0.66
    x = ufl.SpatialCoordinate(V.mesh)
    assert_same_field(u, ufl.min_value(x[0] / 0.8, x[1] / 0.6), 2e-3 if k == 2 else 1e-2)
    assert_same(problem.boundary_flux(boundary(V.mesh)), -1)


@pytest.mark.sampled
@pytest.mark.parametrize("way", WAYS)
def test_a_smooth_solution_has_the_error_and_the_rate_of_upwind_dg(way):
    errors = []
    for n in 8, 16:
        V = space(unit_square(n), 2)
        x = ufl.SpatialCoordinate(V.mesh)
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        source = dot(ufl.as_vector([0.8, 0.6]), grad(exact)) + 2e-6 * np.pi**2 * exact
        u = convected(V, way, 1e-6, [0.8, 0.6], source).solve()
        errors.append(integral((u - exact) ** 2 * dx) ** 0.5)
    assert errors[1] == pytest.approx(5.3e-5, rel=0.02)
    assert errors[0] / errors[1] > 7.5


@pytest.mark.parametrize("point", [[0.21, 0.507], [0.25, 0.5]])
def test_a_point_source_leaves_whole(point):
    u, v = unknown_in(V := space(msh := unit_square(32), 2))
    L = [qodg.PointLoad([point]), -u.dx(0) * v * dx]
    with pytest.warns(UserWarning, match="point load"):
        problem = qodg.PrimalProblem(
            V, linear(1 / 3200), L, u=u, dirichlet=qodg.Dirichlet(0, wall(msh, 0, 0))
        )
    problem.solve()
    carried = integral(u * ds_on(msh, wall(msh, 0, 1)))
    assert carried == pytest.approx(1, abs=1e-7)
    assert_same(carried - problem.boundary_flux(wall(msh, 0, 0)), 1)


@pytest.mark.sampled
@pytest.mark.parametrize("way", WAYS)
def test_the_flux_of_a_layer_that_the_mesh_misses(way):
    V = space(msh := unit_square(8), 2)
    ends = wall(msh, 0, 0), wall(msh, 0, 1)
    data = [qodg.Dirichlet(0, end) for end in ends]
    problem = convected(V, way, 1 / 3200, [1.0, 0.0], 1, dirichlet=data)
    problem.solve()
    assert_same([problem.boundary_flux(end) for end in ends], [-1 / 3200, 1 / 3200 - 1], 1e-5)


@pytest.mark.sampled
@pytest.mark.parametrize(("k", "scheme"), [(2, "ldg"), (1, "ldg"), (1, "cr")])
def test_a_short_step_does_not_overshoot(k, scheme):
    u, v = unknown_in(V := space(unit_square(8), k))
    dt = fem.Constant(V.mesh, 1.0)
    problem = qodg.PrimalProblem(V, linear(1), (1 - u) / dt * v * dx, u=u, scheme=scheme)
    for dt.value, bound in (1e-8, 1.001), (1e-6, 1.02), (1e-4, 1.3), (1e-3, 1.3):
        assert largest(owned(problem.solve())) < bound


@pytest.mark.sampled
@pytest.mark.parametrize(("k", "nu"), [(2, 0.499), (1, 0.499), (2, 0.45), (1, 0.3)])
def test_a_tube_by_hand_is_lames_or_is_refused(k, nu):
    msh = mesh.create_rectangle(COMM, [[1, 0], [2, 1]], [8, 4])
    u, v = unknown_in(V := space(msh, k, (2,)))
    r, lam = ufl.SpatialCoordinate(msh)[0], fem.Constant(msh, 2 * nu / (1 - 2 * nu))
    law = qodg.Law(lambda A: r * (hooke(lam)(A) + lam * u[0] / r * ufl.Identity(2)), 2)
    hoop = 2 * u[0] / r + lam * (ufl.div(u) + u[0] / r)
    L = r * v[0] * ds_on(msh, wall(msh, 0, 1)) - hoop * v[0] * dx
    rollers = [qodg.Dirichlet(0, wall(msh, 1, y), component=1) for y in (0, 1)]
    problem = qodg.PrimalProblem(V, law, L, u=u, dirichlet=rollers)
    if nu > 0.49:
        with refused("outweigh the law"):
            problem.solve()
    else:
        assert at(problem.solve(), 1, 0.5)[0] == pytest.approx((5 - 2 * nu) / 6, rel=5e-3)


def test_an_inverse_law_refuses_a_drift_that_the_mesh_misses():
    u, v = unknown_in(V := space(unit_square(8), 2))
    b = fem.Constant(V.mesh, [1.0, 0.0])
    problem = qodg.MixedProblem(V, qodg.InverseLaw(lambda s: s + b * u, 2), v * dx, u=u)
    assert_same_field(problem.solve(), convected(V, "drift", 1.0, b, 1).solve(), 1e-2)
    b.value = [1e3, 0.0]
    with refused("write it in the load"):
        problem.solve()


@pytest.mark.sampled
@pytest.mark.parametrize("share", [0.0, 0.5])
@pytest.mark.parametrize("way", WAYS[:2])
def test_a_step_by_hand_may_convect_the_earlier_values(way, share):
    """A front enters a strip. Without their jumps, the earlier values would stay in their cells."""
    u, v = unknown_in(V := space(msh := rectangle(1, 0.1, 20, 2)))
    old = fem.Function(V)
    w = fem.Constant(msh, share) * (u - old) + old
    L = (old - u) / 0.002 * v * dx
    L += -w.dx(0) * v * dx if way == "gradient" else w * v.dx(0) * dx
    inlet = qodg.Dirichlet(1, wall(msh, 0, 0))
    problem = qodg.PrimalProblem(V, linear(1e-6), L, u=u, dirichlet=inlet)
    for _ in range(200):
        old.x.array[:] = u.x.array
        problem.solve()
    assert mean(u) == pytest.approx(0.04, rel=0.01)
    assert [at(u, x, 0.03)[0] for x in (0.2, 0.6)] == pytest.approx([1, 0], abs=0.03)


@pytest.mark.sampled
@pytest.mark.parametrize("way", WAYS[:2])
def test_burgers_shock_has_the_speed_of_rankine_and_hugoniot(way):
    u, v = unknown_in(V := space(msh := rectangle(1, 0.05, 20, 1)))
    clock = qodg.Clock(u)
    term = -u * u.dx(0) * v if way == "gradient" else u**2 / 2 * v.dx(0)
    L = (term - clock.rate(u) * v) * dx
    inlet = qodg.Dirichlet(1, wall(msh, 0, 0))
    problem = qodg.PrimalProblem(V, linear(1e-6), L, u=u, dirichlet=inlet)
    list(clock.run(problem, 1, step=0.02))
    assert mean(u) / 0.05 == pytest.approx(0.5, rel=1e-3)
    assert [at(u, x, 0.02)[0] for x in (0.3, 0.7)] == pytest.approx([1, 0], abs=0.02)


@pytest.mark.sampled
@pytest.mark.parametrize("way", ["gradient", "drift"])
def test_a_wave_of_two_components_in_any_units(way):
    """Sound goes once round a torus. The pressure is 1e6 times the speed."""
    u, v = unknown_in(V := space(torus(2, 6), 2, (2,)))
    u.interpolate(lambda x: np.outer([1e6, 1], np.sin(2 * np.pi * x[0])))
    first, clock = u.copy(), qodg.Clock(u)
    carried = ufl.as_vector([1e6 * u[1], 1e-6 * u[0]])
    L = -dot(clock.rate(u), v) * dx
    drift = ufl.outer(carried, ufl.as_vector([1, 0]))
    if way == "gradient":
        L, drift = L - dot(carried.dx(0), v) * dx, 0 * drift
    problem = qodg.PrimalProblem(V, qodg.Law(lambda A: 1e-7 * A - drift, 2), L, u=u, dirichlet=[])
    list(clock.run(problem, 1, step=0.01))
    for a in range(2):
        assert_same_field(u[a], first[a], 0.02)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["conditional", "quadrature", "tags"])
def test_a_wind_that_the_facets_cannot_evaluate_as_it_is_written(kind):
    """Darcy's wind is 1 in both layers, though k and the gradient of the head jump by 1e6."""
    u, v = unknown_in(V := space(msh := rectangle(1, 1, 4, 4), 2))
    x = ufl.SpatialCoordinate(msh)
    head = fem.Function(fem.functionspace(msh, ("P", 1)))
    head.interpolate(lambda x: np.minimum(x[0], 0.5) + 1e6 * np.maximum(x[0] - 0.5, 0))
    b = ufl.conditional(x[0] < 0.5, 1, 1e-6) * grad(head)
    L = (1 - dot(b, grad(u))) * v * dx
    if kind == "quadrature":
        element = basix.ufl.quadrature_element("triangle", (2,), degree=6)
        wind = fem.Function(Q := fem.functionspace(msh, element))
        wind.interpolate(fem.Expression(b, Q.element.interpolation_points))
        L = (1 - dot(wind, grad(u))) * v * dx
    elif kind == "tags":
        cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
        sides = 1 + (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5).astype(np.int32)
        part = dx(subdomain_data=mesh.meshtags(msh, 2, cells, sides))
        along = dot(grad(head), grad(u)) * v
        L = v * dx - along * part(1) - 1e-6 * along * part(2)
    data = qodg.Dirichlet(x[0], boundary(msh))
    problem = qodg.PrimalProblem(V, linear(1e-5), L, u=u, dirichlet=data)
    assert_same_field(problem.solve(), x[0], 1e-7)


def uneven(k, shape=()):
    """u and v on cells of such unlike size that θ takes all values."""
    msh = shuffled_mesh(2, 5)
    msh.geometry.x[:, 0] **= 2
    return unknown_in(space(msh, k, shape))


@pytest.mark.sampled
@pytest.mark.parametrize("is_weak", [False, True])
@pytest.mark.parametrize("k", [1, 2])
def test_a_nonlinear_law_keeps_a_solution_in_the_space(k, is_weak):
    u, v = uneven(k)
    x = ufl.SpatialCoordinate(msh := u.function_space.mesh)
    exact = 1 + x[0] + 2 * x[1]
    flux = (1 + exact**2) * grad(exact)
    L = (dot(flux, grad(v)) if is_weak else -ufl.div(flux) * v) * dx + 3e4 * (exact - u) * v * dx
    law, data = qodg.Law(lambda A: (1 + u**2) * A, 2), qodg.Dirichlet(exact, boundary(msh))
    problem = qodg.PrimalProblem(u.function_space, law, L, u=u, dirichlet=data)
    assert_same_field(problem.solve(), exact)
    assert problem.boundary_flux(boundary(msh)) == pytest.approx(0 if is_weak else 25, abs=1e-7)


def test_the_soil_of_richards_stays_hydrostatic():
    u, v = uneven(1)
    x = ufl.SpatialCoordinate(msh := u.function_space.mesh)
    law = qodg.Law(lambda A: ufl.exp(8 * u) * (A + ufl.as_vector([0, 1])), 2)
    table = qodg.Dirichlet(0, wall(msh, 1, 0))
    L = -10 * (u + x[1]) * v * dx
    problem = qodg.PrimalProblem(u.function_space, law, L, u=u, dirichlet=table)
    assert_same_field(problem.solve(), -x[1], 1e-9)


def test_the_jacobian_of_a_system_with_every_kind_of_term():
    u, v = uneven(2, (2,))
    x = ufl.SpatialCoordinate(msh := u.function_space.mesh)
    law = qodg.Law(lambda A: (1 + u**2) * A / 50 - ufl.outer(u[0] * u, ufl.as_vector([1, 2])), 2)
    L = dot(x - (3 + u[1]) * u.dx(1) - 20 * u, v) * dx - u[0] ** 2 * dot(u.dx(0), v.dx(0)) / 99 * dx
    L -= dot(u + u.dx(0) / 99, v) * ufl.ds + dot(ufl.avg(u), ufl.avg(v)) * ufl.dS
    data = [qodg.Dirichlet(x, wall(msh, 0, 0)), qodg.Dirichlet(1, wall(msh, 1, 0), component=1)]
    problem = qodg.PrimalProblem(u.function_space, law, L, u=u, dirichlet=data)
    problem.solve()
    system = problem.system
    point, _ = system.read_data()
    step, ahead, behind = (point.duplicate() for _ in range(3))
    step.array[:] = np.random.default_rng(COMM.rank).normal(size=step.local_size)
    for sign, residual in (1, ahead), (-1, behind):
        system.assign(point + sign * 1e-7 * step, move_lagged=False)
        system.residual(residual)
    system.assign(point, move_lagged=False)
    system.linearize()
    assert_same((system.jacobian @ step).array, (ahead - behind).array / 2e-7, 1e-5)


def test_a_rate_of_the_gradient_damps_as_kelvin_and_voigt_have_it():
    u, v = unknown_in(V := space(shuffled_mesh(2, 6), 2))
    u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    first, clock = mean(u), qodg.Clock(u)
    problem = qodg.PrimalProblem(V, linear(1), -dot(clock.rate(grad(u)), grad(v)) * dx, u=u)
    list(clock.run(problem, 1, step=0.02))
    assert mean(u) / first == pytest.approx(np.exp(-1), rel=5e-3)


@pytest.mark.parametrize("nu", [1e-7, 1e-9])
def test_a_uniform_inflow_fills_the_domain(nu):
    V = space(msh := unit_square(4), 2)
    inlet = qodg.Dirichlet(1, wall(msh, 0, 0))
    u = convected(V, "gradient", nu, [1.0, 0.0], 0, dirichlet=inlet).solve()
    assert_same(owned(u), np.ones_like(owned(u)), 1e-8)


def test_results_are_those_of_the_last_solve_whatever_has_changed_since():
    V = space(msh := unit_square(4))
    nu, source = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
    problem = qodg.PrimalProblem(V, linear(nu), source * ufl.TestFunction(V) * dx)
    problem.solve()
    nu.value, source.value = 5.0, 7.0
    assert_same(problem.boundary_flux(boundary(msh)), -1)
    assert_same(problem.flux, problem.gradient)
    assert (nu.value, source.value) == (5, 7)
