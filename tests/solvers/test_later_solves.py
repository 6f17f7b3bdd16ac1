"""One of many solves takes short cuts, which must not show in its result."""

import heat_steps
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, assert_same, boundary, integral, space, unknown_in

import dolfinx_qodg as qodg


def test_a_later_step_takes_one_newton_step():
    ours, theirs = (heat_steps.posed(name, 1, 32) for name in ("qodg", "mumps"))
    for _ in range(8):
        ours.step()
        theirs.step()
    assert ours.problem.newton_steps == 1 < theirs.problem.solver.getIterationNumber()
    assert_same(integral(ours.u * ufl.dx), integral(theirs.u * ufl.dx), 2e-3)


@pytest.mark.sampled
@pytest.mark.parametrize("p", [1.5, 3])
def test_steps_of_changing_length_and_load_follow_those_that_are_solved_afresh(p):
    msh = mesh.create_unit_square(COMM, 24, 24)
    V, x = space(msh), ufl.SpatialCoordinate(msh)
    last, capacity = fem.Function(V), fem.Function(fem.functionspace(msh, ("DG", 0)))
    last.interpolate(lambda x: np.cos(3 * x[0]) + x[1])
    capacity.x.array[:] = 1
    dt, heat = fem.Constant(msh, 1e-3), fem.Constant(msh, 1.0)

    def pose():
        u, v = unknown_in(V)
        u.x.array[:] = last.x.array
        L = (capacity * (last - u) / dt + heat * x[0]) * v * ufl.dx
        return qodg.PrimalProblem(V, qodg.PowerLaw(p, 0.1), L, u=u, dirichlet=[])

    problem = pose()
    for step in range(10):
        dt.value = 1e-3 if step < 5 else 1e-6
        heat.value = 1 if step < 7 else -1e4
        capacity.x.array[: 5 * (step == 8)] = 30
        assert_same(problem.solve(), pose().solve(), 1e-6)
        gain = integral(capacity * (problem.u - last) * ufl.dx)
        assert gain == pytest.approx(dt.value * heat.value / 2, abs=1e-8)
        last.x.array[:] = problem.u.x.array


@pytest.mark.sampled
@pytest.mark.parametrize("what", ["data", "law"])
def test_a_change_that_the_load_does_not_show_is_followed(what):
    msh = mesh.create_unit_square(COMM, 24, 24)
    V, x = space(msh), ufl.SpatialCoordinate(msh)
    last, size = fem.Function(V), fem.Constant(msh, 1.0)
    last.interpolate(lambda x: np.sin(3 * x[0]) + x[1])
    values = (size if what == "data" else 1) * (ufl.sin(3 * x[0]) + x[1])
    data = qodg.Dirichlet(values, boundary(msh))

    def pose():
        u, v = unknown_in(V)
        u.x.array[:] = last.x.array
        law = qodg.PowerLaw(3, size if what == "law" else 1)
        return qodg.PrimalProblem(V, law, 1e3 * (last - u) * v * ufl.dx, u=u, dirichlet=data)

    problem = pose()
    for step in range(9):
        size.value = 1 if step < 6 else 3
        problem.solve()
        if step >= 5:
            assert_same(problem.u, pose().solve(), 1e-6)
        last.x.array[:] = problem.u.x.array
