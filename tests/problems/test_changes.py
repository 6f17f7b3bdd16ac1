"""A second solve, after a change or after a failure."""

import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    COMPILE,
    SCHEMES,
    assert_same,
    boundary,
    largest,
    left,
    owned,
    pose,
    random_function,
    run,
    shuffled_mesh,
    space,
    unit_load,
)

import dolfinx_qodg as qodg


def test_a_mesh_that_doubles():
    V = space(mesh.create_unit_square(COMM, 16, 16))
    problem = pose(V, "ldg", 3.0, 0.0, unit_load(V))
    problem.solve()
    V.mesh.geometry.x[:] *= 2
    assert largest(owned(problem.solve())) == pytest.approx(0.52824, rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_a_mesh_that_turns_and_stretches(scheme):
    msh = qodg.refine(shuffled_mesh(2, 12))
    V = space(msh, scheme=scheme)
    L = [unit_load(V), qodg.PointLoad([[0.2, 0.5]])]
    problem = pose(V, scheme, 3.0, 0.0, L, averaging="single")
    u, gradient, flux, solver = problem.solve(), problem.gradient, problem.flux, problem.solver
    msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ [[0.0, 6.0], [-1.0, 0.3]] + [0.6, -1.0]
    fresh = pose(V, scheme, 3.0, 0.0, L, averaging="single")
    assert problem.solve() is u
    assert problem.solver is solver
    for ours, theirs in (u, fresh.solve()), (gradient, fresh.gradient), (flux, fresh.flux):
        assert_same(ours, theirs, 1e-8)
    msh.geometry.x[:, 0] += 9
    with pytest.raises(ValueError, match="outside the mesh"):
        problem.solve()
    msh.geometry.x[:, 0] -= 9
    assert_same(problem.solve(), fresh.u, 1e-8)


def test_a_smoother_follows_its_mesh():
    V = space(shuffled_mesh(2, 4))
    E, z = qodg.Smoother(V, averaging="single"), random_function(V)
    before = E.matrix @ z.x.petsc_vec
    V.mesh.geometry.x[:] *= -1
    expected = qodg.Smoother(V, averaging="single").apply(z)
    assert_same(E.apply(z), expected)
    assert_same((E.matrix @ z.x.petsc_vec).array, expected)
    assert largest(before.array - owned(expected)) > 0.1


def test_points_numbers_facets_and_alpha_are_read_anew():
    V = space(shuffled_mesh(2, 4))
    source, alpha = qodg.PointLoad(np.array([[0.3, 0.3]])), fem.Constant(V.mesh, 10.0)
    data = qodg.Dirichlet(0.0, boundary(V.mesh))
    problem = pose(V, "ldg", 3.0, 0.0, source, dirichlet=data, alpha=alpha)
    problem.solve()
    for change in (
        lambda: source.points.fill(0.6),
        lambda: setattr(data, "value", 2.0),
        lambda: setattr(data, "facets", boundary(V.mesh, left)),
        lambda: setattr(alpha, "value", 50.0),
    ):
        change()
        fresh = pose(V, "ldg", 3.0, 0.0, source, dirichlet=data, alpha=alpha)
        assert_same(problem.solve(), fresh.solve(), 1e-8)


@pytest.mark.parametrize("n", [6, 24])
def test_a_failed_factorisation_does_not_last(n):
    V = space(mesh.create_unit_square(COMM, n, n))
    p, L = fem.Constant(V.mesh, 1.05), 0.01 * ufl.TestFunction(V) * ufl.dx
    problem = pose(V, "ldg", p, 0.0, L)
    problem.solve()
    for p.value, peak in (10.0, 0.23354), (3.0, 0.018669):
        assert largest(owned(problem.solve())) == pytest.approx(peak, rel=1e-4 if n == 6 else 0.1)


def interrupt(*_):
    signal.raise_signal(signal.SIGINT)


def divide(*_):
    return 1 / 0


@pytest.mark.parametrize("n", [4, 24])
@pytest.mark.parametrize(
    ("fault", "error"), [(interrupt, KeyboardInterrupt), (divide, ZeroDivisionError)]
)
def test_a_failure_on_one_rank_inside_the_krylov_solve(fault, error, n):
    V = space(mesh.create_unit_square(COMM, n, n))
    problem = pose(V, "ldg", 3.0, 0.0, unit_load(V))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    problem.solver.getKSP().setMonitor(fault if COMM.rank == COMM.size - 1 else lambda *_: None)
    for _ in range(2):
        with pytest.raises(error):
            problem.solve()
    assert not problem.u.x.array.any()
    problem.solver.getKSP().monitorCancel()
    assert_same(problem.solve(), pose(V, "ldg", 3.0, 0.0, unit_load(V)).solve())


@pytest.mark.serial
def test_ctrl_c_at_any_moment():
    script = """
import signal
from helpers import *
V = space(mesh.create_unit_square(COMM, 24, 24))
f = fem.Constant(V.mesh, 1.0)
problem = pose(V, "ldg", 3.0, 0.0, f * ufl.TestFunction(V) * ufl.dx)
first, caught = owned(problem.solve()).copy(), 0
signal.signal(signal.SIGALRM, signal.default_int_handler)
for i, delay in enumerate(np.geomspace(1e-4, 0.03, 40)):
    f.value = (2 + i % 2) ** 2
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        problem.solve()
        signal.setitimer(signal.ITIMER_REAL, 0)
    except KeyboardInterrupt:
        caught += 1
    assert_same(problem.solve(), (2 + i % 2) * first, 1e-9)
print(caught)
"""
    assert int(run("-c", script).stdout) > 10


def test_a_compilation_or_a_law_that_fails_on_one_rank(monkeypatch):
    V, is_last = space(shuffled_mesh(2, 3)), COMM.rank == COMM.size - 1
    with pytest.raises(ZeroDivisionError):
        qodg.PrimalProblem(V, qodg.Law(divide if is_last else lambda A: A, 2), [])
    if is_last:
        monkeypatch.setattr(COMPILE, lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pose(V, "ldg", 2.0, 0.0, 0.1234 * ufl.TestFunction(V) * ufl.dx)
