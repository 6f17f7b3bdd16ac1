"""Whatever Dirichlet data hold is honoured, or refused by name."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    SCHEMES,
    assert_same,
    assert_same_field,
    assert_small,
    boundary,
    left,
    pose,
    shuffled_mesh,
    space,
    unit_load,
)
from refusals import refused

import dolfinx_qodg as qodg


def with_data(V, value, scheme="ldg", **options):
    data = qodg.Dirichlet(value, boundary(V.mesh))
    return pose(V, scheme, 2.0, 0.0, [], dirichlet=data, **options)


def test_data_that_hold_the_unknown_are_refused():
    V = space(shuffled_mesh(2, 3), shape=(2,))
    u = fem.Function(V)
    for value in u, ufl.as_vector([0, u[1]]), [0, u.sub(1)], 2 * fem.Function(V, u.x):
        with refused("holds the unknown.*component= or Slip"):
            with_data(V, value, u=u)
    data = qodg.Dirichlet(u.copy(), boundary(V.mesh))
    problem = pose(V, "ldg", 2.0, 0.0, [], dirichlet=data)
    data.value = problem.solve()
    with refused("holds the unknown"):
        problem.solve()


@pytest.mark.parametrize(
    ("scheme", "dim", "k"),
    [*((scheme, 2, 1) for scheme in SCHEMES), ("cr", 2, 2), ("cr", 2, 3), ("ldg", 3, 1)],
)
def test_data_with_the_normal_and_the_size_of_a_facet(scheme, dim, k):
    """On the boundary of the unit cube x·n is 1 where n points up an axis, and else 0."""
    V = space(msh := shuffled_mesh(dim, 3), k, scheme=scheme)
    x, n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    one = ufl.FacetArea(msh) * (3 if dim == 2 else 18) + ufl.dot(x, n)
    one -= ufl.max_value(sum(n), 0)
    if dim == 3:
        one *= 9 * ufl.MinFacetEdgeLength(msh) * ufl.MaxFacetEdgeLength(msh) / np.sqrt(2)
    exact = 1 + x[0] - 2 * x[1]
    problem = with_data(V, one * exact, scheme)
    assert_same_field(problem.solve(), exact, 1e-9)
    assert_same_field(problem.smoothed(), exact, 1e-9)
    assert_same(problem.boundary_flux(boundary(msh, left)), -1.0, 1e-8)
    assert_small(qodg.errors(problem, ufl.grad(exact)).total, 1.0, 1e-8)
    assert_small(qodg.estimate(problem).total, 1.0, 1e-8)


def test_constants_of_a_submesh_and_in_a_list_are_read_anew():
    V = space(shuffled_mesh(2, 3), shape=(2,))
    c = fem.Constant(mesh.create_submesh(V.mesh, 1, boundary(V.mesh))[0], 0.0)
    x = ufl.SpatialCoordinate(V.mesh)
    problem = with_data(V, [c * x[0], 1])
    for c.value in 2.0, 3.0:
        assert_same_field(problem.solve(), ufl.as_vector([float(c) * x[0], 1]), 1e-9)


def test_a_callable_that_reads_the_time_is_called_anew():
    V, times = space(shuffled_mesh(2, 3)), []
    problem = with_data(V, lambda x: times[-1] * x[0])
    for time in 1.0, 2.0:
        times.append(time)
        assert_same_field(problem.solve(), time * ufl.SpatialCoordinate(V.mesh)[0], 1e-9)


def test_data_without_values_on_a_facet_are_named():
    V = space(msh := shuffled_mesh(2, 3))
    Q = fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=2))
    for value, message in [
        (fem.Function(Q, name="q"), "'q' in a quadrature space"),
        (fem.Function(V)("+"), "restriction"),
        (ufl.facet_avg(fem.Function(V)), "facet_avg"),
        (ufl.MinFacetEdgeLength(msh), "MinFacetEdgeLength"),
    ]:
        with refused(message):
            with_data(V, value)
    with refused("real numbers, not complex128", TypeError):
        with_data(V, lambda x: 1j * x[0]).solve()


@pytest.mark.parametrize("variant", ["legendre", "gl_warped", "chebyshev_isaac"])
def test_a_basis_without_nodes_on_the_facets_is_refused(variant):
    kind = basix.LagrangeVariant[variant]
    element = basix.ufl.element("DG", "triangle", 2, lagrange_variant=kind)
    V = fem.functionspace(mesh.create_unit_square(COMM, 3, 3), element)
    with refused(f"variant {variant}"):
        pose(V, "ldg", 2.0, 0.0, unit_load(V))


def test_a_condition_without_facets_is_pointed_out():
    V = space(shuffled_mesh(2, 3))
    nowhere = boundary(V.mesh, lambda x: x[0] > 2)
    fixed = [qodg.Dirichlet(0, boundary(V.mesh)), qodg.Dirichlet(1, nowhere)]
    with pytest.warns(UserWarning, match="index 1 names no facet"):
        qodg.PrimalProblem(V, qodg.PowerLaw(2), [], dirichlet=fixed)
