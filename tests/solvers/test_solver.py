"""The solver as users meet it: cold starts, units, sweeps, options and failures."""

import gc
import itertools
import logging
import weakref

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    SCHEMES,
    assert_same,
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
from dolfinx_qodg.backend.compilation import compiler
from dolfinx_qodg.studies import Benchmark, convergence_study, square_mesh


def constant_load(msh, scheme="ldg", p=3.0, f=1.0, k=1, **options):
    V = space(msh, k, scheme=scheme)
    f = f if isinstance(f, fem.Constant) else fem.Constant(msh, f)
    return pose(V, scheme, p, 0.0, f * ufl.TestFunction(V) * ufl.dx, **options)


@pytest.mark.parametrize("p", [1.1, 10.0])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_extreme_exponents_from_a_cold_start(scheme, p):
    """With u = 0 on the left only, the flux is (1 - x, 0), and u(1) = 1 / p'."""
    msh = mesh.create_unit_square(COMM, 16, 4)
    problem = constant_load(msh, scheme, p, dirichlet=[qodg.Dirichlet(0, boundary(msh, left))])
    assert largest(problem.solve().x.array) == pytest.approx((p - 1) / p, rel=0.05)
    assert 0 < problem.regularization < 3e-9


@pytest.mark.parametrize(("p", "k", "n"), [(1.5, 1, 32), (1.1, 1, 24), (10.0, 2, 17)])
def test_multigrid_agrees_with_a_direct_solver(p, k, n):
    msh = mesh.create_unit_square(COMM, n, n)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problems = constant_load(msh, p=p, k=k), constant_load(msh, p=p, k=k, petsc_options=direct)
    u, reference = (owned(problem.solve()) for problem in problems)
    assert [problem.solver.getKSP().getPC().getType() for problem in problems] == ["mg", "lu"]
    assert_same(u, reference, 1e-7)


@pytest.mark.parametrize(
    ("length", "f"), [(1e-3, 1.0), (1e3, 1.0), (1.0, 1e-6), (1.0, 1e6), (1e-3, 1e-6)]
)
@pytest.mark.parametrize("p", [1.1, 3.0, 10.0])
@pytest.mark.parametrize("scheme", ["ldg", "mixed-ldg"])
@pytest.mark.sampled
def test_units_scale_the_solution_as_the_equation_says(scheme, p, length, f):
    unit = mean(constant_load(shuffled_mesh(2, 4), scheme, p).solve())
    scaled = mean(constant_load(shuffled_mesh(2, 4, scale=length), scheme, p, f).solve())
    factor = length**2 * (f * length**p) ** (1 / (p - 1))
    assert_same(scaled / factor, unit, 1e-7)


@pytest.mark.parametrize("p", [1.3, 2.0, 4.0])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_a_zero_gradient(scheme, p):
    msh = shuffled_mesh(2, 4)
    problem = constant_load(msh, scheme, p, 0.0)
    assert largest(problem.solve().x.array) == 0
    assert largest(problem.flux.x.array) < 1e-50
    problem = constant_load(msh, scheme, p, 0.0, dirichlet=[qodg.Dirichlet(3, boundary(msh))])
    assert_same(problem.solve(), 3)


@pytest.mark.parametrize("averaging", ["mean", "single"])
@pytest.mark.parametrize(("scheme", "dim", "k"), [("ldg", 2, 2), ("cr", 2, 1), ("ldg", 3, 2)])
def test_the_result_ignores_numbering_and_ranks(scheme, dim, k, averaging):
    meshes = shuffled_mesh(dim, 3, seed=1), shuffled_mesh(dim, 3, seed=2, comm=MPI.COMM_SELF)
    a, b = (mean(constant_load(m, scheme, k=k, averaging=averaging).solve()) for m in meshes)
    assert_same(a, b)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_two_cells_leave_a_rank_without_any(scheme):
    results = []
    for comm in COMM, MPI.COMM_SELF:
        msh = qodg.refine(mesh.create_unit_square(comm, 1, 1), scheme == "ldg")
        problem = constant_load(msh, scheme, singular_points=[[0, 0]], averaging="single")
        results.append(mean(problem.solve()))
    assert_same(*results, 1e-9)
    assert results[0] > 0


def test_a_sweep_reads_new_values_and_builds_nothing(monkeypatch):
    msh = shuffled_mesh(2, 4)
    f, p, g = fem.Constant(msh, 1.0), fem.Constant(msh, 3.0), fem.Constant(msh, 0.0)
    problem = constant_load(msh, p=p, f=f, dirichlet=[qodg.Dirichlet(g, boundary(msh))])
    first, cold, flux = owned(problem.solve()).copy(), problem.newton_steps, problem.flux
    first_flux, other = owned(flux).copy(), owned(constant_load(msh, p=1.5).solve())
    monkeypatch.setattr(fem, "form_cpp_class", None)
    f.value = 1.21
    assert_same(problem.solve(), 1.1 * first)
    assert_same(flux, 1.21 * first_flux, 1e-9)
    assert problem.newton_steps < cold
    f.value, g.value = 1e12, 5e6
    assert_same(problem.solve(), 1e6 * (first + 5))
    f.value, g.value, p.value = 1.0, 0.0, 1.5
    assert_same(problem.solve(), other, 1e-9)
    f.value = 0.0
    assert largest(problem.solve().x.array) == 0


def test_other_exponents_and_levels_compile_nothing(monkeypatch):
    modules, load = [], compiler.load

    def record(source, *options):
        modules.append(source)
        return load(source, *options)

    def modules_sought(p, rho, levels):
        modules.clear()
        for case in Benchmark("ldg", p, rho), Benchmark("ldg", p, rho, mixed=True):
            convergence_study(case.pose, case.errors, square_mesh(), levels)
        return modules

    monkeypatch.setattr(compiler, "load", record)
    monkeypatch.setattr(compiler, "_loaded", {})
    assert modules_sought(3, 0.5, levels=0)
    assert not modules_sought(1.7, 1, levels=2)


def test_a_failed_solve_keeps_the_last_solution():
    msh = shuffled_mesh(2, 4)
    f, g, c = fem.Constant(msh, 1.0), fem.Constant(msh, 0.0), fem.Constant(msh, 1.0)
    V, law = space(msh), qodg.Law(lambda A: c * qodg.PowerLaw(3)(A), 3)
    data = [qodg.Dirichlet(g, boundary(msh))]
    problem = qodg.PrimalProblem(V, law, f * ufl.TestFunction(V) * ufl.dx, dirichlet=data)
    good, gradient, shift = (
        owned(problem.solve()).copy(),
        owned(problem.gradient).copy(),
        problem.shift,
    )

    def assert_fails(message):
        with pytest.raises(qodg.ConvergenceError, match=message):
            problem.solve()
        assert np.array_equal(owned(problem.u), good)
        assert np.array_equal(owned(problem.gradient), gradient)
        assert problem.shift == shift

    for constant, name in (f, "load"), (g, "Dirichlet data"), (c, "law"):
        old, constant.value = float(constant.value), np.nan if COMM.rank == 0 else constant.value
        assert_fails(f"{name} (is|are) NaN")
        constant.value = old
    f.value = 4.0
    problem.solver.setTolerances(max_it=0)
    assert_fails("did not converge.*DIVERGED_MAX_IT.*Try")
    problem.solver.setTolerances(max_it=50)
    assert_same(problem.solve(), 2 * good)


def test_continuation_backs_off_when_a_stage_fails(caplog):
    msh = shuffled_mesh(2, 8)
    problem, stages = constant_load(msh, p=1.1), itertools.count()

    def deny_the_second_stage_any_step(snes, step, _):
        if step == 0:
            snes.setTolerances(max_it=0 if next(stages) == 1 else 60)

    problem.solver.setMonitor(deny_the_second_stage_any_step)
    with caplog.at_level(logging.INFO, "dolfinx_qodg"):
        u = problem.solve()
    assert any("DIVERGED" in message for message in caplog.messages) == (COMM.rank == 0)
    assert bool(caplog.messages) == (COMM.rank == 0)
    assert_same(mean(u), mean(constant_load(msh, p=1.1).solve()), 1e-7)


def test_options_reach_the_solver_and_leave_no_trace():
    before = PETSc.Options().getAll()
    options = {"snes_rtol": 1e-3, "ksp_type": "bcgs"}
    problem = constant_load(shuffled_mesh(2, 4), petsc_options=options, petsc_options_prefix="a_")
    problem.solve()
    assert problem.solver.getOptionsPrefix() == "a_"
    assert problem.solver.getTolerances()[0] == 1e-3
    assert problem.solver.getKSP().getType() == "bcgs"
    assert problem.solver.getConvergedReason() > 0
    assert PETSc.Options().getAll() == before


def test_nested_refinement_finds_the_same_solution_in_fewer_steps():
    nested = qodg.solve_nested(constant_load, shuffled_mesh(2, 8), 3)
    cold = constant_load(nested.u.function_space.mesh)
    assert_same(cold.solve(), nested.u, 1e-7)
    assert nested.newton_steps < cold.newton_steps


def test_nested_refinement_gives_a_good_start_where_the_gradient_vanishes():
    problem = qodg.solve_nested(Benchmark("iidg", 4.5, 0.5).pose, square_mesh(), 3)
    assert problem.newton_steps <= 6


def test_a_dropped_problem_is_freed_without_the_cycle_collector():
    gc.disable()
    try:
        problem = constant_load(mesh.create_unit_square(COMM, 24, 24))
        problem.solve()
        system = weakref.ref(problem.system)
        del problem
        assert system() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("p", [1.5, 3.0])
def test_a_loaded_piece_without_a_dirichlet_part_raises(p):
    points, cells = grid(2, 3)
    msh = make_mesh(np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)]))
    with pytest.raises(qodg.ConvergenceError):
        constant_load(msh, p=p, dirichlet=[qodg.Dirichlet(0, boundary(msh, left))]).solve()
