import itertools
import math

import numpy as np
import pytest
import ufl
from helpers import assert_small, grid, make_mesh
from scipy.integrate import quad

from dolfinx_qodg.backend.compilation.compiler import Compiler
from dolfinx_qodg.spaces.quadrature import CellQuadrature, cell_rule, graded_rule


def assert_exact(points, weights, degree):
    dim = points.shape[1]
    for powers in itertools.product(range(degree + 1), repeat=dim):
        if sum(powers) <= degree:
            exact = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + dim)
            assert_small(abs(weights @ (points**powers).prod(axis=1) - exact), exact, 1e-9)


@pytest.mark.serial
@pytest.mark.parametrize("degree", range(7, 15))
def test_high_rules_on_tetrahedra_are_exact_positive_and_symmetric(degree):
    rule = cell_rule(3, degree)
    points, weights = np.array(rule["quadrature_points"]), np.array(rule["quadrature_weights"])
    assert weights.min() > 0
    assert_exact(points, weights, degree)
    lam = np.column_stack([points, 1 - points.sum(axis=1)])
    values = [weights @ np.exp(lam @ slope) for slope in itertools.permutations([0, 7, 20, 31])]
    assert_small(np.ptp(values), values[0], 1e-12)


@pytest.mark.serial
@pytest.mark.parametrize(
    "singular", [[[0, 1, 0]], [[0.2, 0.8, 0], [0.3, 0.3, 0.4]], np.eye(3), [[0.5, 0, 0.5, 0]]]
)
def test_graded_rules_integrate_polynomials(singular):
    assert_exact(*graded_rule(np.array(singular, dtype=float)), 6)


@pytest.mark.parametrize("n", [1, 2])
def test_a_singular_integral_with_the_point_on_a_facet_and_on_a_vertex(n):
    msh = make_mesh(*grid(2, n, perturb=0))
    r = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.5, 0.5])
    forms = CellQuadrature(msh, [[0.5, 0.5]]).integrals(ufl.inner(r, r) ** -0.8, 20)
    exact = 8 * quad(lambda angle: (0.5 / math.cos(angle)) ** 0.4 / 0.4, 0, math.pi / 4)[0]
    assert sum(map(Compiler(msh.comm).integral, forms)) == pytest.approx(exact, rel=1e-4)
