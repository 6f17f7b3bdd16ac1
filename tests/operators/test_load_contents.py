"""Whatever a load holds is honoured, or refused by name."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    assert_same,
    boundary,
    conforming_function,
    integral,
    pose,
    random_function,
    shuffled_mesh,
    space,
)
from refusals import refused
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

import dolfinx_qodg as qodg


def total(V, load):
    """Return the load's value at the function 1."""
    return qodg.Smoother(V, dirichlet=[]).assemble(load).sum()


def in_quadrature_space(msh, name="q", **rule):
    space = fem.functionspace(msh, basix.ufl.quadrature_element("triangle", **rule))
    function = fem.Function(space, name=name)
    function.x.array[:] = 1
    return function


VIEWS = {
    "sub": lambda u: u.sub(0),
    "split": lambda u: u.split()[0],
    "same space": lambda u: fem.Function(u.function_space, u.x)[0],
    "equal space": lambda u: fem.Function(
        fem.functionspace(u.function_space.mesh, u.ufl_element()), u.x
    ).sub(0),
}


@pytest.mark.parametrize("scheme", ["ldg", "cr"])
@pytest.mark.parametrize("view", VIEWS)
def test_a_view_of_the_unknown_follows_it(view, scheme):
    V = space(shuffled_mesh(2, 4), shape=(2,), scheme=scheme)
    v = ufl.TestFunction(V)

    def solve(first):
        u = fem.Function(V)
        L = (10 - 10 * first(u)) * v[0] * dx + first(u).dx(0) * v[1] * dx
        return pose(V, scheme, 2.0, 0.0, L, u=u).solve()

    assert_same(solve(VIEWS[view]), solve(lambda u: u[0]), 1e-9)


def test_another_function_on_the_array_of_the_unknown_is_refused():
    V = space(shuffled_mesh(2, 3), 2)
    u = fem.Function(V)
    other = fem.Function(space(V.mesh, 1, (2,)), u.x, name="pair")
    for held in other[0], other.sub(1):
        with refused("lies on the array of the unknown"):
            pose(V, "ldg", 2.0, 0.0, held * ufl.TestFunction(V) * dx, u=u)


def test_a_robin_term_with_a_constant_of_a_submesh():
    V = space(shuffled_mesh(2, 3))
    wall = mesh.create_submesh(V.mesh, 1, boundary(V.mesh))[0]
    h, u, v = fem.Constant(wall, 2.0), fem.Function(V), ufl.TestFunction(V)
    problem = pose(V, "ldg", 2.0, 0.0, (1 - h * u) * v * ds(V.mesh), u=u, dirichlet=[])
    for h.value in 2.0, 5.0:
        assert_same(problem.solve().x.array, np.full(len(u.x.array), 1 / h.value))


def test_terms_in_the_jump_of_the_test_function_are_refused():
    V, W = space(msh := shuffled_mesh(2, 3)), space(msh, shape=(2,))
    u, v, w = fem.Function(V), ufl.TestFunction(V), ufl.TestFunction(W)
    x, n, c = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), fem.Constant(msh, 2.0)
    smooth = fem.Function(fem.functionspace(msh, ("P", 1)))
    line = mesh.locate_entities(msh, 1, lambda x: x[0] < 0.5)
    domain = qodg.TaggedMesh(msh, facet_tags=mesh.meshtags(msh, 1, line, 5))
    for load in [
        jump(v) * dS,
        -c * jump(u) * jump(v) * dS,
        (avg(v) + (v("-") - v("+")) / avg(ufl.CellDiameter(msh))) * dS + v * dx,
        dot(avg(grad(u)), jump(v, n)) * dS,
        jump(ufl.sin(x[0]) * smooth * c * v) * dS,
        ((u("-") - u("+")) * v("+") + (u("+") - u("-")) * v("-")) * dS,
        ((c + x[0]) * v("+") - c * v("-") - x[0] * v("-")) * dS,
        ufl.conditional(ufl.gt(jump(u), 0), jump(v), 0) * dS,
        [c * v("+") * domain.dS(5), -c * v("-") * domain.dS(5)],
        n[0] * v * dS,
    ]:
        with refused(r"jump\(v\).*continuous"):
            pose(V, "ldg", 2.0, 0.0, load, u=u)
    for load in jump(w, n) * dS, (avg(w[0]) + jump(w)[1]) * dS, inner(x, jump(w)) * dS:
        with refused(r"jump\(v\).*continuous"):
            qodg.Smoother(W).assemble(load)


def test_other_terms_on_interior_facets_act():
    V = space(shuffled_mesh(2, 3))
    f, z, n = random_function(V), conforming_function(V), ufl.FacetNormal(V.mesh)
    for load in [
        lambda v: avg(v) * dS,
        lambda v: (2 * v("+") - v("-")) * dS,
        lambda v: jump(grad(v), n) * dS,
        lambda v: jump(f * v) * dS,
        lambda v: jump(grad(f) * v, n) * dS,
        lambda v: avg(abs(n[0]) * v) * dS(degree=2),
    ]:
        b = qodg.Smoother(V).assemble(load(ufl.TestFunction(V)))
        assert_same(b.dot(z.x.petsc_vec), integral(load(z)))


@pytest.mark.parametrize("place", ["measure", "element"])
def test_long_rules_that_differ_in_the_middle(place):
    V = space(mesh.create_unit_square(COMM, 2, 2))
    v = ufl.TestFunction(V)
    points = np.random.default_rng(0).uniform(0, 0.5, (1001, 2))
    for middle in 0.0, 0.25:
        weights = np.full(1001, 0.5 / 1000)
        weights[500] = middle
        if place == "measure":
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            load = v * dx(metadata={"quadrature_rule": "custom", **rule})
        else:
            load = in_quadrature_space(V.mesh, points=points, weights=weights) * v * dx
        assert_same(total(V, load), 1 + 2 * middle)


def test_what_cannot_be_integrated_is_named():
    V = space(msh := shuffled_mesh(2, 3))
    v, q = ufl.TestFunction(V), in_quadrature_space(msh, degree=2)
    wall = ufl.Measure("dx", mesh.create_submesh(msh, 1, boundary(msh))[0])
    half_rule = {"quadrature_points": np.zeros((1, 2)), "quadrature_weights": np.ones(1)}
    for load, message in [
        (q * v * ds, "'q' in a quadrature space"),
        (q * in_quadrature_space(msh, "r", degree=4) * v * dx, "'q' and 'r'"),
        (ufl.cell_avg(fem.Function(V)) * v * dx, "cell_avg"),
        (v * ufl.Measure("ds_t"), "exterior_facet_top"),
        (v * ufl.Measure("ds", msh, intersect_measures=(wall,)), "intersect_measures"),
        (v * dx(metadata=half_rule), "all three"),
        (v * dx(1, subdomain_data=[(1, np.array([-1] * (COMM.rank == 0), int))]), "rank's cells"),
        (v * ds(1, subdomain_data=[(1, np.array([0, 3]))]), "rank's cells"),
    ]:
        with refused(message):
            total(V, load)
    for load, message in [
        (ufl.Constant(msh) * v * dx, "ufl.Constant, which has no values"),
        (fem.Constant(msh, np.float32(1)) * v * dx, "float32"),
        (fem.Function(V, name="wave", dtype=complex) * v * dx, "'wave' of type complex128"),
        (qodg.PointLoad([[0.3, 0.3]], 1 - fem.Function(V)), "cannot hold a Function"),
        (qodg.PointLoad([[0.3, 0.3]], [1j]), "real numbers"),
    ]:
        with refused(message, TypeError):
            total(V, load)


def test_a_point_load_takes_the_same_weights_on_all_ranks():
    V = space(shuffled_mesh(2, 3))
    load = qodg.PointLoad([[0.3, 0.3]], 1.0 + COMM.rank)
    if COMM.size == 1:
        assert_same(total(V, load), 1.0)
    else:
        with refused("same weights"):
            total(V, load)


def test_points_in_constants_and_listed_cells_are_read_anew():
    V = space(shuffled_mesh(2, 4))
    c, cells = fem.Constant(V.mesh, [0.3, 0.4]), np.array([0, 1], dtype=np.int32)
    patch = 50 * ufl.TestFunction(V) * dx(1, subdomain_data=[(1, cells)])
    problem = pose(V, "ldg", 3.0, 0.0, [qodg.PointLoad([[c[0], 0.5]], 2 * c[1]), patch])
    problem.solve()
    for array, values in (c.value, [0.7, 1.0]), (cells, [2, 3]):
        array[:] = values
        source = qodg.PointLoad([[0.7, 0.5]], 2.0)
        assert_same(problem.solve(), pose(V, "ldg", 3.0, 0.0, [source, patch]).solve(), 1e-8)
