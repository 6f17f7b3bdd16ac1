import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    SCHEMES,
    assert_same,
    assert_same_field,
    boundary,
    conforming_function,
    grid,
    integral,
    largest,
    left,
    make_mesh,
    owned,
    pose,
    shuffled_mesh,
    space,
)

import dolfinx_qodg as qodg
from dolfinx_qodg.operators.loads import Integral
from dolfinx_qodg.spaces.discretization import Choices, Discretization


@pytest.mark.parametrize(("dim", "shape"), [(2, ()), (3, ()), (2, (3,))])
def test_each_point_counts_once_on_vertices_facets_and_between_ranks(dim, shape):
    V = space(make_mesh(*grid(dim, 3, perturb=0)), 2, shape)
    E, z = qodg.Smoother(V, dirichlet=[]), fem.Function(V)
    z.interpolate(lambda x: np.tile(1 + x[0] * x[1], (*shape, 1)) if shape else 1 + x[0] * x[1])
    rng = np.random.default_rng(0)
    points = np.vstack([grid(dim, 6, perturb=0)[0], rng.random((5, dim))])
    weights = rng.random((len(points), *shape))
    value = E.assemble(qodg.PointLoad(points, weights)).dot(z.x.petsc_vec)
    assert_same(value, ((1 + points[:, 0] * points[:, 1]) @ weights).sum(), 1e-12)


@pytest.mark.parametrize("singular", [None, [[0.25, 0.5]]])
def test_loads_on_tagged_cells_and_facets(singular):
    """The tags are small, so that some ranks have none of them."""
    msh = mesh.create_unit_square(COMM, 8, 8)
    cells = mesh.locate_entities(msh, 2, lambda x: (x[0] < 0.26) & (x[1] < 0.51))
    line = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.75) & (x[1] > 0.74))
    domain = qodg.TaggedMesh(msh, mesh.meshtags(msh, 2, cells, 4), mesh.meshtags(msh, 1, line, 5))
    V = space(msh)
    v, z = ufl.TestFunction(V), conforming_function(V)
    loads = [lambda v: v * domain.dx(4), lambda v: 2 * v("+") * domain.dS(5)]
    b = qodg.Smoother(V, singular_points=singular).assemble([load(v) for load in loads])
    assert_same(b.dot(z.x.petsc_vec), sum(integral(load(z)) for load in loads))
    with pytest.warns(UserWarning, match="marks no exterior facet"):
        qodg.Smoother(V).assemble(v * domain.ds(5))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_line_source_between_two_dirichlet_parts(scheme):
    """u is piecewise affine: with p = 3 the slopes 3 and -1 have the fluxes 9 and -1."""
    msh = mesh.create_unit_square(COMM, 4, 4)
    line = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    V, x, right = space(msh, scheme=scheme), ufl.SpatialCoordinate(msh), fem.Function(space(msh))
    right.x.array[:] = 1
    L = 10 * ufl.TestFunction(V) * ufl.dS(1, subdomain_data=mesh.meshtags(msh, 1, line, 1))
    sides = boundary(msh, lambda x: left(x) | np.isclose(x[0], 1))
    data = [qodg.Dirichlet(right, sides), qodg.Dirichlet(0, boundary(msh, left))]
    u = pose(V, scheme, 3.0, 0.0, L, dirichlet=data).solve()
    assert_same_field(u, ufl.min_value(3 * x[0], 2 - x[0]))


def test_a_point_load_warns_for_p_up_to_d_and_reads_its_weights_anew():
    V, weight = space(shuffled_mesh(2, 4)), fem.Constant(shuffled_mesh(2, 1), 1.0)
    with pytest.warns(UserWarning, match="not a bounded functional"):
        problem = pose(V, "ldg", 2.0, 0.0, qodg.PointLoad([[0.4, 0.4, 0]], weight))
    first = owned(problem.solve()).copy()
    weight.value = 3.0
    assert largest(first) > 0.1
    assert_same(problem.solve(), 3 * first, 1e-11)


def test_nested_powers_get_the_default_degree_and_a_stated_one_stays():
    V = space(shuffled_mesh(2, 2))
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    polynomial = (((1 + x[0] ** 3) ** 4 + x[1]) ** 5 + 1) ** 3
    rough = ufl.sqrt(1 + polynomial**0.3) ** 1.7
    L = [
        polynomial * v * ufl.dx,
        rough * v * ufl.ds,
        rough * v * ufl.dx(degree=9),
        x[0] ** 5 * v * ufl.dx,
    ]
    W, discrete = qodg.Smoother(V).space, Discretization(V, Choices())
    integrals = [Integral(discrete, W, *load.integrals(), {}) for load in L]
    forms = [integral.written(integral.integrand)[0] for integral in integrals]
    assert [form.integrals()[0].metadata()["quadrature_degree"] for form in forms] == [4, 4, 9, 7]
