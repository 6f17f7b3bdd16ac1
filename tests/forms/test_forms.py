"""The public forms, against identities and values worked out by hand."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers import (
    COMM,
    assert_same,
    assert_same_field,
    boundary,
    ds_on,
    integral,
    left,
    random_function,
    rectangle,
    shuffled_mesh,
    space,
    vector,
    wall,
)

import dolfinx_qodg as qodg
from dolfinx_qodg import forms

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.mark.parametrize(("dim", "k", "shape"), [(2, 1, ()), (2, 2, (2,)), (3, 1, ())])
def test_the_gradient_has_the_moments_of_the_smoothed_function(dim, k, shape):
    V = space(shuffled_mesh(dim, 5 - dim), k, shape)
    z, T = random_function(V), random_function(space(V.mesh, k - 1, (*shape, dim)), seed=5)
    fixed = qodg.Dirichlet(0, boundary(V.mesh, left))
    smoothed = qodg.Smoother(V, dirichlet=fixed).apply(z)
    expected = integral(ufl.inner(ufl.grad(smoothed), T) * ufl.dx)
    assert_same(integral(forms.gradient(z, T, fixed)), expected)
    # A test function takes no data.
    data = qodg.Dirichlet(3.0, boundary(V.mesh, left))
    tested = forms.gradient(ufl.TestFunction(V), T, data)
    assert_same(integral(ufl.action(tested, z)), expected)


def test_each_facet_takes_the_data_of_its_own_condition():
    """For u = 0 and a constant T, (G u, T) is the integral of u_D n · T over Γ_D."""
    msh = rectangle(2, 3, 4, 5)
    x, u = ufl.SpatialCoordinate(msh), fem.Function(space(msh))
    data = [
        qodg.Dirichlet(100.0, wall(msh, 0, 2)),
        qodg.Dirichlet(ufl.sqrt(x[0] - 1), wall(msh, 0, 2)),  # NaN on much of the boundary.
        qodg.Dirichlet(lambda x: x[0] ** 2, wall(msh, 1, 3)),
    ]
    assert_same(integral(forms.gradient(u, ufl.as_vector([5, 7]), data)), 5 * 3 + 7 * 8 / 3)


@pytest.mark.parametrize(("p", "shift"), [(1.5, 0.0), (3.0, 2.0)])
def test_the_penalty_and_the_modular_of_a_step(p, shift):
    """u jumps by 3 across x = 1/2, on four facets of length 1/4."""
    V = space(rectangle(1, 1, 4, 4))
    u, step = fem.Function(V), fem.Function(space(V.mesh, 0))
    step.interpolate(lambda x: 3.0 * (x[0] > 0.5))
    u.interpolate(step)
    u.x.scatter_forward()
    law, a, t = qodg.PowerLaw(p, 0.5), 0.5 + shift, 12
    J = forms.penalty(u, u, law, shift, dirichlet=[])
    assert_same(integral(J), 10 * (a + t) ** (p - 2) * t * 3)
    phi = ((a + t) ** p - a**p) / p - a * ((a + t) ** (p - 1) - a ** (p - 1)) / (p - 1)
    assert_same(integral(forms.jump_modular(u, law, shift, [])), phi / 4)
    stiffer = forms.penalty(u, u, law, shift, alpha=10 + 10 * step, dirichlet=[])
    assert_same(integral(stiffer), 4 * integral(J))


def test_the_penalty_is_alpha_times_the_derivative_of_the_modular():
    V = space(shuffled_mesh(2, 3), 2, (2,))
    u, z, law = random_function(V), ufl.TestFunction(V), qodg.CarreauLaw(3.5, 0.1)
    data, beta = qodg.Dirichlet([1, 2], boundary(V.mesh, left)), fem.Constant(V.mesh, 0.0)
    slope = ufl.derivative(forms.jump_modular(u, law, beta, data), u, z)
    J = forms.penalty(u, z, law, beta, 7, data, quadrature_degree=16)
    beta.value = 4.0
    assert_same(vector(J), 7 * vector(slope), 1e-8)


def test_the_modular_is_the_one_in_the_errors():
    V = space(shuffled_mesh(2, 4, scale=1e-3))
    V.mesh.geometry.x[:, 0] *= 3
    law, v = qodg.PowerLaw(3, 0.1), ufl.TestFunction(V)
    problem = qodg.PrimalProblem(V, law, 1e5 * v * ufl.dx, scheme="iidg")
    u = problem.solve()
    modular = integral(forms.jump_modular(u, law, problem.shift, scheme="iidg"))
    assert_same(np.sqrt(10 * modular), qodg.errors(problem, ufl.grad(u)).jumps)


def test_the_forms_add_to_tagged_terms_in_a_mixed_space():
    """A linear LDG scheme in one form reproduces a quadratic, with a flux on one side."""
    msh = shuffled_mesh(2, 3)
    elements = [space(msh, 2).ufl_element(), space(msh, 1, (2,)).ufl_element()]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    w, (z, T), x = fem.Function(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    (u, g), exact = ufl.split(w), x[0] ** 2 + x[0] * x[1]
    data = qodg.Dirichlet(exact, np.setdiff1d(boundary(msh), wall(msh, 0, 1)))
    F = ufl.inner(g, T) * ufl.dx - forms.gradient(u, T, data) + forms.gradient(z, g, data)
    F += forms.penalty(u, z, qodg.PowerLaw(2), dirichlet=data)
    F += 2 * z * ufl.dx - exact.dx(0) * z * ds_on(msh, wall(msh, 0, 1))
    linear = LinearProblem(
        ufl.derivative(F, w), -F, petsc_options_prefix="f_", petsc_options=DIRECT
    )
    assert_same_field(linear.solve()[0], exact)


@pytest.mark.parametrize("value", [0, 3.0])
def test_a_trial_function_keeps_the_data(value):
    V = space(shuffled_mesh(2, 3))
    u, trial, z = random_function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    data = qodg.Dirichlet(value, boundary(V.mesh, left))

    def write(u):
        penalty = forms.penalty(u, z, qodg.PowerLaw(2), dirichlet=data)
        return penalty + forms.gradient(u, ufl.grad(z), data)

    F, expected = write(trial), vector(write(u))
    assert_same(vector(ufl.action(F, u)), expected)
    if value:
        assert_same(vector(ufl.action(ufl.lhs(F), u) - ufl.rhs(F)), expected)
    else:
        assert fem.form(F).rank == 2


@pytest.mark.parametrize(("p", "delta"), [(2, 0), (3, 1), (1.5, 0.1)])
def test_the_modular_has_its_second_derivative_where_nothing_jumps(p, delta):
    V = space(shuffled_mesh(2, 3))
    u, step, z, law = (
        fem.Function(V),
        random_function(V),
        ufl.TestFunction(V),
        qodg.PowerLaw(p, delta),
    )
    hessian = ufl.derivative(ufl.derivative(forms.jump_modular(u, law), u, z), u, step)
    linear = forms.penalty(step, z, qodg.PowerLaw(2), alpha=delta ** (p - 2))
    assert_same(vector(hessian), vector(linear))


def test_the_default_alpha_takes_the_degree_of_its_part_of_a_mixed_space():
    msh = rectangle(1, 1, 3, 3)
    elements = [space(msh, 2, (2,)).ufl_element(), space(msh, 1).ufl_element()]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(elements)))
    w.x.array[:] = 1
    for part, expected in zip(ufl.split(w), [2 * 40, 10], strict=True):
        assert_same(integral(forms.penalty(part, part, qodg.PowerLaw(2))), 12 * expected)


def test_bad_arguments_are_named():
    V = space(shuffled_mesh(2, 3))
    u, z, law = fem.Function(V), ufl.TestFunction(V), qodg.PowerLaw(3)
    elsewhere = fem.Function(space(shuffled_mesh(2, 3), 0, (2,)))
    squares = mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral)
    for message, write in {
        "T must be .* shape \\(2,\\)": lambda: forms.gradient(u, z),
        "u must be": lambda: forms.gradient(1.0, ufl.grad(z)),
        "another mesh": lambda: forms.gradient(u, elsewhere),
        "quadrilateral": lambda: forms.jump_modular(fem.Function(space(squares)), law),
        "alpha = 10 K": lambda: forms.penalty(u, z, qodg.Law(lambda A: 1e9 * A, 2)),
        "ufl.derivative": lambda: forms.penalty(ufl.TrialFunction(V), z, law),
        "shift must be finite": lambda: forms.penalty(u, z, law, -1),
        "alpha must be finite": lambda: forms.penalty(u, z, law, alpha=np.nan),
        "keyword dirichlet=": lambda: forms.penalty(u, z, law, qodg.Dirichlet(0, [])),
        "law must be": lambda: forms.penalty(u, z, 3.0),
        "scheme must be": lambda: forms.penalty(u, z, law, scheme="nip"),
        "not linear": lambda: forms.jump_modular(z, law),
        "list of qodg.Dirichlet": lambda: forms.jump_modular(u, law, dirichlet=[0.0]),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            write()
