"""Components of unlike size: each is solved for in its own units."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    SCHEMES,
    assert_same,
    at,
    boundary,
    left,
    owned,
    rectangle,
    shuffled_mesh,
    space,
    unknown_in,
)

import dolfinx_qodg as qodg


def diagonal(*entries):
    return ufl.diag(ufl.as_vector(entries))


def reactor(concentration, n=16):
    """Heat and a reacting species on a square centimetre."""
    msh = rectangle(0.01, 0.01, n, n)
    u, v = unknown_in(V := space(msh, 1, (2,)))
    rate, law = fem.Constant(msh, 1.0), qodg.Law(lambda A: diagonal(50, 1e-9) * A, 2)
    L = (1e8 * v[0] - rate * u[1] ** 2 * v[1]) * ufl.dx
    walls = qodg.Dirichlet([293, concentration], boundary(msh))
    return qodg.PrimalProblem(V, law, L, u=u, dirichlet=walls), rate


def test_a_concentration_beside_a_temperature_follows_a_sweep():
    problem, rate = reactor(1e-3)
    shares = []
    for rate.value in 0.01, 1, 10, 0.1:
        shares.append(at(problem.solve(), 0.005, 0.005)[1] / 1e-3)
    assert shares[1:] == pytest.approx([0.195, 0.0304, 0.626], rel=0.03)  # Conforming P1.


def test_it_takes_the_steps_of_conforming_elements_from_cold():
    """In parallel the mesh is too small for multigrid, whose sweeps depend on the partition."""
    problem, rate = reactor(1.0, 16 if COMM.size == 1 else 15)
    rate.value = 1e-3
    u = problem.solve(tolerance=1e-9)  # As DOLFINx's Newton solver has it.
    assert at(u, 0.005, 0.005)[1] == pytest.approx(0.195, rel=0.03)
    assert problem.newton_steps <= 7


@pytest.mark.parametrize("amplitude", [50, 0])
def test_a_small_capacity_holds_a_pressure(amplitude):
    u, v = unknown_in(V := space(rectangle(100, 100, 16, 16), 1, (2,)))
    u.interpolate(lambda x: [300 + amplitude * np.cos(np.pi * x[0] / 100), 1e7 + 0 * x[0]])
    L = ufl.inner(diagonal(2e6, 1e-10) * (u.copy() - u) / 86400, v) * ufl.dx
    law = qodg.Law(lambda A: diagonal(2, 1e-12) * A, 2)
    qodg.PrimalProblem(V, law, L, u=u, dirichlet=[]).solve()
    assert_same(owned(u)[1::2], 1e7)
    assert at(u, 0, 50)[0] == pytest.approx(300 + amplitude, abs=0.3)


LAWS = {
    "apart": (2, lambda A, u: ufl.as_tensor([(1 + A[i, :] ** 2) * A[i, :] for i in range(2)])),
    "through u": (2, lambda A, u: diagonal(1 + u[1] ** 2, ufl.exp(u[0])) * A),
    "power": (3, lambda A, u: qodg.PowerLaw(3)(A)),
    "elastic": (2, lambda A, u: ufl.sym(A) + 5 * ufl.tr(A) * ufl.Identity(2)),
}


def in_units(msh, name, scheme, units, factors):
    """One problem, with units on its unknowns and factors on its equations."""
    u, v = unknown_in(V := space(msh, 1, (2,), scheme))
    to_plain, factors = (ufl.diag(fem.Constant(msh, a)) for a in (1 / units, factors))
    (p, S), w, x = LAWS[name], to_plain * u, ufl.SpatialCoordinate(msh)
    f = ufl.as_vector([1 + x[0] - w[0] ** 3 + w[1] / 2, ufl.sin(5 * x[1]) - w[1]])
    law = qodg.Law(lambda A: factors * S(to_plain * A, w), p)
    data = qodg.Dirichlet(units * [0.3, -0.2], boundary(msh, left))
    L = ufl.inner(factors * f, v) * ufl.dx
    return qodg.PrimalProblem(V, law, L, u=u, dirichlet=data, scheme=scheme)


@pytest.mark.parametrize(
    ("name", "scheme", "n"),
    [*((name, "ldg", 6) for name in LAWS), ("elastic", "sip", 24), ("apart", "iidg", 24)],
)
@pytest.mark.sampled
def test_units_change_neither_the_solution_nor_the_counts(name, scheme, n):
    msh, results = shuffled_mesh(2, n), []
    for units, factors in ([1, 1], [1, 1]), ([1e-9, 1e6], [1, 1]), ([1, 1e-3], [1e12, 1e-12]):
        units, factors = np.array([units, factors], dtype=float)
        problem = in_units(msh, name, scheme, units, factors)
        values = owned(problem.solve()).reshape(-1, 2) / units
        results.append((values, problem.newton_steps, problem.linear_iterations))
    for values, steps, iterations in results[1:]:
        assert_same(values, results[0][0], 1e-8)
        assert steps == results[0][1]
        assert iterations == pytest.approx(results[0][2], rel=0.05, abs=1)


def test_units_change_no_adaptive_mesh():
    def cells(units):
        def pose(msh):
            return in_units(msh, "apart", "ldg", np.array(units), np.ones(2))

        problem = qodg.solve_adaptive(pose, shuffled_mesh(2, 4), max_dofs=2000, progress=False)
        return problem.u.function_space.mesh.topology.index_map(2).size_global

    assert cells([1e9, 1.0]) == cells([1.0, 1.0]) == cells([1.0, 1e9])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("n", "most"), [(8, 1), (32, 3)])
@pytest.mark.sampled
def test_a_linear_problem_takes_one_step_or_a_few_inexact_ones(scheme, n, most):
    u, v = unknown_in(V := space(shuffled_mesh(2, n), 1, (2,), scheme))
    K, kind, law = diagonal(50, 1e-9), qodg.PrimalProblem, qodg.Law
    L = (1e3 * (1 - u[0]) * v[0] + 1e-12 * (u[0] - u[1]) * v[1]) * ufl.dx
    if "mixed" in scheme:
        K, kind, law = ufl.inv(K), qodg.MixedProblem, qodg.InverseLaw
    problem = kind(V, law(lambda A: K * A, 2), L, u=u, scheme=scheme.removeprefix("mixed-"))
    problem.solve()
    assert problem.newton_steps <= most


def test_multigrid_takes_a_cubic_scalar_with_a_tiny_law():
    V = space(rectangle(1, 1, 22, 22), 3)

    def solved(K):
        size = fem.Constant(V.mesh, K)
        L = size * ufl.TestFunction(V) * ufl.dx
        problem = qodg.PrimalProblem(V, qodg.Law(lambda A: size * A, 2), L)
        return problem.solve(), problem.linear_iterations

    (tiny, iterations), (usual, same) = solved(2.0**-70), solved(1.0)
    assert_same(tiny, usual, 1e-8)
    assert iterations == same
