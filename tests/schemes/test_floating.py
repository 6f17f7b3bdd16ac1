"""No Dirichlet part."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    SCHEMES,
    assert_same_field,
    assert_small,
    boundary,
    grid,
    largest,
    left,
    make_mesh,
    mean,
    owned,
    pose,
    shuffled_mesh,
    space,
)

import dolfinx_qodg as qodg


@pytest.mark.parametrize("p", [1.5, 2.0, 3.0])
@pytest.mark.parametrize(("scheme", "k"), [(s, 1) for s in SCHEMES] + [("ldg", 2), ("cr", 2)])
@pytest.mark.sampled
def test_the_solution_of_mean_zero(scheme, k, p):
    """The flux is -sin(πx) / π."""
    V = space(mesh.create_unit_square(COMM, 24, 24), k, scheme=scheme)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    u = pose(
        V, scheme, p, 0.0, ufl.cos(ufl.pi * x) * ufl.TestFunction(V) * ufl.dx, dirichlet=[]
    ).solve()
    assert_small(abs(mean(u)), largest(owned(u)), 1e-10)
    drop = np.mean((np.sin(np.pi * (np.arange(9999) + 0.5) / 9999) / np.pi) ** (1 / (p - 1)))
    assert qodg.evaluate(u, [0, 0.52])[0, 0] == pytest.approx(
        drop / 2, rel=0.01 if k == 1 else 1e-3
    )


@pytest.mark.parametrize("options", [{}, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_each_piece_has_its_own_mean_and_balance(options):
    points, cells = grid(2, 4)
    msh = make_mesh(
        np.vstack([points + 2 * i for i in range(3)]), np.vstack([cells + 25 * i for i in range(3)])
    )
    V, x, excess = space(msh, 3), ufl.SpatialCoordinate(msh)[0], fem.Constant(msh, 0.25)
    s = x - ufl.conditional(x > 3.5, 4, ufl.conditional(x > 1.5, 2, 0))
    L = (s - 0.5 + ufl.conditional(x > 3.5, excess, 0)) * ufl.TestFunction(V) * ufl.dx
    data = qodg.Dirichlet(0, boundary(msh, left))
    problem = pose(V, "ldg", 2.0, 0.0, L, dirichlet=data, petsc_options=options)
    with pytest.raises(ValueError, match=r"in balance: it adds up to 0.25,"):
        problem.solve()
    excess.value = 0
    assert_same_field(
        problem.solve(), s**2 / 4 - s**3 / 6 - ufl.conditional(x > 1.5, 1 / 24, 0), 1e-9
    )


def test_a_coupling_that_leaves_the_sum_free():
    V = space(shuffled_mesh(2, 3), 1, (2,))
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 5
    problem = pose(
        V, "ldg", 2.0, 0.0, (2 + u[1] - u[0]) * (v[0] - v[1]) * ufl.dx, u=u, dirichlet=[]
    )
    assert_same_field(problem.solve(), fem.Constant(V.mesh, [1.0, -1.0]), measure=ufl.dx(V.mesh))
