"""Each tuned loop against the UFL form that states its operator, and against its twin."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    assert_same,
    boundary,
    left,
    owned,
    random_function,
    shuffled_mesh,
    space,
    vector,
)
from shapes import ball

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.matrices.cellwise import BlockDiagonal
from dolfinx_qodg.backend.matrices.compact import Compact
from dolfinx_qodg.backend.matrices.products import multiplied_out
from dolfinx_qodg.forms.statements import broken_gradient, lifting
from dolfinx_qodg.laws.relaxation import Stage
from dolfinx_qodg.operators.gradient import GradientMaps
from dolfinx_qodg.terms.term import Blocks

pytestmark = pytest.mark.usefixtures("compared_loops")
CASES = [(2, 1, ()), (2, 3, ()), (2, 2, (2,)), (3, 1, (2,)), (3, 2, ()), (3, 3, ())]
IRREGULAR = [(2, 2, (2,), "walls"), (2, 2, (), "curved"), (3, 1, (), "curved")]


def go_to_u(system):
    system.discrete.data.read()
    with system.solving():
        system.assign(system.unknowns.read())


def residual_of(term, u):
    F = fem.Function(u.function_space)
    term.add_residual(F.x.petsc_vec)
    return F


def system_of(dim, k, shape, p=1.5, kind="plain"):
    """Stretched cells, data on a part of the boundary, a law of varying size, and a reaction."""
    V = space(ball(dim, 3, 3 - dim) if kind == "curved" else shuffled_mesh(dim, 5 - dim), k, shape)
    x, u = ufl.SpatialCoordinate(V.mesh), random_function(V)
    facets = boundary(V.mesh, lambda x: x[0] < 1e-9)
    if kind != "curved":
        V.mesh.geometry.x[:, 0] **= 3
    data = ufl.as_vector([ufl.sin(3 * x[1]), x[1]]) if shape else ufl.sin(3 * x[1])
    law = qodg.Law(lambda A: ufl.exp(5 * x[1]) * qodg.PowerLaw(p, 0.1)(A), p, 0.1)
    L = -300 * ufl.inner(u, ufl.TestFunction(V)) * ufl.dx
    conditions = [qodg.Dirichlet(data, facets)]
    if kind == "walls":
        conditions.append(qodg.Slip(boundary(V.mesh, lambda x: x[1] < 1e-9), ufl.cos(x[0])))
        conditions.append(
            qodg.Dirichlet(x[1], boundary(V.mesh, lambda x: x[0] > 0.99), component=1)
        )
        V.mesh.geometry.x[:, 1] += V.mesh.geometry.x[:, 0] / 2
    system = qodg.PrimalProblem(V, law, L, u=u, dirichlet=conditions).system
    system.select(Stage(1.0, 9.0, 2.0, 10.0))
    go_to_u(system)
    return system, u, random_function(V, seed=7)


@pytest.mark.parametrize(("dim", "k", "shape", "kind"), [(*c, "plain") for c in CASES] + IRREGULAR)
def test_the_gradients_and_their_transposes(dim, k, shape, kind):
    system, u, z = system_of(dim, k, shape, kind=kind)
    discrete = system.discrete
    maps, T = GradientMaps(discrete), ufl.TestFunction(discrete.gradients)
    broken, lifted = (vector(form(discrete, u, T)) for form in (broken_gradient, lifting))
    for gradient, moments in (
        (maps.broken, broken),
        (maps.lifting, lifted),
        (maps.dg, broken - lifted),
    ):
        gradient.update(u)
        assert_same(vector(ufl.inner(gradient.value, T) * discrete.operator_dx), moments)
        A = multiplied_out(gradient.matrix)
        step, image = A @ z.x.petsc_vec, A.createVecRight()
        assert_same((gradient.matrix @ z.x.petsc_vec).array, step.array)
        gradient.matrix.multTranspose(step, image)
        assert_same(image.array, (A.transpose() @ step).array)


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize(
    ("dim", "k", "shape", "kind"), [(*c, "plain") for c in CASES[:5]] + IRREGULAR
)
def test_the_penalty_and_the_compact_matrix(dim, k, shape, kind, p):
    system, u, z = system_of(dim, k, shape, p, kind)
    V = u.function_space
    penalties = system.terms.penalties
    residual = sum(owned(residual_of(penalty, u)) for penalty in penalties)
    assert_same(residual, vector(form := penalties[0].form()))

    cells, space = BlockDiagonal(V, V), system.discrete.gradients
    K, compact = BlockDiagonal(space, space), Compact(system.discrete.sides, cells)
    K.blocks[:] = np.eye(K.blocks.shape[1]) + 0.1 * np.random.default_rng(0).random(K.blocks.shape)
    broken, x = GradientMaps(system.discrete).broken, z.x.petsc_vec
    broken.sandwich(K, cells)
    for penalty in penalties:
        penalty.linearize(Blocks(cells, compact.blocks, []), is_first=True)
    compact.changed()
    in_cells, jumps = x.duplicate(), vector(ufl.derivative(form, u, z))
    broken.matrix.multTranspose(K.shell() @ (broken.matrix @ x), in_cells)
    assert_same((compact.jump_part @ x).array, jumps)
    for matrix in compact.matrix, compact.sparse():
        assert_same((matrix @ x).array, jumps + in_cells.array)
    compact.sweep_backward(compact.matrix @ x, relaxed := x.copy())
    assert_same(relaxed.array, z, 1e-8)


@pytest.mark.parametrize("p", [1.5, 3.0])
@pytest.mark.parametrize(("dim", "k", "shape"), [CASES[0], CASES[2], CASES[4]])
def test_the_loops_against_the_public_forms(dim, k, shape, p):
    V = space(shuffled_mesh(dim, 5 - dim), k, shape)
    V.mesh.geometry.x[:, 0] **= 3
    u, z, law = random_function(V), ufl.TestFunction(V), qodg.PowerLaw(p, 0.1)
    data = qodg.Dirichlet(0.7, boundary(V.mesh, left))
    system = qodg.PrimalProblem(V, law, [], u=u, dirichlet=data).system
    system.select(Stage(1.0, 1.0, 1e-30))
    go_to_u(system)
    g = system.terms.stress.gradient.value
    T = ufl.TestFunction(g.function_space)
    assert_same(vector(ufl.inner(g, T) * ufl.dx), vector(qodg.forms.gradient(u, T, data)))
    form = qodg.forms.penalty(u, z, law, system.relaxation.shift, dirichlet=data)
    assert_same(residual_of(system.terms.penalties[0], u), vector(form))


@pytest.mark.parametrize(("dim", "k"), [(2, 2), (3, 1)])
def test_the_penalty_on_stiff_directions(dim, k):
    V = space(shuffled_mesh(dim, 5 - dim), k, (dim,))
    u, z, x = random_function(V), random_function(V, seed=7), ufl.SpatialCoordinate(V.mesh)
    law = qodg.Law(lambda A: ufl.sym(A) + 1e3 * (1 + x[0]) * ufl.tr(A) * ufl.Identity(dim), 2)
    data = qodg.Dirichlet(ufl.sin(x[1]) * x, boundary(V.mesh, left))
    system = qodg.PrimalProblem(V, law, [], u=u, scheme="sip", dirichlet=data).system
    system.measured.survey(np.ones(dim))
    go_to_u(system)
    stiff = system.terms.penalties[1]
    assert_same(residual_of(stiff, u), vector(form := stiff.form()))
    compact = Compact(system.discrete.sides, cells := BlockDiagonal(V, V))
    stiff.linearize(Blocks(cells, compact.blocks, []), is_first=True)
    compact.changed()
    assert_same((compact.jump_part @ z.x.petsc_vec).array, vector(ufl.derivative(form, u, z)))
