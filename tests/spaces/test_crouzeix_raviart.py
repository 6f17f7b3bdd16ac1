"""Crouzeix-Raviart of higher order."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    COMM,
    assert_same_field,
    assert_small,
    boundary,
    integral,
    largest,
    left,
    mean,
    owned,
    pose,
    shuffled_mesh,
    space,
    unit_load,
    vector,
)

import dolfinx_qodg as qodg


def sine_problem(msh, k, is_natural=False, **options):
    V, x, S = space(msh, k), ufl.SpatialCoordinate(msh), qodg.PowerLaw(3, 1.0)
    exact = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[1])
    L = ufl.inner(S(ufl.grad(exact)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    data = qodg.Dirichlet(exact, boundary(msh, left) if is_natural else boundary(msh))
    return qodg.PrimalProblem(V, S, L, scheme="cr", dirichlet=data, **options), ufl.grad(exact)


@pytest.mark.parametrize("alpha", [None, 0])
@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.sampled
def test_rate_k_with_flat_iteration_counts(k, alpha):
    coarse, errors, counts, start = mesh.create_unit_square(COMM, *[60 // k] * 2), [], [], None
    for msh in coarse, qodg.refine(coarse):
        problem, exact = sine_problem(msh, k, is_natural=alpha is None, alpha=alpha)
        start = problem.solve(start=start)
        errors.append(qodg.errors(problem, exact).total)
        counts.append(problem.linear_iterations / problem.newton_steps)
    assert np.log2(errors[0] / errors[1]) > k - 0.1
    assert counts[1] < min(1.6 * counts[0], 20)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
def test_the_space_is_all_of_those_functions_whose_jumps_have_no_moments(k):
    msh = shuffled_mesh(2, 3)
    V = space(msh, k)
    problem = pose(V, "cr", 3.0, 0.0, unit_load(V))
    u, T = problem.solve(), ufl.TestFunction(space(msh, k - 1))
    moments = vector(ufl.jump(u) * T("+") * ufl.dS + u * T * ufl.ds)
    assert_small(largest(moments), largest(owned(u)), 1e-12)
    assert integral(ufl.jump(u) ** 2 * ufl.dS) > 1e-12 * mean(u) ** 2
    cells, edges = (msh.topology.index_map(d).size_global for d in (2, 1))
    # At even k the conditions on the edges have one dependency.
    expected = cells * (k + 1) * (k + 2) // 2 - k * edges + (k % 2 == 0)
    assert problem.solver.getFunction()[0].size == expected
    problem.solve()
    assert problem.newton_steps <= 2


@pytest.mark.parametrize("k", [2, 3])
def test_a_polynomial_with_its_boundary_data_is_reproduced(k):
    V = space(shuffled_mesh(2, 3), k, (2,))
    x, S = ufl.SpatialCoordinate(V.mesh), qodg.PowerLaw(1.5, 0.1)
    exact = ufl.as_vector([(x[0] + 2 * x[1]) ** k, x[0] * x[1]])
    L = ufl.inner(S(ufl.grad(exact)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    data = qodg.Dirichlet(exact, boundary(V.mesh))
    assert_same_field(qodg.PrimalProblem(V, S, L, scheme="cr", dirichlet=data).solve(), exact)


def test_degree_2_in_3d_is_refused():
    with pytest.raises(ValueError, match=r"In 3D.*no local basis"):
        pose(space(shuffled_mesh(3, 1), 2), "cr", 2.0, 0.0, [])
