"""Each of a user's PETSc options is honoured, refused or named in a warning."""

from petsc4py import PETSc

import pytest
import ufl
from helpers import (
    COMM,
    assert_same,
    at,
    boundary,
    pose,
    rectangle,
    shuffled_mesh,
    space,
    unit_load,
    unknown_in,
    wall,
)
from refusals import refused

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.requirements import PETSC_PACKAGES


def posed(options, n=4, p=3.0, msh=None):
    V = space(msh or shuffled_mesh(2, n))
    return pose(V, "ldg", p, 0.01, unit_load(V), petsc_options=options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snes_type": "vinewtonssls"}, "vinewtonssls"),
        ({"snes_type": "nrichardson"}, "nrichardson"),
        ({"snes_mf": True}, "snes_mf"),
        ({"npc_snes_type": "ngmres"}, "npc_snes_type"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with refused(message):
        posed(options)


def stirred(options, msh=None):
    V = space(msh or shuffled_mesh(2, 4), 1, (2,))
    u, v = unknown_in(V)
    L = 1e3 * (ufl.SpatialCoordinate(V.mesh)[1] * v[0] - ufl.inner(u, v)) * ufl.dx
    return qodg.StokesProblem(V, qodg.PowerLaw(2), L, u=u, petsc_options=options)


@pytest.mark.parametrize("problem", [posed, stirred])
@pytest.mark.parametrize("kind", ["ilu", "icc", "bddc", "nonsense"])
def test_a_preconditioner_works_or_is_refused_by_name(problem, kind):
    if kind in ("ilu", "icc") and COMM.size == 1:  # PETSc has them on one rank only.
        assert_same(problem({"pc_type": kind}).solve(), problem({}).solve(), 1e-8)
    else:
        with refused(f"(?i)options pc_type: {kind}\\. .*{kind}"):
            problem({"pc_type": kind}).solve()


@pytest.mark.parametrize("kind", ["gamg", "hypre"])
def test_either_algebraic_multigrid_method_can_be_chosen(kind):
    msh = shuffled_mesh(2, 24)  # A second one might be partitioned otherwise.
    for problem, name in (posed, "mg_coarse"), (stirred, "mg_coarse"), (stirred, "darcy"):
        chosen = problem({f"{name}_pc_type": kind}, msh=msh)
        if kind in PETSC_PACKAGES | {"gamg"}:
            usual = problem({}, msh=msh)
            assert_same(chosen.solve(), usual.solve(), 1e-7)
            assert chosen.linear_iterations < 2 * usual.linear_iterations
        else:
            with refused(f"{name}_pc_type: hypre"):
                chosen.solve()


@pytest.mark.parametrize("sees_rotations", [True, False])
def test_hypre_is_the_default_unless_the_law_ignores_rotations(sees_rotations):
    V = space(rectangle(1, 1, 48, 48), 1, (2,))
    law = qodg.Law(lambda A: A if sees_rotations else 2 * ufl.sym(A), 2)
    shear = ufl.as_vector([ufl.SpatialCoordinate(V.mesh)[1], 0.5])
    problem = qodg.PrimalProblem(V, law, [], dirichlet=qodg.Dirichlet(shear, boundary(V.mesh)))
    assert_same(at(problem.solve(), 0.4, 0.3), [0.3, 0.5], 1e-8)
    bottom = problem.solver.getKSP().getPC().getMGCoarseSolve().getPC().getType()
    assert bottom == ("hypre" if "hypre" in PETSC_PACKAGES and sees_rotations else "gamg")


def test_bounds_are_refused():
    problem = posed({})
    low, high = (problem.u.x.petsc_vec.copy() for _ in range(2))
    high.set(0.01)
    problem.solver.setType("vinewtonrsls")
    problem.solver.setVariableBounds(low, high)
    with refused("bounds"):
        problem.solve()


def test_a_misspelt_option_is_named():
    problem = posed({"snes_rtol": 1e-9, "snes_rtoll": 1e-3, "qodg_ksp_max_it": 7})
    with pytest.warns(UserWarning, match="no effect: qodg_ksp_max_it, snes_rtoll. "):
        problem.solve()


def test_the_adjoint_solve_is_right_with_a_direct_solver_and_else_an_error():
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem, ours = posed(direct, 32), posed({}, 32)
    b = problem.solve().x.petsc_vec.copy()
    x, image, ksp = b.duplicate(), b.duplicate(), problem.solver.getKSP()
    ksp.solveTranspose(b, x)
    ksp.getOperators()[0].multTranspose(x, image)
    assert_same(image.array, b.array, 1e-8)

    ours.solve()
    with pytest.raises(PETSc.Error, match="transpose"):
        ours.solver.getKSP().solveTranspose(b, x)
    ours.u.x.array[:] = 0
    assert_same(ours.solve(), problem.u, 1e-8)


@pytest.mark.parametrize(
    ("options", "patience", "method"),
    [({}, 99, "gcr"), ({}, 1, "fgmres"), ({"ksp_gmres_restart": 20}, 99, "fgmres")],
)
def test_a_large_system_has_few_krylov_vectors_while_they_serve(
    options, patience, method, monkeypatch
):
    V = space(shuffled_mesh(2, 32))
    expected = pose(V, "ldg", 2.0, 0.0, unit_load(V)).solve()
    monkeypatch.setattr("dolfinx_qodg.solvers.krylov._FRUGAL_SIZE", 0)
    monkeypatch.setattr("dolfinx_qodg.solvers.krylov._SLOW_IF_FRUGAL", patience)
    monkeypatch.setattr("dolfinx_qodg.system.hierarchy._MOST_STORED", 0)
    problem = pose(V, "ldg", 2.0, 0.0, unit_load(V), petsc_options=options)
    assert_same(problem.solve(), expected, 1e-8)
    assert problem.solver.getKSP().getType() == method


@pytest.mark.parametrize("method", ["gcr", "gmres"])
def test_few_krylov_vectors_do_not_stall_a_large_system(method, monkeypatch):
    V = space(rectangle(1, 1e-3, 64, 64))
    fixed = qodg.Dirichlet(0, wall(V.mesh, 0, 0))
    usual = pose(V, "ldg", 2.0, 0.0, unit_load(V), dirichlet=fixed)
    monkeypatch.setattr("dolfinx_qodg.solvers.krylov._FRUGAL_SIZE", 0)
    problem = pose(V, "ldg", 2.0, 0.0, unit_load(V), dirichlet=fixed)
    problem.solver.getKSP().setType(method)
    assert_same(problem.solve(), usual.solve(), 1e-6)
    assert problem.solver.getKSP().getTolerances()[3] == usual.solver.getKSP().getTolerances()[3]
    assert problem.linear_iterations < usual.linear_iterations + 50
