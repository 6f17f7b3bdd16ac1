"""Boundary fluxes, values at points, and callables as data."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    SCHEMES,
    assert_same,
    assert_same_field,
    boundary,
    grid,
    left,
    make_mesh,
    pose,
    shuffled_mesh,
    space,
    unit_load,
)

import dolfinx_qodg as qodg

CASES = [(scheme, 2, 1) for scheme in SCHEMES] + [
    ("sip", 2, 2),
    ("cr", 2, 2),
    ("cr", 2, 3),
    ("ldg", 3, 1),
]


@pytest.mark.parametrize(("scheme", "dim", "k"), CASES)
@pytest.mark.sampled
def test_the_fluxes_balance_the_load_on_any_mesh(scheme, dim, k):
    V = space(shuffled_mesh(dim, 3), k, scheme=scheme)
    problem = pose(V, scheme, 3.0, 0.0, unit_load(V))
    problem.solve()
    sides = [
        boundary(V.mesh, lambda x, i=i, c=c: np.isclose(x[i], c))
        for i in range(dim)
        for c in (0, 1)
    ]
    fluxes = [problem.boundary_flux(side) for side in sides]
    assert_same([sum(fluxes), problem.boundary_flux(boundary(V.mesh))], -1, 1e-9)
    assert fluxes == pytest.approx([-0.5 / dim] * 2 * dim, rel=0.15)


@pytest.mark.parametrize("scheme", ["ldg", "cr"])
def test_the_flux_of_an_affine_field_through_any_side(scheme):
    V = space(shuffled_mesh(2, 3), 1, (2,), scheme)
    A, n = np.array([[1.0, 2.0], [-2.0, 4.0]]), ufl.FacetNormal(V.mesh)
    L = ufl.inner(fem.Constant(V.mesh, 5 * A) * n, ufl.TestFunction(V)) * ufl.ds
    low = boundary(V.mesh, lambda x: np.isclose(x[1], 0))
    data = [qodg.Dirichlet(lambda x: A @ x[:2], part) for part in (boundary(V.mesh, left), low)]
    problem = pose(V, scheme, 3.0, 0.0, L, dirichlet=data)
    problem.solve()
    top = boundary(V.mesh, lambda x: np.isclose(x[1], 1))
    fluxes = [problem.boundary_flux(part) for part in (boundary(V.mesh, left), low, top)]
    assert_same(fluxes, 5 * np.array([-A[:, 0], -A[:, 1], A[:, 1]]))


@pytest.mark.parametrize("dim", [2, 3])
def test_values_inside_cells_on_facets_and_on_vertices(dim):
    u = fem.Function(space(make_mesh(*grid(dim, 2, perturb=0)), 2, (2,)))
    u.interpolate(lambda x: [x[0] * x[1], 1 + x[dim - 1]])
    points = np.vstack([grid(dim, 4, perturb=0)[0], np.random.default_rng(0).random((5, dim))])
    expected = np.column_stack([points[:, 0] * points[:, 1], 1 + points[:, -1]])
    assert_same(qodg.evaluate(u, points), expected, 1e-12)
    with pytest.raises(ValueError, match=r"point \[1.5, 0.5.* outside the mesh"):
        qodg.evaluate(u, [[0.5] * dim, [1.5] + [0.5] * (dim - 1)])


def test_a_callable_is_read_at_every_solve_and_only_on_its_facets():
    V, time = space(shuffled_mesh(2, 3), 2), 1.0
    x = ufl.SpatialCoordinate(V.mesh)

    def data(x):
        assert np.allclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0)
        return time * (x[0] ** 2 - x[1] ** 2)

    problem = pose(V, "ldg", 2.0, 0.0, [], dirichlet=qodg.Dirichlet(data, boundary(V.mesh)))
    for time in 1.0, 3.0:
        assert_same_field(problem.solve(), time * (x[0] ** 2 - x[1] ** 2))
    with pytest.raises(ValueError, match="must return the shape"):
        pose(
            V, "ldg", 2.0, 0.0, [], dirichlet=qodg.Dirichlet(lambda x: x, boundary(V.mesh))
        ).solve()
