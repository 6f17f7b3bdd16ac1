"""Walls in a coarse space, whose functions are 0 in the fixed directions at each node.

A prolongation projects those directions away. The matrix is then singular in them, and gets
its diagonal's size there.
"""

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.near_identity import identity_less
from ..backend.mpi.numbering import Numbering


class CoarseWalls:
    """The `projection` of a space, given the projector on what is fixed at each local node."""

    def __init__(self, numbering: Numbering, projectors: np.ndarray) -> None:
        self._width = numbering.width
        self._places = np.flatnonzero(projectors[numbering.owned].any(axis=(1, 2)))
        nodes = numbering.owned[self._places]
        self._numbers = numbering.numbers[nodes]
        self._projectors = projectors[nodes]
        self.projection = identity_less(numbering, nodes, nodes, self._projectors)

    def regularize(self, matrix: PETSc.Mat) -> None:
        """Add to a projected matrix what makes it regular."""
        sizes = matrix.getDiagonal().array_r.reshape(-1, self._width)[self._places].sum(axis=1)
        blocks = sizes[:, None, None] * self._projectors
        rows = self._numbers[:, None] * self._width + np.arange(self._width, dtype=PETSc.IntType)
        if len(rows):
            matrix.setValuesRCV(rows, rows, blocks.reshape(len(rows), -1), addv=True)
        matrix.assemble()
