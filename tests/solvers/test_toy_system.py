"""The solvers on a system that knows no mesh: x + weight · x³ = b."""

import gc
from functools import partial

from petsc4py import PETSc

import numpy as np
import pytest
from helpers import COMM, assert_same

from dolfinx_qodg.solvers.continuation import follow
from dolfinx_qodg.solvers.newton import Newton


class Cubic:
    width, dim, is_linear, may_convect = 1, 2, False, False

    def __init__(self, b):
        self.b, self.weight = b, 1.0
        self.jacobian = self.compact = PETSc.Mat().createAIJ([(len(b), None)] * 2, nnz=1, comm=COMM)
        self.assign(self.compact.createVecLeft())
        self.linearize()

    def assign(self, x, move_lagged=True):
        self.x = x.copy()

    def lagged(self):
        return []

    def residual(self, out):
        out.array[:] = self.x.array + self.weight * self.x.array**3 - self.b

    def linearize(self, is_first=True):
        self.compact.setDiagonal(1 + 3 * self.weight * self.x * self.x)

    def anticipate(self):
        return False

    def sparse(self):
        return self.compact

    def negligible(self):
        return np.zeros(1)

    def energies(self):
        return np.array([[self.x.dot(self.compact @ self.x)], [0.0]])


def test_newton_finds_the_roots():
    roots, newton = np.array([-30.0, 0.1, 2.0]), Newton(COMM, "toy_", {})
    newton.attach(system := Cubic(roots + roots**3))
    x = system.compact.createVecLeft()
    assert newton.solve(x) is None
    assert_same(x.array, roots)


def test_an_error_of_mumps_in_a_solve_is_a_failure_that_the_next_solve_gets_over():
    """MUMPS raises one after some failed factorisations. Here a request it cannot meet does."""
    roots, newton = np.array([-30.0, 0.1, 2.0]), Newton(COMM, "toy_", {})
    newton.attach(system := Cubic(roots + roots**3), is_direct=True)
    x, ksp = system.compact.createVecLeft(), newton.snes.getKSP()
    ksp.setMonitor(lambda ksp, *_: ksp.getPC().getFactorMatrix().setMumpsIcntl(30, 1))
    assert newton.solve(x) == "a singular matrix"
    assert x.norm() == 0
    ksp.monitorCancel()
    assert newton.solve(x) is None
    assert_same(x.array, roots)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("place", ["system", "monitor"])
def test_an_error_in_a_callback_survives_a_collection_of_garbage_at_any_moment(place):
    def listener(phase, info):
        """Run Python during a collection, as a finaliser does."""
        info.copy()

    def fail(allocations, *_):
        gc.collect(0)
        gc.set_threshold(allocations)
        raise ZeroDivisionError

    usual = gc.get_threshold()
    for allocations in range(1, 60):
        newton = Newton(COMM, "toy_", {})
        newton.attach(system := Cubic(np.ones(3)))
        if place == "system":
            system.linearize = partial(fail, allocations)
        else:
            newton.snes.getKSP().setMonitor(partial(fail, allocations))
        gc.callbacks.append(listener)
        try:
            with pytest.raises(ZeroDivisionError), newton.solving():
                newton.solve(system.compact.createVecLeft())
        finally:
            gc.set_threshold(*usual)
            gc.callbacks.remove(listener)


def test_a_failure_is_not_taken_for_the_error_that_the_caller_is_handling():
    newton = Newton(COMM, "toy_", {"snes_max_it": 0, "snes_error_if_not_converged": True})
    newton.attach(system := Cubic(np.ones(3)))
    try:
        raise KeyError
    except KeyError:
        failure = newton.solve(system.compact.createVecLeft())
    assert failure == "an error_if_not_converged option"


def test_continuation_gets_there_in_stages_that_newton_can_manage():
    newton = Newton(COMM, "toy_", {"snes_rtol": 1e-3})
    newton.attach(system := Cubic(np.array([1.0, 30.0, 1010.0])))
    x, failures, reached = system.compact.createVecLeft(), [], [-9]

    def visit(exponent):
        """Newton's method gets no step for a stage of over three decades."""
        system.weight = 10.0**exponent
        newton.snes.setTolerances(max_it=0 if exponent - reached[-1] > 3 else 60)
        failures.append(newton.solve(x))
        reached.extend([] if failures[-1] else [exponent])
        return failures[-1]

    assert visit(-9) is None
    assert follow(x, [-9, 0], visit, lambda a, b: (a + b) / 2) is None
    assert any(failures)
    assert reached == [-9, -9, -6.75, -4.5, -2.25, 0]
    assert np.allclose(x.array + x.array**3, system.b, rtol=1e-2)
