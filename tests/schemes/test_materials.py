"""Users' laws in any units: factors, jumps, anisotropy, saturation and offsets."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    SCHEMES,
    assert_same,
    assert_small,
    at,
    conforming_solution,
    ds_on,
    integral,
    largest,
    mean,
    owned,
    pose,
    rectangle,
    scaled,
    shuffled_mesh,
    space,
    unit_load,
    wall,
)

import dolfinx_qodg as qodg

NU0 = 1 / (4e-7 * np.pi)


def inclusion(msh, inside, outside=1.0):
    K = fem.Function(space(msh, 0))
    K.interpolate(lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.25, inside, outside))
    return K


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize(("scheme", "dim"), [(s, 2) for s in SCHEMES] + [("ldg", 3)])
@pytest.mark.sampled
def test_a_factor_on_law_and_load_changes_nothing(scheme, dim, p):
    msh = shuffled_mesh(dim, 24 if dim == 2 else 3)
    V, zero = space(msh, scheme=scheme), fem.Constant(msh, np.zeros(dim))
    built_in, counts = pose(V, scheme, p, 0.0, unit_load(V)), set()
    built_in.solve()
    for factor in 1e-15, 1.0, 1e15:
        K = fem.Constant(msh, factor)
        problem = scaled(V, scheme, K, p, 0.0, K * ufl.TestFunction(V) * ufl.dx)
        assert_same(problem.solve(), built_in.u, 1e-9)
        counts.add((problem.newton_steps, problem.linear_iterations))
        ours, theirs = (qodg.errors(P, zero, zero).total for P in (problem, built_in))
        assert_same(ours, theirs, 1e-8)
    assert len(counts) == 1


@pytest.mark.parametrize(("p", "expected"), [(1.5, 8.53e-3), (3.0, 6.79e-2)])
def test_a_stiff_inclusion(p, expected):
    V = space(mesh.create_unit_square(COMM, 32, 32), 2)
    problem = scaled(V, "ldg", inclusion(V.mesh, 1e6), p, 0.01, unit_load(V))
    assert mean(problem.solve()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize("contrast", [1e8, 1e-8])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.sampled
def test_layers_in_series_that_change_between_solves(scheme, contrast, p):
    """The flux is constant, so u is piecewise affine and lies in V."""
    msh = mesh.create_unit_square(COMM, 24, 24)
    V, K, x = space(msh, scheme=scheme), fem.Function(space(msh, 0)), ufl.SpatialCoordinate(msh)
    ends = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    problem = scaled(V, scheme, K, p, 0.0, [], dirichlet=[qodg.Dirichlet(x[0], ends)])
    for middle in contrast, 2.0:
        K.interpolate(lambda x, c=middle: np.where(abs(x[0] - 0.5) < 0.25, c, 1))
        outer = 2 / (1 + middle ** (-1 / (p - 1)))
        quarter = integral(problem.solve() * ufl.conditional(x[0] < 0.25, 1, 0) * ufl.dx)
        assert_small(abs(quarter - outer / 32), 1 / 32, 1e-6)


@pytest.mark.parametrize("scheme", ["ldg", "iidg", "sip"])
@pytest.mark.sampled
def test_a_load_that_jumps_with_the_law_stays_in_its_material(scheme):
    V = space(mesh.create_unit_square(COMM, 16, 16))
    K, x = inclusion(V.mesh, 1e8), ufl.SpatialCoordinate(V.mesh)
    exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    L = K * ufl.inner(ufl.grad(exact), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    u = scaled(V, scheme, K, 2.0, 0.0, L).solve()
    assert integral((u - exact) ** 2 * ufl.dx) < 0.02**2


@pytest.mark.parametrize("scheme", ["ldg", "iidg", "sip", "cr"])
@pytest.mark.sampled
def test_an_anisotropic_tensor_that_varies_in_space(scheme):
    msh = mesh.create_unit_square(COMM, 32, 32)
    x, e, V = ufl.SpatialCoordinate(msh), ufl.as_vector([0.6, 0.8]), space(msh, scheme=scheme)

    def S(A):
        return 1e5 * ufl.exp(3 * x[0]) * (A + 1e3 * ufl.dot(A, e) * e)

    u = qodg.PrimalProblem(V, qodg.Law(S, 2), unit_load(V), scheme=scheme).solve()
    assert mean(u) == pytest.approx(mean(conforming_solution(msh, S, 1.0)), rel=0.02)


CURVES = {
    "exponential": lambda b2: 3.8 * ufl.exp(2.17 * b2) + 396.2,
    "kinked": lambda b2: NU0 * ufl.max_value(5e-4, 1 - 1.5 / ufl.sqrt(b2 + 1e-30)),
}


@pytest.mark.parametrize(("curve", "p"), [("exponential", 2), ("exponential", 4), ("kinked", 2)])
def test_saturating_iron(curve, p):
    msh = mesh.create_unit_square(COMM, 16, 16)
    V, iron = space(msh, 2), inclusion(msh, 0.0)

    def S(A):
        return ufl.conditional(iron > 0.5, CURVES[curve](ufl.inner(A, A)), NU0) * A

    J = 1e6 * (1 - iron)
    u = qodg.PrimalProblem(V, qodg.Law(S, p, 1.0), J * ufl.TestFunction(V) * ufl.dx).solve()
    assert mean(u) == pytest.approx(mean(conforming_solution(msh, S, J)), rel=2e-3)


@pytest.mark.parametrize(("scheme", "p"), [("ldg", 2), ("sip", 3), ("iidg", 1.5), ("mixed", 2)])
def test_an_offset_acts_as_a_load(scheme, p):
    V = space(mesh.create_unit_square(COMM, 8, 8), 2)
    strength = inclusion(V.mesh, 1e3, 0.0)
    M, S = strength * ufl.as_vector([1, 2]), qodg.PowerLaw(p)
    if scheme == "mixed":
        scheme, problem = "ldg", qodg.MixedProblem(V, qodg.InverseLaw(lambda s: s - M, 2), [])
    else:
        problem = qodg.PrimalProblem(V, qodg.Law(lambda A: S(A) + M, p), [], scheme=scheme)
    L = -ufl.inner(M, ufl.grad(ufl.TestFunction(V))) * ufl.dx
    assert_same(problem.solve(), qodg.PrimalProblem(V, S, L, scheme=scheme).solve(), 1e-7)
    if p == 2:
        strength.x.array[:] = 1
        assert_small(largest(owned(problem.solve())), 2, 1e-12)


def test_a_given_alpha_keeps_its_meaning_and_warns():
    V = space(shuffled_mesh(2, 4))
    K = fem.Constant(V.mesh, 1e6)
    L = K * ufl.TestFunction(V) * ufl.dx
    with pytest.warns(UserWarning, match=r"needs about alpha = 1e\+07"):
        weak = scaled(V, "iidg", K, 2.0, 0.0, L, alpha=10).solve()
    assert_same(weak, pose(V, "iidg", 2.0, 0.0, unit_load(V), alpha=1e-5).solve(), 1e-7)
    strong = scaled(V, "iidg", K, 2.0, 0.0, L, alpha=1e7).solve()
    assert_same(strong, pose(V, "iidg", 2.0, 0.0, unit_load(V)).solve())


def layered(p, declared, flux, size, n=26, **options):
    """Pose a flux through a linear layer, and then through one that is `size` times a power law."""
    msh = rectangle(1, 1, n, n)
    V, is_linear = space(msh), fem.Function(fem.functionspace(msh, ("DG", 0)))
    is_linear.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    S, size = qodg.PowerLaw(p), fem.Constant(msh, float(size))
    law = qodg.Law(lambda A: is_linear * A + (1 - is_linear) * size * S(A), declared)
    L = fem.Constant(msh, flux) * ufl.TestFunction(V) * ds_on(msh, wall(msh, 0, 1))
    return qodg.PrimalProblem(V, law, L, dirichlet=qodg.Dirichlet(0, wall(msh, 0, 0)), **options)


def assert_rise(u, p, flux, size):
    """Compare the rise of u across half of the second layer with the exact one."""
    rise = (flux / size) ** (1 / (p - 1)) / 4
    assert at(u, 0.9, 0.4) - at(u, 0.65, 0.4) == pytest.approx(rise, rel=1e-5)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("p", "declared", "flux", "size"),
    [
        (8, 8, 1e3, 1e4),
        (8, 8, 1e3, 1),
        (6, 6, 1e3, 1e4),
        (4.5, 4.5, 1e4, 1e4),
        (8, 2, 1e7, 1),
        (4.5, 1.5, 1e4, 1e4),
        (8, 2, 1e5, 1e4),
    ],
)
def test_the_gradient_of_a_linear_layer_does_not_hide_a_thickening_one(p, declared, flux, size):
    problem = layered(p, declared, flux, size)
    u = problem.solve()
    assert_rise(u, p, flux, size)
    inlet = wall(u.function_space.mesh, 0, 0)
    assert problem.boundary_flux(inlet) == pytest.approx(-flux, rel=1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize("size", [1, 1e4])
def test_layers_too_unlike_for_the_path_of_their_p_are_right_or_refused(size):
    """Rounding decides whether the path gets through."""
    try:
        u = layered(8, 8, 1e5, size, n=6).solve()
    except qodg.ConvergenceError as error:
        assert "p = 2 in the law" in str(error)
    else:
        assert_rise(u, 8, 1e5, size)


@pytest.mark.parametrize("declared", [8, 2])
def test_a_failure_suggests_p_2_only_if_the_law_declares_another(declared):
    with pytest.raises(qodg.ConvergenceError) as failure:
        layered(8, declared, 1e3, 1, petsc_options={"snes_max_it": 0}).solve()
    assert ("p = 2 in the law" in str(failure.value)) == (declared != 2)
