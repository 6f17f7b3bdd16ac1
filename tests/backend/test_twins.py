"""The loops against their twins in whole solves, and when each of the two runs."""

import time

import numpy as np
import pytest
import ufl
from helpers import COMM, boundary, left, shuffled_mesh, space, unknown_in

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.compilation import loop, twin
from dolfinx_qodg.backend.loops import blocks, compact, jump_law, kernels, lifting, norms
from dolfinx_qodg.backend.matrices import transfer


def twinned():
    modules = blocks, compact, jump_law, kernels, lifting, norms
    found = (value for module in modules for value in vars(module).values())
    return {value for value in found if isinstance(value, loop.Loop)}


def test_every_loop_agrees_with_its_twin(compared_loops, monkeypatch):
    """With chords, a natural side, a Robin term, a reaction, a varying law and multigrid."""
    monkeypatch.setattr(transfer, "_MOST_STORED", 0)
    V = space(shuffled_mesh(2, 12), 2, (2,))
    x, (u, v) = ufl.SpatialCoordinate(V.mesh), unknown_in(V)
    law = qodg.Law(lambda A: ufl.exp(5 * x[1]) * qodg.PowerLaw(1.5, 0.1)(A), 1.5, 0.1)
    L = ufl.inner(30 * x - 300 * u, v) * ufl.dx - ufl.inner(x[0] * u, v) * ufl.ds
    data = qodg.Dirichlet(ufl.sin(3 * x[1]) * x, boundary(V.mesh, left))
    qodg.PrimalProblem(V, law, L, u=u, dirichlet=data).solve()
    V = space(shuffled_mesh(2, 24))
    qodg.PrimalProblem(V, qodg.PowerLaw(3), ufl.TestFunction(V) * ufl.dx).solve()
    assert [left_out._function for left_out in twinned() - compared_loops] == []


@pytest.fixture
def who_runs(monkeypatch, folder):
    """Return a function that makes a call with some entries, and names the one that ran."""
    monkeypatch.delenv("DOLFINX_QODG_ALWAYS_COMPILE", raising=False)

    def by_twin(seconds, out):
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            out[0] = 0

    @loop.twin_of(by_twin)
    def by_loop(seconds, out):
        out[0] = 1

    account = twin.Account(folder / "time", is_keeper=False)
    by_loop._account = lambda *_: account

    def call(entries=1, seconds=0.0):
        by_loop(COMM, seconds, out := np.zeros(entries))
        return "loop" if out[0] else "twin"

    return call


def test_all_ranks_compile_if_one_has_much_work(who_runs):
    assert who_runs() == "twin"
    assert who_runs(entries=10**6 if COMM.rank == COMM.size - 1 else 1) == "loop"
    assert who_runs() == "loop"


def test_a_twin_gives_way_once_it_has_cost_as_much_as_compiling(who_runs, monkeypatch):
    monkeypatch.setattr(twin, "_MOST_TICKS", 1)
    assert who_runs(seconds=0.06 if COMM.rank == 0 else 0.0) == "twin"
    assert who_runs() == "loop"


def test_the_time_of_earlier_runs_counts_but_for_the_shortest(tmp_path):
    def calls_for_loop(seconds):
        account = twin.Account(tmp_path / "time", is_keeper=True)
        account.charge(seconds)
        return account.calls_for_loop(())

    assert not any(calls_for_loop(0.04) for _ in range(100))
    assert [calls_for_loop(0.41) for _ in range(3)] == [False, False, True]


def test_a_long_series_of_solves_insists_on_the_loops(who_runs):
    V, seen = space(shuffled_mesh(2, 30)), []
    u, v = unknown_in(V)
    problem = qodg.PrimalProblem(V, qodg.PowerLaw(2), (1 - u) * v * ufl.dx, u=u)
    problem.solver.setMonitor(lambda *_: seen.append(who_runs()))
    for expected in "twin", "loop":
        seen.clear()
        problem.solve()
        assert set(seen) == {expected}
