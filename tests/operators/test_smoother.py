import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from helpers import (
    COMM,
    assert_same,
    assert_same_field,
    assert_small,
    boundary,
    conforming_function,
    grid,
    integral,
    left,
    make_mesh,
    outer,
    random_function,
    shuffled_mesh,
    space,
    vector,
)
from paper_smoother import smoother

import dolfinx_qodg as qodg
from dolfinx_qodg.operators.gradient import GradientMaps
from dolfinx_qodg.spaces.discretization import Choices, Discretization
from dolfinx_qodg.spaces.elements import smoother_element

CASES = [(dim, k, ()) for dim in (2, 3) for k in (1, 2, 3, 4)] + [(2, 2, (3,)), (3, 1, (2,))]


def dg_gradient(z, T, ds=ufl.ds):
    n = ufl.FacetNormal(z.function_space.mesh)
    lifting = ufl.inner(outer(ufl.jump(z), n("+")), ufl.avg(T)) * ufl.dS
    return ufl.inner(ufl.grad(z), T) * ufl.dx - lifting - ufl.inner(outer(z, n), T) * ds


def jumps(z):
    return integral(ufl.jump(z) ** 2 * ufl.dS + z**2 * ufl.ds) ** 0.5


def test_dimensions_of_the_range():
    assert [smoother_element(2, k).dim for k in (1, 2, 3, 4)] == [6, 10, 15, 21]
    assert [smoother_element(3, k).dim for k in (1, 2, 3, 4)] == [8, 23, 44, 72]


@pytest.mark.parametrize("averaging", ["mean", "single"])
@pytest.mark.parametrize(("dim", "k", "shape"), CASES)
def test_three_properties(dim, k, shape, averaging):
    msh = shuffled_mesh(dim, 6 - dim)
    V = space(msh, k, shape)
    E, z = qodg.Smoother(V, averaging=averaging), random_function(V)
    Ez, T = E.apply(z), ufl.TestFunction(space(msh, k - 1, (*shape, dim)))
    assert_same(vector(ufl.inner(ufl.grad(Ez), T) * ufl.dx), vector(dg_gradient(z, T)), 1e-10)
    assert_small(jumps(Ez), jumps(z), 1e-10)
    z = conforming_function(V)
    assert_same_field(E.apply(z), z)


@pytest.mark.parametrize(("dim", "k", "shape"), [(2, 1, ()), (2, 4, ()), (3, 2, ()), (2, 2, (3,))])
def test_the_matrix_of_the_dg_gradient_meets_its_definition(dim, k, shape):
    V = space(shuffled_mesh(dim, 3), k, shape)
    G, z = GradientMaps(Discretization(V, Choices())).dg, random_function(V)
    G.update(z)
    T = ufl.TestFunction(G.value.function_space)
    assert_same(vector(ufl.inner(G.value, T) * ufl.dx), vector(dg_gradient(z, T)), 1e-10)


@pytest.mark.parametrize("averaging", ["mean", "single"])
@pytest.mark.parametrize(("dim", "k"), [(2, 1), (2, 2), (3, 1), (3, 2)])
def test_equals_the_papers_construction(dim, k, averaging):
    points, cells = grid(dim, 5 - dim)
    rng = np.random.default_rng(3)
    msh = make_mesh(points, rng.permuted(cells, axis=1))
    slopes = rng.normal(size=(len(cells), 2, dim + 1))

    def w(K, x):
        return sum((a[0] + x @ a[1:]) ** k for a in slopes[K])

    V, original = space(msh, k), msh.topology.original_cell_index
    z, nodes = fem.Function(V), V.tabulate_dof_coordinates()[:, :dim]
    for cell, dofs in enumerate(V.dofmap.list):
        z.x.array[dofs] = w(original[cell], nodes[dofs])
    Ez = qodg.Smoother(V, averaging=averaging).apply(z)
    expected = smoother(points, cells, k, averaging, w)
    for cell, K in enumerate(original):
        x = rng.dirichlet(np.ones(dim + 1), 5) @ points[cells[K]]
        values = Ez.eval(np.pad(x, ((0, 0), (0, 3 - dim))), np.full(5, cell, dtype=np.int32))
        assert_small(abs(values[:, 0] - expected(K, x)).max(), abs(z.x.array).max(), 1e-11)


@pytest.mark.parametrize("dim", [2, 3])
def test_identity_holds_with_a_natural_boundary(dim):
    msh = shuffled_mesh(dim, 3)
    V, facets = space(msh, 2), boundary(msh, left)
    z = random_function(V)
    Ez = qodg.Smoother(V, dirichlet=[qodg.Dirichlet(0, facets)]).apply(z)
    ds = ufl.ds(1, subdomain_data=facet_tags(msh, facets))
    T = ufl.TestFunction(space(msh, 1, (dim,)))
    assert_same(vector(ufl.inner(ufl.grad(Ez), T) * ufl.dx), vector(dg_gradient(z, T, ds)), 1e-11)
    assert_small(integral(Ez**2 * ds) ** 0.5, jumps(z), 1e-12)


def facet_tags(msh, facets):
    return meshtags(msh, msh.topology.dim - 1, np.sort(facets), 1)


@pytest.mark.parametrize("scheme", ["ldg", "cr"])
def test_matrix_apply_and_assemble_agree(scheme):
    V = space(shuffled_mesh(2, 4), 1, scheme=scheme)
    E, z, x = qodg.Smoother(V), random_function(V), ufl.SpatialCoordinate(V.mesh)
    Ez = E.apply(z)
    assert_same((E.matrix @ z.x.petsc_vec).array, Ez, 1e-13)
    T = ufl.TestFunction(space(V.mesh, 0, (2,)))
    assert_same(vector(ufl.inner(ufl.grad(Ez), T) * ufl.dx), vector(dg_gradient(z, T)), 1e-10)

    def load(v):
        cells = x[0] ** 3 * v * ufl.dx + ufl.inner(x, ufl.grad(v)) * x[1] * ufl.dx
        return cells + x[1] * ufl.avg(v) * ufl.dS + v * ufl.ds + x[0] * v * ufl.dP

    b = E.assemble(load(ufl.TestFunction(V)))
    assert_same(b.dot(z.x.petsc_vec), integral(load(Ez)), 1e-11)
    assert E.matrix.comm.size == COMM.size
