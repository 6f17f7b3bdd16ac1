"""What belongs to another mesh or another rule is used correctly, or refused by name."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    assert_same,
    boundary,
    conforming_function,
    pose,
    shuffled_mesh,
    space,
    unit_load,
)

import dolfinx_qodg as qodg


def test_measures_functions_and_tags_of_another_mesh():
    coarse = shuffled_mesh(2, 3)
    V = space(qodg.refine(coarse))
    v, f, law = ufl.TestFunction(V), fem.Function(space(coarse), name="heat"), qodg.PowerLaw(2)
    tags = mesh.meshtags(coarse, 2, np.arange(2, dtype=np.int32), 1)
    for name, action in [
        ("a measure", lambda: qodg.PrimalProblem(V, law, v * ufl.dx(coarse))),
        ("tags", lambda: qodg.PrimalProblem(V, law, v * ufl.dx(1, subdomain_data=tags))),
        ("'heat'", lambda: qodg.Smoother(V).assemble(f * v * ufl.dx(V.mesh))),
        ("'heat'", lambda: qodg.PrimalProblem(V, qodg.Law(lambda A: f * A, 2), [])),
        ("'heat'", lambda: qodg.Smoother(V, dirichlet=qodg.Dirichlet(f, boundary(V.mesh)))),
        (
            "SpatialCoordinate",
            lambda: qodg.errors(qodg.PrimalProblem(V, law, []), ufl.SpatialCoordinate(coarse)),
        ),
        ("cell_tags", lambda: qodg.TaggedMesh(V.mesh, tags)),
    ]:
        with pytest.raises(ValueError, match=f"{name}.* another mesh.*18 cells"):
            action()


def test_a_constant_serves_on_any_mesh():
    V = space(shuffled_mesh(2, 3))
    c = fem.Constant(shuffled_mesh(2, 2), 3.0)
    u = qodg.PrimalProblem(
        V, qodg.PowerLaw(c), c / 3 * ufl.TestFunction(V) * ufl.dx(V.mesh)
    ).solve()
    assert_same(u, pose(V, "ldg", 3.0, 0.0, unit_load(V)).solve())


def test_a_dolfinx_boundary_condition():
    V = space(shuffled_mesh(2, 3))
    bc = fem.dirichletbc(0.0, np.zeros(0, dtype=np.int32), V)
    for given in bc, [bc]:
        with pytest.raises(TypeError, match=r"qodg.Dirichlet\(value, facets\), not of DirichletBC"):
            pose(V, "ldg", 2.0, 0.0, [], dirichlet=given)


@pytest.mark.parametrize("degree", [2, 6, 8])
def test_a_law_with_a_function_in_a_quadrature_space(degree):
    V = space(shuffled_mesh(2, 3), 2)
    K = fem.Function(
        fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=degree))
    )
    K.x.array[:] = 5
    exact, S = conforming_function(V), qodg.PowerLaw(3, 0.1)
    L = 5 * ufl.inner(S(ufl.grad(exact)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    law = qodg.Law(lambda A: K * S(A), 3, 0.1)
    if degree < 6:
        with pytest.raises(ValueError, match=r"degree 2, but .* degree 6"):
            qodg.PrimalProblem(V, law, L)
    else:
        assert_same(qodg.PrimalProblem(V, law, L).solve(), exact, 1e-9)
