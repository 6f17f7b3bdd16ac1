"""Whatever a user's law holds is honoured, or refused by name."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMPILE, assert_same, boundary, owned, shuffled_mesh, space, unit_load
from refusals import refused

import dolfinx_qodg as qodg


@pytest.mark.parametrize(
    ("Problem", "Law"), [(qodg.PrimalProblem, qodg.Law), (qodg.MixedProblem, qodg.InverseLaw)]
)
def test_a_view_of_the_unknown_follows_it(Problem, Law):
    V = space(shuffled_mesh(2, 3), shape=(2,))

    def solve(second):
        u = fem.Function(V)
        law = Law(lambda A: (1 + 5 * second(u) ** 2) * A, 2)
        return Problem(V, law, unit_load(V), u=u).solve()

    assert_same(solve(lambda u: u.sub(1)), solve(lambda u: u[1]), 1e-9)


def test_a_constant_of_a_submesh_is_read_anew():
    V = space(shuffled_mesh(2, 3))
    K = fem.Constant(mesh.create_submesh(V.mesh, 1, boundary(V.mesh))[0], 1.0)
    problem = qodg.PrimalProblem(V, qodg.Law(lambda A: K * A, 2), unit_load(V))
    first = owned(problem.solve()).copy()
    K.value = 4.0
    assert_same(problem.solve(), first / 4, 1e-9)


def test_a_law_from_an_energy_is_written_once_for_all_meshes(monkeypatch):
    def flux(A):
        A = ufl.variable(A)
        return ufl.diff(ufl.inner(A, A), A)

    def solve(law):
        V = space(shuffled_mesh(2, 3))
        return qodg.PrimalProblem(V, law, unit_load(V)).solve()

    halved = owned(solve(qodg.PowerLaw(2))) / 2
    solve(qodg.Law(flux, 2))
    monkeypatch.delattr(COMPILE)
    assert_same(solve(qodg.Law(flux, 2)), halved, 1e-9)


def test_what_has_no_value_at_a_point_of_a_cell_is_named():
    V = space(shuffled_mesh(2, 3))
    for formula, message in [
        (lambda A: ufl.FacetArea(V.mesh) * A, "quantity of facets"),
        (lambda A: ufl.TestFunction(V) * A, "test or trial function"),
        (lambda A: A("+"), "restriction"),
        (lambda A: (1 + ufl.div(A)) * A, "derivative in space"),
        (lambda A: A + A.dx(0), "derivative in space"),
        (lambda A: ufl.cell_avg(fem.Function(V)) * A, "cell_avg"),
    ]:
        with refused(message):
            qodg.PrimalProblem(V, qodg.Law(formula, 2), [])


@pytest.mark.parametrize("kind", ["number", "Constant", "Function"])
def test_a_python_value_that_changes_under_a_law_counts_in_the_next_solve(kind):
    V = space(shuffled_mesh(2, 3))

    def made(number):
        function = fem.Function(V)
        function.x.array[:] = number
        constant = fem.Constant(V.mesh, number)
        return {"number": number, "Constant": constant, "Function": function}[kind]

    held = [made(2.0)]
    law = qodg.Law(lambda A: held[0] * qodg.PowerLaw(2.0)(A), 2)
    problem = qodg.PrimalProblem(V, law, unit_load(V))
    first = np.copy(owned(problem.solve()))
    held[0] = made(2.0)
    problem.solve()
    held[0] = made(3.0)
    assert_same(problem.solve(), first * 2 / 3, 1e-9)


def test_a_constant_exponent_inside_a_formula_changes_without_a_new_system():
    V = space(shuffled_mesh(2, 3))
    p = fem.Constant(V.mesh, 2.0)
    problem = qodg.PrimalProblem(
        V, qodg.Law(lambda A: 2 * qodg.PowerLaw(p, 0.01)(A), p), unit_load(V)
    )
    problem.solve()
    system, p.value = problem.system, 3.0
    fresh = qodg.Law(lambda A: 2 * qodg.PowerLaw(3.0, 0.01)(A), 3.0)
    assert_same(problem.solve(), qodg.PrimalProblem(V, fresh, unit_load(V)).solve(), 1e-8)
    assert problem.system is system
