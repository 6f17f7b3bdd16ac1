"""Rollers and slip, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    SCHEMES,
    assert_same,
    assert_same_field,
    boundary,
    ds_on,
    grid,
    integral,
    make_mesh,
    pose,
    random_function,
    shuffled_mesh,
    space,
    unit_load,
    unknown_in,
    vector,
    wall,
)
from refusals import refused
from shapes import annulus, ball, circle, hooke, polyhedron, rate, side, sphere, turned

import dolfinx_qodg as qodg

STEEL = 1.2e11, 8e10


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("dim", "k", "scheme"),
    [(3, 2, "ldg"), (2, 1, "iidg"), (2, 2, "sip"), (2, 1, "cr"), (2, 2, "cr"), (3, 1, "cr")],
)
def test_a_turned_block_on_rollers_is_pulled(dim, k, scheme):
    msh, Q = turned(dim, 5 - dim)
    V = space(msh, k, (dim,), scheme)
    lam, mu = STEEL
    walls = [side(msh, Q, axis, 0) for axis in range(dim)]
    pull = fem.Constant(msh, 1e-3)
    conditions = [*map(qodg.Slip, walls), qodg.Slip(side(msh, Q, 0, 1), pull)]
    law = qodg.Law(hooke(lam, mu), 2)
    problem = qodg.PrimalProblem(V, law, [], scheme=scheme, dirichlet=conditions)
    across = -lam / ((dim - 1) * lam + 2 * mu)
    strain = Q @ np.diag([1, across, across][:dim]) @ Q.T
    exact = pull * ufl.as_matrix(strain) * ufl.SpatialCoordinate(msh)
    for pull.value in 1e-3, -2e-3:
        assert_same_field(problem.solve(), exact, 1e-7)
        assert_same_field(problem.smoothed(), exact, 1e-7)
        stress = pull.value * (2 * mu + lam * np.trace(strain))
        assert_same(problem.boundary_flux(walls[0]), -stress * Q[:, 0], 1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", SCHEMES)
def test_slip_on_turned_walls_is_a_component_on_straight_ones(scheme):
    """A nonlinear law with a load, on a box whose corners are held in every way."""
    results = []
    for is_turned in False, True:
        msh, Q = turned(2, 4)
        if not is_turned:
            msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ Q
            Q = np.eye(2)
        V = space(msh, 2, (2,))
        x = ufl.as_matrix(Q.T) * ufl.SpatialCoordinate(msh)
        f = ufl.as_matrix(Q) * ufl.as_vector([1 + x[1], 3 * x[0] ** 2])
        left, floor, lid = side(msh, Q, 0, 0), side(msh, Q, 1, 0), side(msh, Q, 1, 1)
        walls = [qodg.Dirichlet(0, left, component=0), qodg.Dirichlet(x[0] / 5, floor, component=1)]
        if is_turned:
            walls = [qodg.Slip(left), qodg.Slip(floor, -x[0] / 5)]
        L = ufl.dot(f, ufl.TestFunction(V)) * ufl.dx
        problem = pose(V, scheme, 1.7, 0.1, L, dirichlet=[*walls, qodg.Dirichlet(0, lid)])
        values = qodg.evaluate(problem.solve(), np.array([[0.31, 0.07], [0.8, 0.55]]) @ Q.T) @ Q
        forces = np.array([problem.boundary_flux(facets) @ Q for facets in (left, floor, lid)])
        assert_same(forces.sum(axis=0), [-1.5, -1], 1e-7)
        assert abs(forces[0, 1]) + abs(forces[1, 0]) < 1e-7
        results.append(np.vstack([values, forces]))
    assert_same(*results, 1e-6)


@pytest.mark.parametrize(("dim", "k"), [(2, 1), (2, 3), (3, 2)])
def test_the_smoother_slides_and_keeps_the_gradient(dim, k):
    msh, Q = turned(dim, 5 - dim)
    V = space(msh, k, (dim,))
    walls = np.concatenate([side(msh, Q, axis, 0) for axis in range(dim)])
    conditions = [qodg.Slip(walls), qodg.Dirichlet(0, side(msh, Q, 0, 1))]
    z = random_function(V)
    w = qodg.Smoother(V, dirichlet=conditions).apply(z)
    n, ds = ufl.FacetNormal(msh), ds_on(msh, walls)
    assert integral(ufl.dot(w, n) ** 2 * ds) < 1e-24 < 0.01 < integral(w**2 * ds)
    T = ufl.TestFunction(fem.functionspace(msh, ("DG", k - 1, (dim, dim))))
    moments = vector(ufl.inner(ufl.grad(w), T) * ufl.dx)
    assert_same(moments, vector(qodg.forms.gradient(z, T, conditions)))


def swirl(msh, k, scheme="ldg", lam=1.0, axes=(1.0, 1.0)):
    """A field without divergence that slides along an ellipse, held by friction."""
    V = space(msh, k, (2,), scheme)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    stream = (1 - (x[0] / axes[0]) ** 2 - (x[1] / axes[1]) ** 2) * ufl.exp(x[0] / 2 + x[1] / 3)
    exact = ufl.perp(ufl.grad(stream))
    stress = 2 * ufl.sym(ufl.grad(exact))
    u, v = unknown_in(V)
    L = -ufl.dot(ufl.div(stress), v) * ufl.dx + ufl.dot(stress * n + exact - u, v) * ufl.ds
    law = qodg.Law(hooke(fem.Constant(msh, lam)), 2)
    problem = qodg.PrimalProblem(V, law, L, u=u, scheme=scheme, dirichlet=qodg.Slip(boundary(msh)))
    problem.solve()
    return problem, qodg.errors(problem, ufl.grad(exact)).total


def ellipse(degree, levels):
    coarse, axes = polyhedron(2), np.array([[1.5], [1.0], [1.0]])
    coarse.geometry.x[:] *= axes.T
    curved = qodg.curve(coarse, boundary(coarse), lambda x: axes * sphere()(x / axes), degree)
    return qodg.refine(curved, levels)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("k", "scheme", "lam"),
    [(2, "ldg", 1), (3, "ldg", 1), (1, "ldg", 1), (2, "ldg", 1e5), (2, "sip", 1e5), (2, "cr", 1)],
)
def test_the_rate_along_an_ellipse_is_k(k, scheme, lam):
    results = [swirl(ellipse(max(k, 2), n), k, scheme, float(lam), (1.5, 1)) for n in (2, 3)]
    assert rate([error for _, error in results]) > k - 0.2
    problem, error = results[-1]
    assert 1 / 4 < qodg.estimate(problem).total / error < 4


@pytest.mark.parametrize("k", [1, 2])
def test_a_ring_between_round_walls_is_free_to_turn(k):
    msh = annulus(levels=2)
    V = space(msh, k, (2,))
    x, v = ufl.SpatialCoordinate(msh), ufl.TestFunction(V)
    walls = [qodg.Slip(circle(msh, 1), -0.03), qodg.Slip(circle(msh, 2))]
    torque = fem.Constant(msh, 0.0)
    L = torque * ufl.dot(ufl.perp(x), v) * ufl.dx
    problem = qodg.PrimalProblem(V, qodg.Law(hooke(), 2), L, dirichlet=walls)
    exact = 0.01 * (4 / ufl.dot(x, x) - 1) * x
    assert_same_field(problem.solve(), exact, [3e-2, 1e-3][k - 1], ufl.dx(degree=6))
    torque.value = 1.0
    with refused("balance.*torque"):
        problem.solve()


def test_a_ball_in_its_socket_is_free_to_turn():
    msh = ball(3, 2, 2)
    V = space(msh, 2, (3,))
    x, spin = ufl.SpatialCoordinate(msh), fem.Constant(msh, np.zeros(3))
    L = ufl.dot(ufl.cross(spin, x), ufl.TestFunction(V)) * ufl.dx
    socket = qodg.Slip(boundary(msh), 0.1)
    problem = qodg.PrimalProblem(V, qodg.Law(hooke(), 2), L, dirichlet=socket)
    assert_same_field(problem.solve(), 0.1 * x, 2e-3)
    for spin.value in np.eye(3):
        with refused("balance.*torque"):
            problem.solve()


def test_an_oval_wall_holds_a_turn():
    coarse, axes = polyhedron(2), np.array([[1.03], [1.0], [1.0]])
    coarse.geometry.x[:] *= axes.T
    msh = qodg.refine(qodg.curve(coarse, boundary(coarse), lambda x: axes * sphere()(x / axes)), 2)
    V = space(msh, 2, (2,))
    turn = ufl.perp(ufl.SpatialCoordinate(msh))
    L = ufl.dot(turn, ufl.TestFunction(V)) * ufl.dx
    u = qodg.PrimalProblem(V, qodg.Law(hooke(), 2), L, dirichlet=qodg.Slip(boundary(msh))).solve()
    assert integral(ufl.dot(u, turn) * ufl.dx) > 100  # Its stiffness is of the order 0.03².


@pytest.mark.parametrize("is_periodic", [False, True])
def test_a_pipe_in_a_sleeve_turns_between_plates_and_also_slides_if_periodic(is_periodic):
    """Its cells are uneven, so each wall alone would find a free motion that is slightly off."""
    points, cells = grid(3, 3)
    x = 2 * points[:, :2] - 1
    x *= (np.abs(x).max(axis=1) / np.linalg.norm(x, axis=1))[:, None]
    twist = np.exp(0.3j * np.sin(np.pi * points[:, 2]) * (1 + x[:, 0])) * (x @ [1, 1j])
    msh = make_mesh(np.column_stack([twist.real, twist.imag, 2 * points[:, 2]]), cells)

    def sleeve(msh):
        return boundary(msh, lambda x: np.hypot(x[0], x[1]) > 0.99)

    ends = np.union1d(wall(msh, 2, 0), wall(msh, 2, 2))
    msh = qodg.curve(msh, np.setdiff1d(sleeve(msh), ends), lambda x: [*sphere()(x[:2]), x[2]])
    msh = qodg.periodic(msh, [0, 0, 2]) if is_periodic else msh
    V = space(msh, 2, (3,))
    x, drive = ufl.SpatialCoordinate(msh), fem.Constant(msh, [0.0, 0.0])
    turn = ufl.as_vector([-x[1], x[0], 0])
    f = drive[0] * turn + ufl.as_vector([0, 0, drive[1] + ufl.sin(np.pi * x[2])])
    L = ufl.dot(f, ufl.TestFunction(V)) * ufl.dx
    problem = qodg.PrimalProblem(V, qodg.Law(hooke(), 2), L, dirichlet=qodg.Slip(boundary(msh)))
    exact = ufl.as_vector([0, 0, ufl.sin(np.pi * x[2]) / (3 * np.pi**2)])
    assert_same_field(problem.solve(), exact, 0.1)
    for drive.value in [1, 0], [0.6, -0.8], [0.6, 0.8]:
        with refused("balance"):
            problem.solve()


def turned_by_a_spring(k):
    msh = annulus()
    angle = 0.15 * msh.geometry.x[:, 0] / np.linalg.norm(msh.geometry.x, axis=1)
    z = np.exp(1j * angle) * (msh.geometry.x[:, :2] @ [1, 1j])
    msh.geometry.x[:, :2] = np.column_stack([z.real, z.imag])
    u, v = unknown_in(V := space(msh, k, (2,)))
    spring, turn = fem.Constant(msh, 1.0), ufl.perp(ufl.SpatialCoordinate(msh))
    L = spring * ufl.dot(turn - u, v) * ufl.dx
    walls = [qodg.Slip(boundary(msh))] * (k - 1)
    problem = qodg.PrimalProblem(V, qodg.Law(hooke(), 2), L, u=u, dirichlet=walls)
    assert_same_field(problem.solve(), turn, 0.05)
    return problem, spring, turn


def test_cells_that_hold_a_turn_more_than_a_weak_spring_does_give_a_warning():
    problem, spring, _ = turned_by_a_spring(1)
    spring.value = 1e-5
    with pytest.warns(UserWarning, match="too stiff"):
        problem.solve()


def test_a_nearly_round_wall_does_not_brake_a_turn_by_a_weak_spring():
    problem, spring, turn = turned_by_a_spring(2)
    spring.value = 1e-9
    assert_same_field(problem.solve(), turn, 0.05)


def test_a_block_on_one_wall_is_free_to_slide():
    msh, Q = turned(2, 4)
    V = space(msh, 2, (2,))
    force = fem.Constant(msh, -Q[:, 1])
    L = ufl.dot(force, ufl.TestFunction(V)) * ufl.dx
    floor = side(msh, Q, 1, 0)
    problem = qodg.PrimalProblem(V, qodg.Law(hooke(0.0, 0.5), 2), L, dirichlet=qodg.Slip(floor))
    y = ufl.dot(ufl.as_vector(Q[:, 1]), ufl.SpatialCoordinate(msh))
    assert_same_field(problem.solve(), (y**2 / 2 - y) * ufl.as_vector(Q[:, 1]), 1e-7)
    assert_same(problem.boundary_flux(floor), Q[:, 1], 1e-7)
    force.value = Q[:, 0]
    with refused("balance"):
        problem.solve()


def test_components_add_up_and_the_later_one_holds():
    """Three fields in unlike units, each with walls of its own."""
    msh = shuffled_mesh(2, 3)
    V = space(msh, 2, (3,))
    x, left, right = ufl.SpatialCoordinate(msh), wall(msh, 0, 0), wall(msh, 0, 1)
    conditions = [
        qodg.Dirichlet([7, 1e-9, 0], left),
        qodg.Dirichlet(300, left, component=0),
        qodg.Dirichlet(lambda x: 400 * x[0], right, component=0),
        qodg.Dirichlet(fem.Constant(msh, 3e-9), right, component=1),
    ]
    L = 2 * ufl.TestFunction(V)[2] * ufl.dx
    problem = qodg.PrimalProblem(V, qodg.PowerLaw(2), L, dirichlet=conditions)
    u = problem.solve()
    for a, exact in enumerate([300 + 100 * x[0], 1e-9 + 2e-9 * x[0], x[0] * (2 - x[0])]):
        assert_same_field(u[a], exact, 1e-7)
    conditions[3].component = 2
    assert_same_field(problem.solve()[2], x[0] * (1 - x[0]) + 3e-9 * x[0], 1e-7)


def test_slip_replaces_a_whole_condition_and_adds_to_a_component():
    msh, Q = turned(2, 3)
    V = space(msh, 1, (2,))
    shift, everywhere = np.array([0.3, -0.2]), boundary(msh)
    floor = side(msh, Q, 1, 0)
    conditions = [
        qodg.Dirichlet(9.0, floor),
        qodg.Slip(everywhere, ufl.dot(ufl.as_vector(shift), ufl.FacetNormal(msh))),
        qodg.Dirichlet(shift[1], side(msh, Q, 0, 0), component=1),
    ]
    u = qodg.PrimalProblem(V, qodg.PowerLaw(3, 0.1), [], dirichlet=conditions).solve()
    assert_same_field(u, ufl.as_vector(shift) + 0 * u, 1e-7, ufl.dx(msh))


def test_multigrid_takes_walls_in_its_stride():
    counts = []
    for levels, condition in (2, qodg.Slip), (4, qodg.Slip), (4, lambda f: qodg.Dirichlet(0, f)):
        coarse, _ = turned(2, 6)
        V = space(msh := qodg.refine(coarse, levels), 1, (2,))
        law = qodg.Law(hooke(), 2)
        problem = qodg.PrimalProblem(V, law, unit_load(V), dirichlet=condition(boundary(msh)))
        problem.solve()
        counts.append(problem.linear_iterations)
    assert counts[1] <= 1.3 * min(counts[0], counts[2])


def test_what_a_wall_cannot_be_is_refused():
    msh = shuffled_mesh(2, 2)
    rim = boundary(msh)
    singles = [qodg.Dirichlet(0, rim, component=a) for a in (0, 1)]
    for shape, conditions, options, message in [
        ((), qodg.Slip(rim), {}, "Slip needs a u of 2"),
        ((3,), qodg.Slip(rim), {}, "Slip needs a u of 2"),
        ((), singles[0], {}, "scalar"),
        ((2,), qodg.Dirichlet(0, rim, component=2), {}, "one of 0 to 1"),
        ((2,), qodg.Dirichlet([0, 1], rim, component=1), {}, "shape"),
        ((2,), qodg.Slip(rim, [0, 1]), {}, "shape"),
        ((2,), [*singles, qodg.Slip(rim)], {}, "leave one out"),
        ((2,), qodg.Slip(rim), {"scheme": "cr", "alpha": 0}, "alpha = 0"),
    ]:
        with refused(message):
            qodg.PrimalProblem(
                space(msh, 1, shape), qodg.PowerLaw(2), [], dirichlet=conditions, **options
            )


def test_slip_on_a_polygon_warns():
    msh = qodg.refine(polyhedron(2), 2)
    x = msh.geometry.x
    rim = boundary(msh)
    x *= (np.max([x[:, :2] @ [np.cos(a), np.sin(a)] for a in np.pi / 6 * np.arange(1, 12, 2)], 0)
          / np.maximum(np.linalg.norm(x, axis=1), 1e-9))[:, None]  # fmt: skip
    with pytest.warns(UserWarning, match="polygon.*qodg.curve"):
        qodg.PrimalProblem(space(msh, 1, (2,)), qodg.PowerLaw(2), [], dirichlet=qodg.Slip(rim))


def test_a_sharp_wedge_is_no_polygon():
    msh = qodg.refine(make_mesh(np.array([[0, 0], [1, 0], [1, 0.1]]), np.array([[0, 1, 2]])), 2)
    x = ufl.SpatialCoordinate(msh)
    walls = [qodg.Slip(boundary(msh)), qodg.Slip(wall(msh, 0, 1), 0.01)]
    problem = qodg.PrimalProblem(space(msh, 1, (2,)), qodg.Law(hooke(), 2), [], dirichlet=walls)
    assert_same_field(problem.solve(), 0.01 * x, 1e-7)
