"""Stretched cells, against exact solutions and conforming elements of the same degree."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, SCHEMES, boundary, conforming_solution, mean, pose, space, unit_load

import dolfinx_qodg as qodg

pytestmark = pytest.mark.sampled


@pytest.mark.parametrize(("dim", "aspect"), [(2, 4), (2, 1000), (3, 3), (3, 1000)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_channel_with_natural_ends(scheme, dim, aspect):
    """Conforming P1 with n cells across gives 1 - 1/n² of the parabola's mean."""
    n = 24 if dim == 2 else 6
    msh = mesh.create_unit_square(COMM, n, n) if dim == 2 else mesh.create_unit_cube(COMM, n, n, n)
    walls = boundary(msh, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    msh.geometry.x[:, 1] /= aspect
    V = space(msh, scheme=scheme)
    u = pose(V, scheme, 2.0, 0.0, unit_load(V), dirichlet=[qodg.Dirichlet(0, walls)]).solve()
    assert 12 * aspect**3 * mean(u) == pytest.approx(1, abs=1.5 / n**2)


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize(("scheme", "k"), [(s, 1) for s in SCHEMES[:4]] + [("ldg", 2)])
def test_a_mesh_graded_towards_a_wall(scheme, k, p):
    msh = mesh.create_unit_square(COMM, 24, 24)
    msh.geometry.x[:, 1] = np.expm1(9 * msh.geometry.x[:, 1]) / np.expm1(9)
    V, law = space(msh, k, scheme=scheme), qodg.PowerLaw(p, 1e-3)
    ours = mean(pose(V, scheme, p, 1e-3, unit_load(V)).solve())
    same, better = (mean(conforming_solution(msh, law, 1.0, degree)) for degree in (k, k + 1))
    assert abs(ours - better) < 1.2 * abs(same - better)
