"""Errors and Ctrl-C reach all ranks, or end the job. No rank is left waiting."""

import os
import signal
import time
import weakref

import pytest
import ufl
from helpers import COMM, COMPILE, assert_same, pose, run, shuffled_mesh, space, unit_load
from refusals import refused

import dolfinx_qodg as qodg


def linear_problem(msh):
    V = space(msh)
    return pose(V, "ldg", 2.0, 0.0, unit_load(V))


def with_callback(callback):
    qodg.solve_adaptive(linear_problem, shuffled_mesh(2, 3), 1e3, callback=callback, progress=False)


def assert_in_step():
    assert COMM.allgather("here") == ["here"] * COMM.size
    assert linear_problem(shuffled_mesh(2, 3)).solve().x.array.any()


@pytest.fixture
def ctrl_c():
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    yield
    signal.signal(signal.SIGINT, usual)


@pytest.mark.parametrize("receivers", ["all", "last"])
@pytest.mark.parametrize("stage", ["pose", "errors"])
def test_ctrl_c_while_rank_0_compiles(stage, receivers, ctrl_c, monkeypatch):
    problem = linear_problem(shuffled_mesh(2, 3))
    V, x = problem.u.function_space, ufl.SpatialCoordinate(problem.u.function_space.mesh)

    processes = COMM.allgather(os.getpid())

    def killed_compiler(*_, **__):
        time.sleep(0.3)  # The other ranks are waiting by then.
        for process in processes if receivers == "all" else processes[-1:]:
            os.kill(process, signal.SIGINT)
        time.sleep(0.3)
        raise RuntimeError("The C compiler was interrupted too.")

    monkeypatch.setattr(COMPILE, killed_compiler)
    with pytest.raises(KeyboardInterrupt):
        if stage == "pose":
            pose(V, "ldg", 2.0, 0.0, 0.4321 * x[0] * ufl.TestFunction(V) * ufl.dx)
        else:
            qodg.errors(problem, 0.4321 * x)
    monkeypatch.undo()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_in_step()


@pytest.mark.parametrize("is_solving", [False, True])
def test_ctrl_c_in_a_finaliser_is_not_lost(is_solving, ctrl_c):
    def interrupt_a_finaliser(*_):
        weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
        if not is_solving or COMM.size == 1:  # A solve in parallel holds it back.
            time.sleep(10)

    problem = linear_problem(shuffled_mesh(2, 3))
    problem.solver.setMonitor(interrupt_a_finaliser)
    with pytest.raises(KeyboardInterrupt):
        problem.solve() if is_solving else interrupt_a_finaliser()
    assert_in_step()


def test_some_ranks_fail_together_on_a_communicator_of_their_own():
    is_inside = COMM.rank < 2
    part = COMM.Split(is_inside)

    def callback(problem, estimate):
        if is_inside:
            qodg.read_mesh("missing.msh", part)

    with pytest.raises(FileNotFoundError):
        with_callback(callback)
    assert_in_step()


def test_one_rank_raises_an_error_again_that_all_have_caught():
    def callback(problem, estimate):
        try:
            qodg.read_mesh("missing.msh")
        except FileNotFoundError:
            if COMM.rank == 0:
                raise

    with pytest.raises(FileNotFoundError):
        with_callback(callback)
    assert_in_step()


def test_one_rank_fails_while_the_others_are_inside_the_package():
    def callback(problem, estimate):
        if COMM.rank == COMM.size - 1:
            raise ZeroDivisionError
        qodg.evaluate(problem.u, [[0.5, 0.5]])

    with pytest.raises(ZeroDivisionError):
        with_callback(callback)
    assert_in_step()


def test_the_patience_must_be_a_time(monkeypatch):
    msh = shuffled_mesh(2, 3)
    expected = linear_problem(msh).solve()
    for text in "long", "0", "nan":
        monkeypatch.setenv("DOLFINX_QODG_PATIENCE", text)
        with refused("DOLFINX_QODG_PATIENCE must be a positive number"):
            linear_problem(msh)
    monkeypatch.setenv("DOLFINX_QODG_PATIENCE", "inf")
    assert_same(linear_problem(msh).solve(), expected)


@pytest.mark.serial
@pytest.mark.parametrize(("patience", "is_aborted"), [("0.2", True), ("inf", False)])
def test_the_patience_decides_on_a_rank_that_fails_late(patience, is_aborted):
    script = """
import time
from helpers import *
def pose(mesh):
    time.sleep(1.5 * (COMM.rank == 0))
    raise ZeroDivisionError
try:
    qodg.solve_nested(pose, shuffled_mesh(2, 2), 0)
except ZeroDivisionError:
    print("caught", flush=True)
"""
    result = run("-c", script, ranks=2, check=False, DOLFINX_QODG_PATIENCE=patience)
    assert (result.returncode != 0) == is_aborted
    assert ("DOLFINX_QODG_PATIENCE" in result.stderr) == is_aborted
    assert result.stdout.count("caught") == (0 if is_aborted else 2)
