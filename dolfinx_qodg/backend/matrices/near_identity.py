"""The identity, less a few small blocks."""

from petsc4py import PETSc

import numpy as np

from ..mpi.numbering import Numbering


def identity_less(
    space: Numbering, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray
) -> PETSc.Mat:
    """Return that AIJ matrix. Each block has local nodes for its rows, and others for its columns.

    A block runs over nodes and then components. Those of all ranks add up.
    """
    count, height, length = blocks.shape
    own = space.unknowns(space.owned).ravel()
    i = np.broadcast_to(space.unknowns(rows).reshape(count, height, 1), blocks.shape)
    j = np.broadcast_to(space.unknowns(columns).reshape(count, 1, length), blocks.shape)
    matrix = PETSc.Mat().create(space.comm)
    matrix.setSizes((space.sizes,) * 2, space.width)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(*(np.append(own, k).astype(PETSc.IntType) for k in (i, j)))
    matrix.setValuesCOO(np.append(np.ones(len(own)), -blocks))
    matrix.assemble()
    return matrix
