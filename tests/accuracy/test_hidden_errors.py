"""Errors that a residual does not show where they are, or at their size."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import COMM, boundary, integral, rectangle, space, unknown_in, wall

import dolfinx_qodg as qodg


def kellogg(msh):
    """The checkerboard's conductivity, and its solution that goes as r^0.1."""
    x, gamma, rho, sigma = ufl.SpatialCoordinate(msh), 0.1, np.pi / 4, -14.92256510455152
    t = ufl.atan2(-x[1], -x[0]) + np.pi
    quadrants = [
        (np.pi / 2 - sigma, np.pi / 2 - rho),
        (rho, np.pi - sigma),
        (sigma, np.pi + rho),
        (np.pi / 2 - rho, 1.5 * np.pi + sigma),
    ]
    *first, angular = (np.cos(gamma * a) * ufl.cos(gamma * (t - b)) for a, b in quadrants)
    for i in 2, 1, 0:
        angular = ufl.conditional(t < (i + 1) * np.pi / 2, first[i], angular)
    return ufl.conditional(x[0] * x[1] > 0, 161.4476387975881, 1), (x**2) ** (gamma / 2) * angular


def test_kelloggs_checkerboard_is_no_worse_than_with_conforming_elements():
    def pose(msh):
        K, exact = kellogg(msh)
        data = qodg.Dirichlet(exact, boundary(msh))
        law = qodg.Law(lambda A: K * A, 2)
        return qodg.PrimalProblem(space(msh), law, [], dirichlet=data, singular_points=[[0, 0]])

    first = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [4, 4])
    problem = qodg.solve_adaptive(pose, first, max_dofs=3 * 11_700, progress=False)
    w = problem.smoothed()
    (K, exact), n = kellogg(msh := w.function_space.mesh), ufl.FacetNormal(msh)
    # By parts, the error's energy needs the exact solution on the boundary only.
    outer = K * ufl.dot(ufl.grad(exact), n) * (exact - 2 * w) * ufl.ds(degree=10)
    assert integral(K * ufl.grad(w) ** 2 * ufl.dx + outer) ** 0.5 < 0.105
    assert 1 / 4 < qodg.estimate(problem).total / qodg.errors(problem, ufl.grad(exact)).total < 4


def layered(msh, height, width=1e-4):
    """u = sin 3x + height exp(-x / width)."""
    u, v = unknown_in(V := space(msh, 2))
    smooth = ufl.sin(3 * ufl.SpatialCoordinate(msh)[0])
    ends = [qodg.Dirichlet(height, wall(msh, 0, 0)), qodg.Dirichlet(smooth, wall(msh, 0, 1))]
    L = ((smooth - u) / width**2 + 9 * smooth) * v * ufl.dx
    return qodg.PrimalProblem(V, qodg.PowerLaw(2), L, u=u, dirichlet=ends)


@pytest.mark.parametrize("n", [4, 16])
def test_the_estimate_counts_a_layer_that_the_mesh_misses(n):
    problem = layered(rectangle(1, 1, n, n), 1.0)
    problem.solve()
    assert 1 / 3 < qodg.estimate(problem).total / (1 / 2e-4) ** 0.5 < 3


@pytest.mark.parametrize("height", [1.0, 0.01])
def test_the_loop_does_not_stop_on_an_estimate_that_hides_a_layer(height):
    error = height / 2e-4**0.5
    with pytest.warns(UserWarning, match="above the tolerance"):
        qodg.solve_adaptive(
            lambda msh: layered(msh, height), rectangle(1, 1, 4, 4), error / 3, 5000, progress=False
        )
