"""A block-diagonal matrix on a broken space, restricted to a continuous subspace."""

from petsc4py import PETSc

import numpy as np

from .cellwise import BlockDiagonal, congruence
from .numbering import Numbering
from .parallel import summed


class Restricted:
    """Qᵀ C Q for the embedding Q, assembled cell by cell.

    PETSc's general triple product takes twice as long, and keeps three times C's memory.

    Args:
        cells: The block-diagonal matrix C.
        space: The numbering of the subspace.
        reference: Q on a cell, for one component.
    """

    def __init__(self, cells: BlockDiagonal, space: Numbering, reference: np.ndarray) -> None:
        self._cells, self._space = cells, space
        self._reference = np.kron(reference, np.eye(space.width))[None]
        nodes = space.cells[: len(cells.blocks)]
        shared = nodes[(nodes >= space.index_map.size_local).any(axis=1)]
        counts = np.column_stack(
            [np.bincount(n.ravel(), None, len(space.numbers)) for n in (nodes, shared)]
        )
        bounds = summed(space.index_map, counts)[space.owned] * nodes.shape[1] * space.width
        local, total = space.sizes
        bounds = np.minimum(bounds, [local, total - local]).repeat(space.width, axis=0)
        nonzeros = tuple(bound.astype(PETSc.IntType) for bound in bounds.T)
        self.matrix = PETSc.Mat().createAIJ(
            (space.sizes,) * 2, space.width, nonzeros, comm=space.comm
        )

    def assemble(self) -> None:
        """Bring `matrix` up to date with C."""
        space, size = self._space, self._reference.shape[2]
        numbers = space.numbers.take(space.cells[: len(self._cells.blocks)])  # PETSc skips the -1.
        blocks = np.empty((len(numbers), size, size))
        congruence(space.comm, self._reference, self._cells.blocks, blocks)
        self.matrix.zeroEntries()
        if len(numbers):
            self.matrix.setValuesBlockedRCV(
                numbers, numbers, blocks.reshape(-1, size * size), addv=True
            )
        self.matrix.assemble()
