"""The term that docs/architecture.md adds, against the same equation written out in UFL."""

import re

import pytest
import ufl
from helpers import (
    ROOT,
    assert_same,
    assert_small,
    boundary,
    largest,
    owned,
    rectangle,
    shuffled_mesh,
    space,
    unit_load,
    vector,
)

import dolfinx_qodg as qodg

PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
EXAMPLE = re.search(r"## Adding a term.*?```python\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture(scope="module")
def KinkProblem():
    exec(EXAMPLE, names := {})
    return names["KinkProblem"]


def test_the_example_is_short():
    assert len(EXAMPLE.splitlines()) < 40


@pytest.mark.parametrize(("p", "n"), [(2, 4), (3, 24)])  # The larger one takes multigrid.
def test_the_solution_solves_the_equation_with_the_term(KinkProblem, p, n):
    V, law = space(rectangle(1, 1, n, n)), qodg.PowerLaw(p, 1.0)
    problem = KinkProblem(V, law, unit_load(V))
    u, z, normal = problem.solve(), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    kinks = ufl.jump(ufl.grad(u), normal) * ufl.jump(ufl.grad(z), normal)
    term = vector(0.05 * ufl.FacetArea(V.mesh)("+") * kinks * ufl.dS)
    rest = qodg.forms.gradient(z, law(problem.gradient))
    rest += qodg.forms.penalty(u, z, law, problem.shift)
    load = qodg.Smoother(V).assemble(unit_load(V))
    assert_small(largest(vector(rest) + term - load.array), largest(term), 1e-7)
    assert p != 2 or problem.newton_steps == 1


@pytest.mark.parametrize("scheme", ["iidg", "cr"])
def test_the_fluxes_still_balance_the_load(KinkProblem, scheme):
    V = space(shuffled_mesh(2, 4), 1, (), scheme)
    problem = KinkProblem(V, qodg.PowerLaw(3, 0.1), unit_load(V), scheme=scheme)
    plain = qodg.PrimalProblem(V, qodg.PowerLaw(3, 0.1), unit_load(V), scheme=scheme).solve()
    assert largest(owned(problem.solve()) - owned(plain)) > 0.01 * largest(owned(plain))
    assert_same(problem.boundary_flux(boundary(V.mesh)), -1.0, 1e-8)
