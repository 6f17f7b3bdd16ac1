"""Convergence to exact solutions."""

import math

import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, boundary, grid, make_mesh, pose, space

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import convergence_study

pytestmark = pytest.mark.sampled
DG = ["ldg", "iidg", "sip", "mixed-ldg", "mixed-iidg"]
SMOOTH = [(scheme, 2, k, ()) for scheme in DG for k in (1, 2, 3)]
SMOOTH += [(scheme, 3, k, ()) for scheme in DG for k in (1, 2)]
SMOOTH += [("ldg", 2, 2, (2,)), ("iidg", 3, 1, (2,))]


def sine_gradient(msh, shape=()):
    u = math.prod(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(msh))
    return ufl.grad(ufl.as_vector([u, -0.5 * u]) if shape else u)


def sine_problem(msh, scheme, k, p, delta, shape=()):
    V = space(msh, k, shape)
    S = qodg.InversePowerLaw(p, delta).flux if "mixed" in scheme else qodg.PowerLaw(p, delta)
    L = ufl.inner(S(sine_gradient(msh, shape)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    return pose(V, scheme, p, delta, L)


def last_rate(pose, gradient, msh, levels, name="total"):
    records = convergence_study(
        pose,
        lambda P: qodg.errors(P, gradient(P.u.function_space.mesh)),
        msh,
        levels,
        tolerance=1e-7,
    )
    return math.log2(records[-2][name] / records[-1][name])


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize(("scheme", "dim", "k", "shape"), SMOOTH)
def test_a_smooth_solution_converges_at_rate_k(scheme, dim, k, shape, p):
    rate = last_rate(
        lambda msh: sine_problem(msh, scheme, k, p, 1.0, shape),
        lambda msh: sine_gradient(msh, shape),
        make_mesh(*grid(dim, 8 if dim == 2 else 4, perturb=0)),
        levels=1,
    )
    assert k - 0.2 < rate < k + 0.45


def test_degree_3_converges_for_a_degenerate_law():
    msh = mesh.create_unit_square(COMM, 4, 4)
    assert last_rate(lambda m: sine_problem(m, "ldg", 3, 4.5, 0.01), sine_gradient, msh, 2) > 2.5


def test_an_independent_value_for_degree_2():
    msh = mesh.create_unit_square(COMM, 16, 16)
    problem = sine_problem(msh, "ldg", 2, 1.5, 1.0)
    problem.solve()
    assert qodg.errors(problem, sine_gradient(msh)).natural == pytest.approx(5.0564e-3, rel=5e-3)


def radial(msh, exponent, flux, p):
    """The u on the unit disc with the flux `flux` on its edge and u' like r^(exponent - 1)."""
    x, power = ufl.SpatialCoordinate(msh), fem.Constant(msh, exponent)
    return fem.Constant(msh, flux ** (1 / (p - 1))) * (1 - ufl.inner(x, x) ** (power / 2)) / power


def radial_rate(scheme, p, exponent, flux, load, name):
    def problem(msh):
        V = space(msh, scheme=scheme)
        data = [qodg.Dirichlet(radial(msh, exponent, flux, p), boundary(msh))]
        return pose(V, scheme, p, 0.0, load(V), dirichlet=data, singular_points=[[0, 0]])

    msh = mesh.create_rectangle(COMM, [[-0.5, -0.5], [0.5, 0.5]], [8, 8])
    return last_rate(problem, lambda m: ufl.grad(radial(m, exponent, flux, p)), msh, 2, name)


@pytest.mark.parametrize("p", [1.5, 3.0, 10.0])
@pytest.mark.parametrize("scheme", ["ldg", "cr"])
def test_a_constant_source_converges_at_rate_1(scheme, p):
    rate = radial_rate(
        scheme, p, p / (p - 1), 0.5, lambda V: ufl.TestFunction(V) * ufl.dx, "natural"
    )
    assert rate == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("p", [3.0, 4.0])
def test_a_point_source_converges_as_its_singularity_allows(p):
    gamma = (p - 2) / (p - 1)
    rate = radial_rate("ldg", p, gamma, 0.5 / math.pi, lambda V: qodg.PointLoad([0, 0]), "total")
    assert rate == pytest.approx(gamma / 2, abs=0.05)
