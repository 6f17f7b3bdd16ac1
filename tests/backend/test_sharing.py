"""MPICH has 2048 communicators. Calls and problems must not use them up."""

import gc

from mpi4py import MPI

import cycles
import pytest
from dolfinx import mesh
from helpers import COMM, assert_same, boundary, owned, pose, run, space, unit_load

import dolfinx_qodg as qodg


def free_communicators():
    gc.collect()
    return cycles.free_communicators()


def solved(V, scheme="ldg"):
    problem = pose(V, scheme, 2.0, 0.0, unit_load(V))
    problem.solve()
    return problem


@pytest.mark.parametrize("scheme", ["ldg", "cr"])
def test_calls_take_no_communicators_even_if_their_results_are_kept(scheme):
    V = space(mesh.create_unit_square(COMM, 4, 4), scheme=scheme)
    problem, E, walls = solved(V, scheme), qodg.Smoother(V), boundary(V.mesh)

    def results():
        flux = problem.boundary_flux(walls)
        return problem.smoothed(), E.apply(problem.u), E.assemble(unit_load(V)), flux

    kept = [results()]
    before = free_communicators()
    kept += [results() for _ in range(10)]
    assert free_communicators() >= before
    kept[0][0].x.array[:] = 0
    assert_same(kept[-1][0], kept[-1][1])


def test_problems_on_one_mesh_share_their_communicators():
    V = space(mesh.create_unit_square(COMM, 4, 4))
    problems = [solved(V)]
    before = free_communicators()
    problems += [solved(V) for _ in range(5)]
    assert before - free_communicators() <= 5 * 6
    expected = owned(problems[0].u).copy()
    problems[0].u.x.array[:] = 0
    assert_same(problems[-1].u, expected)


@pytest.mark.serial
def test_the_last_communicators_give_an_error_and_no_abort():
    script = """
from helpers import *
taken, problems = [MPI.COMM_SELF.Dup() for _ in range(1800)], []
def add():
    V = space(mesh.create_unit_square(COMM, 3, 3))
    problems.append(pose(V, "ldg", 2.0, 0.0, unit_load(V)))
    problems[-1].solve()
try:
    for _ in range(100):
        add()
except MemoryError as error:
    print(error)
problems.clear()
add()
"""
    if MPI.get_vendor()[0] != "MPICH":
        pytest.skip("Other libraries have far more communicators.")
    assert run("-c", script, ranks=2).stdout.count("running out of communicators") == 2
