"""Bad input raises on all ranks, in one line that names the cause."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, boundary, grid, make_mesh, run, shuffled_mesh, space
from refusals import refused

import dolfinx_qodg as qodg

LAW = qodg.PowerLaw(3)


def problem(V=None, law=LAW, L=(), **options):
    return qodg.PrimalProblem(V or space(shuffled_mesh(2, 3)), law, L, **options)


@pytest.mark.parametrize("law", [qodg.PowerLaw, qodg.CarreauLaw, qodg.InversePowerLaw])
def test_parameters_of_laws(law):
    for p in 1, 0.5, np.nan, np.inf:
        with refused("p must be finite and greater than 1"):
            law(p, 0.1)
    with refused("delta must be"):
        law(2, -1e-3)
    with refused("must be a number", TypeError):
        law("3")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be positive"),
        ({"alpha": 0}, "alpha must be positive"),
        ({"scheme": "nitsche"}, "ldg, iidg, sip"),
        ({"averaging": "max"}, "averaging must be"),
        ({"quadrature_degree": 2.5}, "positive integer"),
        ({"singular_points": [[2, 2]]}, "outside the mesh"),
        ({"dirichlet": [qodg.Dirichlet(0, [10**6] * (COMM.rank == 0))]}, "facet indices"),
        ({"dirichlet": [qodg.Dirichlet([1, 2], [])]}, "shape"),
        ({"L": qodg.PointLoad([[0.5, 1.001]])}, "outside the mesh"),
        ({"L": qodg.PointLoad([[0.5, np.nan]])}, "finite coordinates"),
        ({"L": qodg.PointLoad([[0.5, 0.5]], [1, 2])}, "one entry for each point"),
        ({"law": qodg.Law(lambda A: A[0], 3)}, "shape"),
    ],
)
def test_options(options, message):
    with refused(message):
        problem(**options)


def test_wrong_types():
    V = space(shuffled_mesh(2, 3))
    with refused("takes an inverse law", TypeError):
        qodg.MixedProblem(V, LAW, [])
    with refused("A load is a UFL form", TypeError):
        problem(V, L=ufl.TestFunction(V))
    with refused("A Dirichlet value is a number", TypeError):
        problem(V, dirichlet=[qodg.Dirichlet("x[0]", boundary(V.mesh))])


def test_facets_inside_the_domain():
    msh = mesh.create_unit_square(COMM, 4, 4)
    facets = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.25) & (x[1] < 0.3))
    with refused("not on the boundary"):
        problem(space(msh), dirichlet=[qodg.Dirichlet(0, facets)])


@pytest.mark.parametrize(
    ("element", "message"),
    [(("P", 1), "continuous space"), (("DG", 0), "degree 0"), (("RT", 1), "not a discontinuous")],
)
def test_spaces(element, message):
    with refused(message):
        qodg.Smoother(fem.functionspace(shuffled_mesh(2, 2), element))


def test_meshes():
    with refused("quadrilateral cells: use triangles"):
        problem(space(mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral)))
    points, cells = grid(2, 3)
    if COMM.size > 1:
        with refused("no ghost cells.*shared_facet"):
            problem(space(make_mesh(points, cells, ghost_mode=mesh.GhostMode.none)))
    points[5] = points[6]
    with refused("degenerate"):
        problem(space(make_mesh(points, cells)))


def test_loads_that_are_not_linear_in_the_test_function():
    V = space(shuffled_mesh(2, 3))
    u, v, other = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(space(V.mesh, 2))
    for integrand in u * v, v * v, v + 1, ufl.sin(v), abs(v), fem.Function(V), other, u:
        with refused("not linear in V's test function"):
            problem(V, L=integrand * ufl.dx)


def test_errors_need_a_gradient():
    unsolved = problem()
    with refused("ufl.grad"):
        qodg.errors(unsolved, unsolved.u)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("disguise", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "cannot import DOLFINx"),
        ("import dolfinx; dolfinx.__version__ = '0.9.0'", "cannot use DOLFINx 0.9.0"),
        ("from petsc4py import PETSc; PETSc.ScalarType = complex", "complex128 scalars"),
    ],
)
def test_an_unfit_installation(disguise, message):
    result = run("-c", f"from mpi4py import MPI; {disguise}; import dolfinx_qodg", check=False)
    last = result.stderr.splitlines()[-1]
    assert message in last
    assert "pip install" in last
