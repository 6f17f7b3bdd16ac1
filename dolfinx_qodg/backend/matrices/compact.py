"""A matrix on V_h with one block for each cell, and one on the jump for each of its sides.

Its product and its Gauss-Seidel sweep read the same blocks. An AIJ copy is made only on request.
"""

from petsc4py import PETSc

import numpy as np

from ..compilation.loop import read_only
from ..loops.compact import _invert, _multiply, _sweep
from ..loops.sides import Sides
from ..mpi.numbering import Numbering, owned_sizes
from .cellwise import BlockDiagonal
from .products import multiplied_out
from .sparse import Sparse, shell


class Compact:
    """C + Σ_sides traceᵀ B jump.

    Attributes:
        blocks: B by cell and facet.
        matrix: The whole, as a shell.
        jump_part: The sum alone, as a shell.
    """

    def __init__(self, sides: Sides, cells: BlockDiagonal) -> None:
        self._sides, self._cells, self._comm = sides, cells, sides.comm
        self.blocks = np.zeros((*sides.slots.shape, *[sides.across.shape[2] * sides.width] * 2))
        self._tables = sides.sizes, sides.tables.on, sides.across, sides.slots, self.blocks
        sizes = [owned_sizes(sides.space)] * 2
        self.matrix = shell(self._comm, sizes, mult=self._mult, getDiagonal=self._get_diagonal)
        self.jump_part = shell(
            self._comm, sizes, mult=self._mult_jumps, multiplied_out=self._expand
        )
        on, width = sides.tables.on, sides.width
        self._rows = (on[..., None] * width + np.arange(width)).reshape(len(on), -1)
        self._sparse: Sparse | None = None
        self._inverses = np.zeros((0, 0, 0))
        self._is_inverted = False

    def changed(self) -> None:
        """Note that the blocks have new values."""
        self._is_inverted = False
        self.matrix.assemble()
        if self._sparse is not None:
            self._sparse.fill(self._candidates(self._own_blocks(), -self.blocks, 0.0))

    def sparse(self) -> PETSc.Mat:
        """Return the matrix as AIJ. It follows every change from now on."""
        if self._sparse is None:
            sides, numbering = self._sides, Numbering.of(self._sides.space)
            cells, size, _ = self._cells.blocks.shape
            own = numbering.unknowns(numbering.cells[:cells]).reshape(cells, 1, size)
            across = numbering.unknowns(sides.across).reshape(
                *self.blocks.shape[:2], 1, self.blocks.shape[2]
            )
            across[
                (sides.opposite == np.arange(len(sides.opposite))).reshape(sides.slots.shape)
            ] = -1
            candidates = self._candidates(own, across, -1)
            self._sparse = Sparse(
                candidates.reshape(-1, candidates.shape[2]), numbering, sides.width
            )
            self._sparse.fill(self._candidates(self._own_blocks(), -self.blocks, 0.0))
        return self._sparse.matrix

    def sweep(self, b: PETSc.Vec, x: PETSc.Vec, is_backward: bool) -> None:
        """Solve in each cell in turn: forward from x = 0, or backward from x."""
        if not self._is_inverted:
            self._invert(np.empty(b.local_size))
        iterate, values = self._sides.workspace(), x.array
        if is_backward:
            iterate.array[: len(values)] = values
            iterate.scatter_forward()
        else:
            iterate.array[:] = 0
        arrays = self._inverses, read_only(b.array_r), iterate.array
        _sweep(self._comm, *self._tables, *arrays, is_backward)
        values[:] = iterate.array[: len(values)]

    def _own_blocks(self) -> np.ndarray:
        own = self._cells.blocks.copy()
        for f in range(self.blocks.shape[1]):
            own[:, self._rows[f][:, None], self._rows[f]] += self.blocks[:, f]
        return own

    def _candidates(self, own: np.ndarray, across: np.ndarray, none: float) -> np.ndarray:
        """Lay out each row: the cell's own columns, and then those across each facet."""
        (cells, count, width, _), size = self.blocks.shape, own.shape[2]
        result = np.full((cells, size, size + count * width), none, dtype=own.dtype)
        result[:, :, :size] = own
        for f in range(count):
            result[:, self._rows[f], size + f * width : size + (f + 1) * width] = across[:, f]
        return result

    def _invert(self, diagonal: np.ndarray) -> None:
        if self._inverses.shape != self._cells.blocks.shape:
            self._inverses = np.empty_like(self._cells.blocks)
        _invert(self._comm, *self._tables, self._cells.blocks, self._inverses, diagonal)
        self._is_inverted = True

    def _get_diagonal(self, matrix: PETSc.Mat, out: PETSc.Vec) -> None:
        if self._sparse is not None:
            self._sparse.matrix.getDiagonal(out)
        else:  # It comes with the inverses, which the next sweep needs anyway.
            self._invert(out.array)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _multiply(
            self._comm,
            *self._tables,
            self._cells.blocks,
            self._sides.with_ghosts(x.array_r),
            y.array,
        )

    def _mult_jumps(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _multiply(
            self._comm,
            *self._tables,
            self._cells.blocks[:0],
            self._sides.with_ghosts(x.array_r),
            y.array,
        )

    def _expand(self) -> PETSc.Mat:
        result = multiplied_out(self.sparse())
        result.axpy(-1.0, self._cells.multiplied_out(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return result
