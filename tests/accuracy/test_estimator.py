import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    SCHEMES,
    assert_same,
    assert_small,
    boundary,
    left,
    owned,
    pose,
    scaled,
    shuffled_mesh,
    space,
    unit_load,
)
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_qodg as qodg
from dolfinx_qodg.accuracy.marking import dorfler

CASES = [(scheme, 2, 1, ()) for scheme in SCHEMES]
CASES += [("ldg", 2, 2, (2,)), ("iidg", 3, 1, (2,)), ("ldg", 3, 2, ())]


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize(("scheme", "dim", "k", "shape"), CASES)
@pytest.mark.sampled
def test_the_estimate_is_near_the_error_with_data_and_a_natural_part(scheme, dim, k, shape, p):
    msh = shuffled_mesh(dim, 8 if dim == 2 else 3)
    V, x = space(msh, k, shape, scheme), ufl.SpatialCoordinate(msh)
    exact = ufl.sin(2 * x[0] + 3 * x[1]) + x[0]
    exact = ufl.as_vector([exact, x[1] * exact]) if shape else exact
    S = qodg.InversePowerLaw(p, 0.1).flux if "mixed" in scheme else qodg.PowerLaw(p, 0.1)
    L = ufl.inner(S(ufl.grad(exact)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    problem = pose(V, scheme, p, 0.1, L, dirichlet=qodg.Dirichlet(exact, boundary(msh, left)))
    problem.solve()
    eta = qodg.estimate(problem)
    assert 1 / 3 < eta.total / qodg.errors(problem, ufl.grad(exact)).total < 3
    assert_same(COMM.allreduce(owned(eta.cells).sum()), eta.total**2, 1e-12)


def test_a_solution_that_lies_in_the_space_has_no_error():
    msh = mesh.create_unit_square(COMM, 4, 4)
    line = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    V, sides = space(msh), boundary(msh, lambda x: left(x) | np.isclose(x[0], 1))
    L = ufl.TestFunction(V) * ufl.dS(1, subdomain_data=mesh.meshtags(msh, 1, line, 1))
    problem = pose(V, "ldg", 3.0, 0.0, L, dirichlet=qodg.Dirichlet(0, sides))
    with pytest.raises(ValueError, match="solve"):
        qodg.estimate(problem)
    problem.solve()
    assert_small(qodg.estimate(problem).total, 1, 1e-10)


@pytest.mark.parametrize("scheme", ["ldg", "mixed-ldg"])
def test_a_factor_on_law_and_load_changes_no_indicator(scheme):
    V = space(shuffled_mesh(2, 4))
    K = fem.Constant(V.mesh, 1e-12)
    problems = (
        scaled(V, scheme, K, 3.0, 0.0, K * ufl.TestFunction(V) * ufl.dx),
        pose(V, scheme, 3.0, 0.0, unit_load(V)),
    )
    for problem in problems:
        problem.solve()
    assert_same(*(qodg.estimate(problem).cells for problem in problems), 1e-8)


@given(st.integers(0, 99), st.floats(0.05, 0.95))
def test_marking_picks_what_sorting_picks(seed, share):
    squares = np.random.default_rng(seed).lognormal(0, 5, 60)
    order = np.argsort(-squares)
    count = np.searchsorted(squares[order].cumsum(), share * squares.sum()) + 1
    mine = np.array_split(np.arange(60), [0, 7, 60][: COMM.size - 1])[COMM.rank]
    assert set(mine[dorfler(COMM, squares[mine], share)]) == set(order[:count]) & set(mine)
