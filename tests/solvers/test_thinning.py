"""p < 2 with δ = 0, whose viscosity varies by orders of magnitude, in the cells and on facets."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import COMM, assert_same, boundary, pose, rectangle, space, unit_load

import dolfinx_qodg as qodg
from dolfinx_qodg.terms.chord import Chords


def cold(p, cells, k=1):
    V = space(mesh.create_unit_square(COMM, cells, cells), k)
    problem = pose(V, "ldg", p, 0.0, unit_load(V))
    problem.solve()
    return problem


def test_it_takes_a_few_times_the_iterations_of_p_3():
    """Across ranks the patches are solved side by side, which costs more."""
    thin, thick = (cold(p, 102).linear_iterations for p in (1.2, 3.0))
    assert thin <= (3 if COMM.size == 1 else 5) * thick


@pytest.mark.parametrize("k", [1, 2])
def test_chords_save_newton_steps_and_change_no_solution(k, monkeypatch):
    with_chords = cold(1.15, 20 // k, k)
    monkeypatch.setattr(Chords, "_chord_factors", lambda self, last, here: here.factor)
    with_tangents = cold(1.15, 20 // k, k)
    assert_same(with_chords.u, with_tangents.u, 1e-7)
    assert with_chords.newton_steps < with_tangents.newton_steps


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_the_plug_in_a_channel(scale):
    """Between two walls u = (w^q - |x - w|^q) f^(q-1) / q, where q = p' and w is half the gap."""
    p, q, w, f = 1.2, 6.0, scale / 2, 2 / scale
    V = space(rectangle(scale, scale / 4, 48, 12), 2)
    walls = boundary(V.mesh, lambda x: np.isclose(abs(x[0] - w), w, atol=0))
    L = f * ufl.TestFunction(V) * ufl.dx
    u = qodg.PrimalProblem(V, qodg.PowerLaw(p), L, dirichlet=qodg.Dirichlet(0.0, walls)).solve()
    x = scale * np.array([0.03, 0.21, 0.5])
    exact = (w**q - abs(x - w) ** q) * f ** (q - 1) / q
    values = qodg.evaluate(u, [[place, scale / 9] for place in x]).ravel()
    assert values == pytest.approx(exact, rel=1e-3, abs=0)
