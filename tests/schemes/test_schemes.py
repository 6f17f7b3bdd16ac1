"""Identities that the discrete operators must meet."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from helpers import (
    SCHEMES,
    assert_same,
    assert_same_field,
    boundary,
    conforming_function,
    integral,
    largest,
    left,
    outer,
    owned,
    pose,
    random_function,
    shuffled_mesh,
    space,
    unit_load,
    vector,
)

import dolfinx_qodg as qodg
from dolfinx_qodg.laws.relaxation import Stage

pytestmark = pytest.mark.sampled
HIGHER = [("ldg", 2, 2, ()), ("sip", 2, 2, ()), ("mixed-ldg", 2, 2, ()), ("iidg", 3, 1, (2,))]
CASES = [(scheme, 2, 1, ()) for scheme in SCHEMES] + HIGHER + [("cr", 3, 1, ())]


@pytest.mark.parametrize("p", [1.5, 2.0, 3.0])
@pytest.mark.parametrize(("scheme", "dim", "k", "shape"), [c for c in CASES if "mixed" not in c[0]])
def test_a_conforming_solution_is_reproduced(scheme, dim, k, shape, p):
    msh = shuffled_mesh(dim, 6 - dim)
    V, law = space(msh, k, shape, scheme), qodg.PowerLaw(p, 0.01)
    exact = conforming_function(space(msh, k, shape))
    L = ufl.inner(law(ufl.grad(exact)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    u = qodg.PrimalProblem(V, law, L, scheme=scheme).solve()
    assert_same_field(u, exact, 1e-9)


@pytest.mark.parametrize(("p", "delta"), [(1.5, 0.1), (2.0, 0.0), (3.0, 0.0)])
@pytest.mark.parametrize(("scheme", "dim", "k", "shape"), CASES)
def test_the_jacobian_passes_a_taylor_test(scheme, dim, k, shape, p, delta):
    V = space(shuffled_mesh(dim, 3), k, shape, scheme)
    system = pose(V, scheme, p, delta, unit_load(V)).system
    system.relaxation.select(Stage(1.0, 1.0, 1e-9))
    x, step, F, moved = (system.jacobian.createVecLeft() for _ in range(4))
    x.array[:], step.array[:] = np.random.default_rng(V.mesh.comm.rank).normal(
        size=(2, x.local_size)
    )
    system.assign(x)
    system.residual(F)
    system.linearize()
    slope, remainders = system.jacobian @ step, []
    for length in 1e-5, 1e-6:
        system.assign(x + length * step, move_lagged=False)
        system.residual(moved)
        remainders.append((moved - F - length * slope).norm() / (length * slope.norm()))
    assert remainders[1] < (1e-7 if p == 2 else 0.12 * remainders[0])
    assert remainders[1] < 1e-4


@pytest.mark.parametrize(("dim", "k"), [(2, 1), (2, 2), (3, 1)])
def test_sip_is_the_textbook_sipg_for_p_2(dim, k):
    msh = shuffled_mesh(dim, 3)
    V, n = space(msh, k), ufl.FacetNormal(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    weight = 10 * k**2 / (ufl.FacetArea(msh) if dim == 2 else ufl.MaxFacetEdgeLength(msh))
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a += weight("+") * ufl.jump(u) * ufl.jump(v) * ufl.dS + weight * u * v * ufl.ds
    for s, t in (u, v), (v, u):
        a -= ufl.inner(ufl.avg(ufl.grad(s)), ufl.jump(t, n)) * ufl.dS
        a -= ufl.inner(ufl.grad(s), t * n) * ufl.ds
    A = assemble_matrix(fem.form(a))
    A.assemble()
    problem = pose(V, "sip", 2.0, 0.0, [])
    z = random_function(V)
    x, F = z.x.petsc_vec, z.x.petsc_vec.duplicate()
    problem.solver.computeFunction(x, F)
    assert_same(F.array, (A @ x).array, 1e-12)


@pytest.mark.parametrize("k", [1, 2])
def test_mixed_and_primal_ldg_coincide_for_p_2(k):
    V = space(shuffled_mesh(2, 4), k)
    primal, mixed = (pose(V, scheme, 2.0, 0.01, unit_load(V)) for scheme in ("ldg", "mixed-ldg"))
    assert_same(primal.solve(), mixed.solve(), 1e-11)
    assert_same(primal.flux, mixed.flux, 1e-11)


@pytest.mark.parametrize("scheme", ["ldg", "mixed-iidg"])
def test_a_solution_meets_the_papers_equations_written_in_ufl(scheme):
    """With k = 2, p = 3 and the final shift, which is checked too."""
    msh = shuffled_mesh(2, 4)
    V = space(msh, 2)
    problem = pose(V, scheme, 3.0, 0.1, unit_load(V))
    u, g, z = problem.solve(), problem.gradient, random_function(V)
    assert_same(problem.shift, largest(np.hypot(*owned(g).reshape(-1, 2).T)), 1e-12)
    Ez, h, n = qodg.Smoother(V).apply(z), ufl.FacetArea(msh), ufl.FacetNormal(msh)
    dx, ds, dS = ufl.dx(degree=6), ufl.ds(degree=6), ufl.dS(degree=6)

    def S(A, shift=0.0):
        return (0.1 + fem.Constant(msh, shift) + ufl.sqrt(ufl.inner(A, A))) * A

    flux = S(g)
    if scheme == "mixed-iidg":
        flux, T = problem.flux, ufl.TestFunction(g.function_space)
        D = (0.1**4 + flux**2) ** -0.25 * flux
        assert_same(*(vector(ufl.inner(A, T) * dx) for A in (D, ufl.grad(u))), 1e-11)
    penalty = ufl.inner(S(ufl.jump(u, n) / h("+"), problem.shift), ufl.jump(z, n)) * dS
    penalty += ufl.inner(S(outer(u, n) / h, problem.shift), outer(z, n)) * ds
    assert_same(
        integral(ufl.inner(flux, ufl.grad(Ez)) * dx + 40 * penalty), integral(Ez * dx), 1e-8
    )


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize(("scheme", "dim", "k", "shape"), CASES)
def test_an_affine_solution_with_mixed_conditions_is_reproduced(scheme, dim, k, shape, p):
    msh = shuffled_mesh(dim, 3)
    V = space(msh, k, shape, scheme)
    A = fem.Constant(msh, np.arange(1.0, 1 + dim * np.prod(shape)).reshape(*shape, dim))
    exact = ufl.dot(A, ufl.SpatialCoordinate(msh)) + fem.Constant(msh, np.full(shape, 2.0))
    flux = qodg.PowerLaw(p)(A)
    L = ufl.inner(ufl.dot(flux, ufl.FacetNormal(msh)), ufl.TestFunction(V)) * ufl.ds
    problem = pose(V, scheme, p, 0.0, L, dirichlet=[qodg.Dirichlet(exact, boundary(msh, left))])
    assert_same_field(problem.solve(), exact)
    if k == 1 and dim == 2:
        assert_same_field(problem.smoothed(), exact)
        assert_same_field(problem.flux, flux, 1e-9, ufl.dx(msh))


@pytest.mark.parametrize("p", [1.2, 6.0])
def test_a_users_law_with_a_varying_coefficient(p):
    """The law knows neither the solver's p nor how to treat a zero gradient."""
    msh = shuffled_mesh(2, 4)
    V, x, exponent = space(msh), ufl.SpatialCoordinate(msh), fem.Constant(msh, p)
    exact, weight = conforming_function(V), 1 + ufl.sin(3 * x[0]) ** 2

    def S(A):
        return weight * ufl.sqrt(ufl.inner(A, A)) ** (exponent - 2) * A

    flux = weight * qodg.PowerLaw(p)(ufl.grad(exact))
    L = ufl.inner(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx
    problem = qodg.PrimalProblem(V, qodg.Law(S, p), L)
    problem.solve()
    assert qodg.errors(problem, ufl.grad(exact)).natural < 1e-5 * 4 ** (p / 2)


@pytest.mark.parametrize("p", [1.2, 6.0])
def test_a_users_inverse_law_agrees_with_the_primal_one(p):
    msh = shuffled_mesh(2, 4)
    V, q, weight = space(msh), fem.Constant(msh, p / (p - 1)), fem.Function(space(msh, 0))
    weight.interpolate(lambda x: 1 + x[0])
    D = qodg.InverseLaw(lambda s: ufl.sqrt(ufl.inner(s, s)) ** (q - 2) * s / weight ** (q - 1), p)
    S = qodg.Law(lambda A: weight * qodg.PowerLaw(p)(A), p)
    mixed, primal = qodg.MixedProblem(V, D, unit_load(V)), qodg.PrimalProblem(V, S, unit_load(V))
    u = owned(primal.solve())
    assert_same(mixed.solve(), u, 1e-8)
