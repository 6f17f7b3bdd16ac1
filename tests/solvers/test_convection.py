"""Multigrid with terms of first order, against exact solutions and the direct solver."""

import convection
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, assert_same, assert_same_field, boundary, space, unknown_in

import dolfinx_qodg as qodg

MULTIGRID = {"pc_type": "mg"}  # It rules the direct solver out.


@pytest.mark.sampled
@pytest.mark.parametrize("wind", convection.WINDS)
@pytest.mark.parametrize(
    ("k", "cells", "peclet"), [(1, 64, 1000), (2, 32, 300), (1, 64, 200), (1, 64, 1e6)]
)
def test_convection_takes_few_iterations(k, cells, peclet, wind):
    msh = mesh.create_unit_square(COMM, cells, cells)
    problem = convection.pose(msh, k, peclet, wind, petsc_options=MULTIGRID)
    direct = convection.pose(msh, k, peclet, wind, petsc_options={"pc_type": "lu"})
    assert_same(problem.solve(), direct.solve(), 1e-7)
    assert problem.linear_iterations < 100


@pytest.mark.sampled
@pytest.mark.parametrize("scheme", ["ldg", "cr"])
def test_a_wind_may_rise_and_turn_between_solves_in_any_units(scheme):
    """Two unlike components share one wind, which is written in conservative form."""
    metre, diffusivity = 1e-3, 1e-9
    msh = qodg.refine(mesh.create_rectangle(COMM, [[0, 0], [metre, metre]], [8, 8]), 2)
    u, v = unknown_in(space(msh, 1, (2,)))
    x = ufl.SpatialCoordinate(msh) / metre
    exact = ufl.as_vector([1e-6 * (1 + x[0]), 1e5 * (x[0] + 2 * x[1])])
    b = fem.Constant(msh, [0.0, 0.0])
    L = ufl.inner(ufl.outer(u - exact, b), ufl.grad(v)) * ufl.dx
    options = {"dirichlet": qodg.Dirichlet(exact, boundary(msh)), "petsc_options": MULTIGRID}
    law = qodg.Law(lambda A: diffusivity * A, p=2)
    problem = qodg.PrimalProblem(u.function_space, law, L, u=u, scheme=scheme, **options)
    for peclets in [0, 0], [300, 0], [-100, 200]:
        b.value = [peclet * diffusivity / metre for peclet in peclets]
        u.x.array[:] = 0
        problem.solve()
        assert problem.linear_iterations < 100
        for a in range(2):
            assert_same_field(u[a], exact[a], 1e-7)
