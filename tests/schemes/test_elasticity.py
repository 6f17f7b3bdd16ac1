"""Laws of the symmetric gradient."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    assert_same_field,
    boundary,
    grid,
    left,
    make_mesh,
    shuffled_mesh,
    space,
    unit_load,
)

import dolfinx_qodg as qodg


def elastic(p, delta):
    return qodg.Law(lambda A: 1e9 * qodg.PowerLaw(p, delta)(ufl.sym(A)), p, delta)


@pytest.mark.parametrize(
    ("scheme", "dim", "k", "p", "sizes"),
    [
        ("ldg", 2, 1, 3.0, (20, 40, 80)),
        ("iidg", 2, 1, 1.5, (20, 40)),
        ("sip", 2, 2, 3.0, (12, 24)),
        ("cr", 2, 1, 1.5, (24, 48)),
        ("ldg", 3, 1, 3.0, (4, 8)),
    ],
)
@pytest.mark.sampled
def test_rate_k_with_flat_iteration_counts(scheme, dim, k, p, sizes):
    errors, counts = [], []
    for n in sizes:
        msh = make_mesh(*grid(dim, n, perturb=0))
        V, x, S = space(msh, k, (dim,), scheme), ufl.SpatialCoordinate(msh), elastic(p, 0.5)
        exact = ufl.as_vector(
            [
                ufl.sin(2 * x[(i + 1) % dim] + x[i]) + 3 * x[(i + 1) % dim] * (-1) ** i
                for i in range(dim)
            ]
        )
        L = ufl.inner(S(ufl.grad(exact)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        problem = qodg.PrimalProblem(
            V, S, L, scheme=scheme, dirichlet=qodg.Dirichlet(exact, boundary(msh, left))
        )
        problem.solve()
        errors.append(qodg.errors(problem, ufl.grad(exact)).total)
        counts.append(problem.linear_iterations / problem.newton_steps)
    assert np.log2(errors[-2] / errors[-1]) > k - 0.15
    assert max(counts) < min(1.6 * counts[0], 20)


@pytest.mark.parametrize(("dim", "p"), [(2, 1.5), (2, 3.0), (3, 3.0)])
def test_a_free_body_under_tension_neither_moves_nor_turns(dim, p):
    V = space(shuffled_mesh(dim, 3), 1, (dim,))
    strain, n = fem.Constant(V.mesh, 1e-3 * (1 + np.eye(dim))), ufl.FacetNormal(V.mesh)
    x, turn = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5] * dim), fem.Constant(V.mesh, 0.0)
    v = ufl.TestFunction(V)
    L = (
        ufl.inner(elastic(p, 0)(strain) * n, v) * ufl.ds
        + turn * (x[0] * v[1] - x[1] * v[0]) * ufl.dx
    )
    problem = qodg.PrimalProblem(V, elastic(p, 0), L, dirichlet=[])
    assert_same_field(problem.solve(), strain * x, 1e-9)
    turn.value = 6e8
    with pytest.raises(ValueError, match=r"torque of 1e\+08"):
        problem.solve()


def test_crouzeix_raviart_needs_its_penalty():
    V = space(shuffled_mesh(2, 3), 1, (2,), "cr")
    with pytest.raises(ValueError, match="Korn"):
        qodg.PrimalProblem(V, elastic(2, 0), unit_load(V), alpha=0).solve()
