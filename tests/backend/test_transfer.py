"""The cellwise embedding and its Galerkin product, against PETSc's general matrices."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import assert_same, shuffled_mesh, space

from dolfinx_qodg.backend.matrices import restricted, transfer
from dolfinx_qodg.backend.matrices.cellwise import BlockDiagonal
from dolfinx_qodg.backend.matrices.inclusion import Inclusion
from dolfinx_qodg.backend.matrices.products import multiplied_out
from dolfinx_qodg.backend.mpi.numbering import Numbering
from dolfinx_qodg.backend.reference import interpolation
from dolfinx_qodg.operators.smoothing_map import SmoothingMap
from dolfinx_qodg.spaces.discretization import Choices, Discretization


@pytest.mark.usefixtures("compared_loops")
@pytest.mark.parametrize("shape", [(), (2,)])
def test_embedding_and_restriction_in_several_chunks(shape, monkeypatch):
    monkeypatch.setattr(restricted, "_ROWS", 7)
    monkeypatch.setattr(restricted, "_CHUNK", 200)
    V, random = space(shuffled_mesh(2, 5), 2, shape), np.random.default_rng(0)
    W = fem.functionspace(V.mesh, ("Lagrange", 1, shape))
    columns = Numbering.of(W, fixed=W.tabulate_dof_coordinates()[:, 0] < 1e-9)
    reference = interpolation(*(X.ufl_element().basix_element for X in (V, W)))
    embedding, C = transfer.Embedding(V, columns, reference), BlockDiagonal(V, V)
    C.blocks[:] = random.normal(size=C.blocks.shape)
    galerkin, Q = restricted.Restricted(C, columns, reference), multiplied_out(embedding.matrix)
    galerkin.assemble()

    x = Q.createVecRight()
    x.array[:] = random.normal(size=x.local_size)
    assert_same((embedding.matrix @ x).array, (Q @ x).array)
    y, image = C.multiplied_out() @ (Q @ x), x.duplicate()
    embedding.matrix.multTranspose(y, image)
    assert_same(image.array, (C.multiplied_out().ptap(Q) @ x).array)
    assert_same(image.array, (galerkin.matrix @ x).array)


@pytest.mark.parametrize(("k", "shape"), [(1, ()), (3, (2,))])
def test_the_inclusion_is_the_stored_transfer(k, shape):
    V, random = space(shuffled_mesh(2, 4), k, shape), np.random.default_rng(0)
    W = fem.functionspace(V.mesh, ("Lagrange", k, shape))
    spaces = Numbering.of(V), Numbering.of(W, fixed=W.tabulate_dof_coordinates()[:, 0] < 1e-9)
    reference = interpolation(*(X.ufl_element().basix_element for X in (V, W)))
    assert np.array_equal(reference, np.eye(len(reference)))
    inclusion, Q = Inclusion(*spaces), transfer.transfer(*spaces, reference)

    x, y = Q.createVecs()
    for vector in x, y:
        vector.array[:] = random.normal(size=vector.local_size)
    assert_same((inclusion.matrix @ x).array, (Q @ x).array)
    inclusion.matrix.multAdd(x, y, total := y.duplicate())
    assert_same(total.array, (y + Q @ x).array)
    inclusion.matrix.multTranspose(y, image := x.duplicate())
    Q.multTranspose(y, x)
    assert_same(image.array, x.array)


@pytest.mark.parametrize(("averaging", "shape"), [("mean", ()), ("single", (2,))])
def test_the_smoother_of_a_large_mesh_is_the_stored_one(averaging, shape, monkeypatch):
    discrete = Discretization(space(shuffled_mesh(2, 4), 2, shape), Choices(*[None] * 5))
    stored = SmoothingMap(discrete, averaging).transpose
    monkeypatch.setattr(transfer, "_STORED_AT_ONCE", 0)
    cellwise = SmoothingMap(discrete, averaging)
    assert cellwise.transpose.getType() != stored.getType()

    x, y = stored.createVecs()
    x.array[:] = np.random.default_rng(0).normal(size=x.local_size)
    stored.mult(x, y)
    for _ in range(1 + transfer._REPAYING):  # For the last of these it is stored too.
        assert_same((cellwise.transpose @ x).array, y.array)
    cellwise.transpose.multTranspose(y, image := x.duplicate())
    stored.multTranspose(y, x)
    assert_same(image.array, x.array)
