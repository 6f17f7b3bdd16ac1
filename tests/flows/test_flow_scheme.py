"""The scheme of a flow against identities and exact solutions."""

import flows
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    assert_same,
    assert_same_field,
    assert_small,
    boundary,
    integral,
    largest,
    left,
    owned,
    random_function,
    rectangle,
    shuffled_mesh,
    space,
    unknown_in,
    vector,
    wall,
)
from published_flows import annulus
from ufl import dot, dx, grad

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.matrices.products import multiplied_out
from dolfinx_qodg.backend.mpi.numbering import owned_vector
from dolfinx_qodg.backend.reference import barycentric
from dolfinx_qodg.spaces.bubbles import bubbles
from dolfinx_qodg.spaces.quadrature import part_rule

LINEAR = qodg.PowerLaw(2)


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "k"), flows.ELEMENTS)
def test_a_bubble_finds_its_part_of_a_gradient_and_nothing_of_a_low_degree(dim, k):
    fields = bubbles(dim, k)
    rules = [part_rule(corners, 2 * fields.degree) for corners in fields.parts]
    x, weights = (
        np.concatenate([r[f"quadrature_{n}"] for r in rules]) for n in ("points", "weights")
    )
    values, direction = fields.values(barycentric(x)), np.arange(1.0, 1 + dim)
    t = 0.3 + x @ direction
    pressure, slope = t ** (fields.degree - 1), (fields.degree - 1) * t ** (fields.degree - 2)
    found = np.einsum("q,x,qxj->j", weights * slope, direction, values)
    assert_same(found, -(weights * pressure) @ fields.divergences(x))
    for power in range(k - 1):
        assert_small(np.abs(np.einsum("q,qxj", weights * t**power, values)).max(), 1, 1e-11)


@pytest.mark.parametrize("is_curved", [False, True])
def test_the_divergence_is_the_trace_of_the_dg_gradient(is_curved):
    msh = shuffled_mesh(2, 3)
    if is_curved:
        msh = qodg.curve(msh, wall(msh, 1, 1), lambda x: [x[0], 1 + x[0] * (1 - x[0]) / 9, x[2]])
    V, x = space(msh, 2, (2,)), ufl.SpatialCoordinate(msh)
    top = boundary(msh, lambda x: x[1] > 1 - 1e-9)
    conditions = [qodg.Dirichlet(x + ufl.perp(x), boundary(msh, left)), qodg.Slip(top, 0.3)]
    problem = qodg.StokesProblem(V, LINEAR, [], dirichlet=conditions)
    problem.u.x.array[:] = random_function(V).x.array
    system = problem.system
    point, _ = system.read_data()
    system.assign(point)
    system.residual(residual := point.duplicate())
    trace = ufl.tr(system.terms.stress.gradient.value)
    moments = vector(trace * ufl.TestFunction(problem.pressure.function_space) * dx(degree=6))
    assert_same(-residual.array[len(owned_vector(problem.u).array) :], moments)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_jacobian_is_the_derivative_with_terms_in_u(dim):
    msh = shuffled_mesh(dim, 7 - 2 * dim)
    u, v = unknown_in(space(msh, 2, (dim,)))
    x = ufl.SpatialCoordinate(msh)
    L = dot(ufl.as_vector([x[1], 1, 0][:dim]) - grad(u) * u, v) * dx
    walls = [qodg.Slip(wall(msh, 1, 0)), qodg.Dirichlet(0, wall(msh, 0, 0))][dim - 2 :]
    problem = qodg.StokesProblem(u.function_space, qodg.PowerLaw(3, 0.5), L, u=u, dirichlet=walls)
    problem.solve()
    system = problem.system
    point, _ = system.read_data()
    step, ahead, behind = (point.duplicate() for _ in range(3))
    step.array[:] = np.random.default_rng(COMM.rank).normal(size=step.local_size)
    point.axpy(1e-4, step)  # On a wall the solution has u · n = 0, where upwinding has its kink.
    for sign, residual in (1, ahead), (-1, behind):
        system.assign(point + sign * 1e-7 * step, move_lagged=False)
        system.residual(residual)
    system.assign(point, move_lagged=False)
    system.linearize()
    system.assign(2 * point, move_lagged=False)  # The matrices stay as they are.
    for matrix in system.jacobian, multiplied_out(system.jacobian):
        assert_same((matrix @ step).array, (ahead - behind).array / 2e-7, 1e-5)


def refined_once(msh, k, p, scheme="ldg"):
    """Return the errors of velocity and pressure on the finer mesh, and their rates."""
    coarse, fine = (flows.smooth(m, k, p, scheme=scheme) for m in (msh, qodg.refine(msh)))
    fine.solve(start=(coarse.solve(), coarse.pressure))
    errors = flows.errors_of(fine)
    assert 0.3 < qodg.estimate(fine).total / errors[0] < 4
    return errors, np.log2(flows.errors_of(coarse) / errors)


@pytest.mark.sampled
@pytest.mark.parametrize("p", [1.5, 3])
@pytest.mark.parametrize(
    ("k", "scheme", "cells"),
    [(2, "ldg", 6), (1, "ldg", 24), (3, "ldg", 8), (1, "cr", 12), (2, "cr", 12)],
)
def test_velocity_and_pressure_have_the_rate_k(k, scheme, cells, p):
    _, rates = refined_once(qodg.refine(shuffled_mesh(2, cells // 2)), k, p, scheme)
    assert all(rates > k - 0.15)


@pytest.mark.serial
@pytest.mark.parametrize(("k", "p"), [(1, 3), (2, 1.5)])
def test_in_3d_the_pressure_is_as_exact_as_the_velocity_before_its_rate_sets_in(k, p):
    (velocity, pressure), (rate, _) = refined_once(shuffled_mesh(3, 4 // k), k, p)
    assert rate > k - 0.3
    assert pressure < 2 * velocity


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("dim", "k", "scheme"),
    [(2, 2, "ldg"), (2, 1, "ldg"), (2, 3, "cr"), (3, 1, "cr"), (3, 2, "ldg")],
)
def test_a_gradient_in_the_load_does_not_move_the_fluid(dim, k, scheme):
    msh = shuffled_mesh(dim, 5 - dim)
    plain, pushed = (flows.smooth(msh, k, 1.5, size, scheme) for size in (0, 1e6))
    assert_same(pushed.solve(), plain.solve(), 1e-7)
    assert qodg.estimate(pushed).total == pytest.approx(qodg.estimate(plain).total, rel=1e-4)


def test_nor_does_a_gradient_that_is_no_function_or_that_holds_u():
    msh = shuffled_mesh(2, 4)
    u, v = unknown_in(space(msh, 1, (2,)))
    x = ufl.SpatialCoordinate(msh)
    steps = random_function(fem.functionspace(msh, ("DG", 3)))
    rotation = qodg.Dirichlet(ufl.perp(x), boundary(msh))
    L = 1e4 * (steps * ufl.div(v) - dot(ufl.perp(u), v) / 1e3) * dx - dot(grad(u) * u, v) * dx
    qodg.StokesProblem(u.function_space, LINEAR, L, u=u, dirichlet=rotation).solve()
    assert_same_field(u, ufl.perp(x), 1e-8)


def test_a_point_load_is_reciprocal_to_a_smooth_one():
    msh = shuffled_mesh(2, 8)
    V, x = space(msh, 2, (2,)), ufl.SpatialCoordinate(msh)
    point, force, f = [[0.41, 0.57]], np.array([1.0, -2.0]), ufl.as_vector([x[1] ** 2, 0])
    smooth = qodg.StokesProblem(V, LINEAR, dot(f, ufl.TestFunction(V)) * dx).solve()
    with pytest.warns(UserWarning, match="point load"):
        pointed = qodg.StokesProblem(V, LINEAR, qodg.PointLoad(point, force))
    wanted = qodg.evaluate(smooth, point)[0] @ force
    assert integral(dot(f, pointed.solve()) * dx) == pytest.approx(wanted, rel=0.02)


@pytest.mark.parametrize("scheme", ["ldg", "cr"])
def test_poiseuille_flow_is_exact_with_its_forces(scheme):
    msh = shuffled_mesh(2, 3, scale=1e-3)
    V, x, n = space(msh, 2, (2,)), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    mu, drop, size = 0.04, 300.0, 1e-3
    plates = np.concatenate([wall(msh, 1, 0), wall(msh, 1, size)])
    ends = np.concatenate([wall(msh, 0, 0), wall(msh, 0, size)])
    pressure = 1e5 + drop * (1 - x[0] / size)
    conditions = qodg.Dirichlet(0, plates), qodg.Dirichlet(0, ends, component=1)
    law, L = qodg.Law(lambda D: 2 * mu * D, 2), -pressure * dot(n, ufl.TestFunction(V)) * ufl.ds
    problem = qodg.StokesProblem(V, law, L, dirichlet=conditions, scheme=scheme)
    profile = drop / size / (2 * mu) * x[1] * (size - x[1])
    assert_same_field(problem.solve(), ufl.as_vector([profile, 0]), 1e-9)
    assert_same_field(problem.pressure, pressure)
    assert_same(problem.boundary_flux(plates)[0], -drop * size, 1e-8)
    assert_small(largest(problem.boundary_flux(boundary(msh))), 1e5 * size, 1e-11)


def test_blood_in_a_channel_has_the_stress_that_its_pressure_drop_calls_for():
    """Carreau's law in SI units. The speed in the middle is the integral of the shear rate."""
    half, drop = 2e-3, 200.0  # m, Pa/m

    def viscosity(rate_squared):
        return 0.00345 + 0.05255 * (1 + 3.313**2 * rate_squared) ** -0.3216

    msh = rectangle(half, half, 2, 16)
    V, ends = space(msh, 2, (2,)), np.concatenate([wall(msh, 0, 0), wall(msh, 0, half)])
    conditions = [
        qodg.Dirichlet(0, wall(msh, 1, half)),
        qodg.Slip(wall(msh, 1, 0)),
        qodg.Dirichlet(0, ends, component=1),
    ]
    law = qodg.Law(lambda D: 2 * viscosity(2 * ufl.inner(D, D)) * D, p=2)
    u = qodg.StokesProblem(V, law, drop * ufl.TestFunction(V)[0] * dx, dirichlet=conditions).solve()
    rates = np.linspace(0, 120, 10**5)
    heights = viscosity(rates**2) * rates / drop
    y = np.linspace(0, half, 10**4)
    wanted = np.interp(y, heights, rates).mean() * half
    assert qodg.evaluate(u, [[half / 3, 1e-9]])[0, 0] == pytest.approx(wanted, rel=1e-3)


def test_a_fluid_rests_between_curved_slip_walls_that_carry_its_weight():
    msh = annulus(True, 0).problem.u.function_space.mesh
    V = space(msh, 2, (2,))
    walls = boundary(msh)
    L = -9810 * ufl.TestFunction(V)[1] * dx
    problem = qodg.StokesProblem(V, qodg.Law(lambda D: 2 * D, 2), L, dirichlet=qodg.Slip(walls))
    problem.solve()
    assert_same(problem.boundary_flux(walls), [0, 9810 * integral(1 * dx(msh))], 1e-9)
    assert_small(abs(integral(problem.pressure * dx)), 9810, 1e-11)
    assert_small(largest(owned(problem.u)), 9810, 1e-11)
