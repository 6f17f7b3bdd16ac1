"""A matrix on V_h with one block for each cell, and one on the jump for each of its sides.

Its product and its Gauss-Seidel sweep read the same blocks. An AIJ copy is made only on request.
"""

import functools

from petsc4py import PETSc

import numpy as np

from ..compilation.loop import read_only
from ..loops import compact as loops
from ..loops.downwind import write_order
from ..loops.sides import Sides
from ..loops.twins.compact import square
from ..loops.twins.indices import on_sides
from ..mpi.numbering import Numbering, owned_sizes
from .cellwise import BlockDiagonal
from .sparse import Sparse, shell

_UNEQUAL = 1e-8  # The two sides of a facet that no wind crosses differ by less.


class Compact:
    """C + Σ_sides traceᵀ B jump.

    Attributes:
        exact: B by cell and facet, or if it `is_diagonal` its diagonal.
        blocks: The same array, unless the matrix `has_more` on its sides.
        matrix: The whole, as a shell.
        jump_part: The sum of the `exact` blocks alone, as a shell.
    """

    def __init__(
        self, sides: Sides, cells: BlockDiagonal, is_diagonal: bool = False, has_more: bool = False
    ) -> None:
        self._sides = sides
        self._cells = cells
        self._comm = sides.comm
        self._tables = sides.sizes, sides.for_loops
        self._rows = on_sides(sides.sizes.numbers)
        shape, entries = sides.slots.shape, self._rows.shape[1:]
        self.exact = np.zeros(shape + entries * (1 if is_diagonal else 2))
        self.blocks = np.zeros(shape + entries * 2) if has_more else self.exact
        self._order: np.ndarray | None = None
        sizes = [owned_sizes(sides.space)] * 2
        self.matrix = shell(self._comm, sizes, mult=self._mult, getDiagonal=self._get_diagonal)
        self.jump_part = shell(
            self._comm, sizes, mult=self._mult_jumps, multiplied_out=self._expand
        )
        self._sparse: Sparse | None = None
        self._is_inverted = False

    def set_more(self, more: list[np.ndarray]) -> None:
        """Set the `blocks` to the sum of the `exact` ones and some others."""
        if self.blocks is not self.exact:
            self.blocks[:] = sum(more, square(self.exact))

    def follow_wind(self) -> None:
        """Sweep each cell after those that weigh more on it than it does on them."""
        cells, facets = self.blocks.shape[:2]
        opposite = self._sides.opposite.reshape(cells, facets)
        neighbours = (opposite // facets).astype(np.int32)
        weights = np.einsum("cfkk->cf", square(self.blocks))
        theirs = weights.ravel().take(opposite, mode="clip")
        feeds = (theirs - weights > _UNEQUAL * np.abs(weights)) & (neighbours < cells)
        waiting = np.bincount(neighbours[feeds], minlength=cells)
        downwind = read_only(np.where(feeds, neighbours, -1))
        self._order = np.empty(cells, dtype=np.int32)
        write_order(self._comm, downwind, waiting, np.empty(feeds.size, np.int32), self._order)

    def add_boundary(self, cells: np.ndarray) -> None:
        """Add to blocks on the cells those of their sides on Γ_D."""
        blocks = square(self.blocks)
        for f, rows in enumerate(self._rows):
            (chosen,) = np.nonzero(self._sides.slots[:, f])
            cells[np.ix_(chosen, rows, rows)] += blocks[chosen, f]

    def changed(self) -> None:
        """Note that the blocks have new values."""
        self._is_inverted = False
        self.matrix.assemble()
        if self._sparse is not None:
            self._fill(self._sparse)

    def scale(self, factors: np.ndarray) -> None:
        """Multiply the entries by factors for the component of their row and of their column."""
        nodes = self._cells.blocks.shape[1] // len(factors)
        tiled = np.tile(factors, (nodes, nodes))
        self._cells.blocks *= tiled
        on_side = tiled[: self.blocks.shape[2], : self.blocks.shape[2]]
        self.exact *= on_side.diagonal() if self.exact.ndim == 3 else on_side
        if self.blocks is not self.exact:
            self.blocks *= on_side

    def sparse(self) -> PETSc.Mat:
        """Return the matrix as AIJ. It follows every change from now on."""
        if self._sparse is None:
            self._sparse = self._new_sparse()
            self._fill(self._sparse)
        return self._sparse.matrix

    def sweep_forward(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve in each cell in turn, from the first to the last, starting from x = 0."""
        with self._sides.from_zero(x.array) as iterate:
            self._sweep(b, iterate, first=0, step=1)

    def sweep_backward(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Do so from the last to the first, starting from x. It never goes against a wind."""
        first, step = (len(self.blocks) - 1, -1) if self._order is None else (0, 1)
        with self._sides.updating(x.array) as iterate:
            self._sweep(b, iterate, first, step)

    @functools.cached_property
    def _inverses(self) -> np.ndarray:
        return np.empty_like(self._cells.blocks)

    def _sweep(self, b: PETSc.Vec, x: np.ndarray, first: int, step: int) -> None:
        inverses = self._inverses
        if not self._is_inverted:
            C = self._cells.blocks
            loops.write_inverses(self._comm, *self._tables, C, self.blocks, inverses)
            self._is_inverted = True
        right = read_only(b.array_r)
        loops.sweep(
            self._comm, *self._tables, self.blocks, inverses, self._order, first, step, right, x
        )

    def _get_diagonal(self, matrix: PETSc.Mat, out: PETSc.Vec) -> None:
        if self._sparse is not None:
            self._sparse.matrix.getDiagonal(out)
        else:
            C = self._cells.blocks
            loops.write_diagonal(self._comm, *self._tables, C, self.blocks, out.array)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = self._sides.with_ghosts(x.array_r)
        loops.multiply(self._comm, *self._tables, self._cells.blocks, self.blocks, values, y.array)

    def _mult_jumps(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = self._sides.with_ghosts(x.array_r)
        loops.multiply(self._comm, *self._tables, None, self.exact, values, y.array)

    def _expand(self) -> PETSc.Mat:
        return self._filled(self._new_sparse(), 0 * self._cells.blocks, self.exact).copy()

    def _new_sparse(self) -> Sparse:
        sides = self._sides
        numbering = Numbering.of(sides.space)
        cells, facets, side_entries = self.blocks.shape[:3]
        size = self._cells.blocks.shape[1]
        own = numbering.unknowns(numbering.cells[:cells]).reshape(cells, 1, size)
        across = numbering.unknowns(sides.across).reshape(cells, facets, 1, side_entries)
        across[sides.is_outer] = -1
        candidates = self._by_row(own, across, -1)
        return Sparse(candidates.reshape(-1, candidates.shape[2]), numbering, sides.width)

    def _fill(self, sparse: Sparse) -> None:
        self._filled(sparse, self._cells.blocks.copy(), self.blocks)

    def _filled(self, sparse: Sparse, own: np.ndarray, sides: np.ndarray) -> PETSc.Mat:
        sides = square(sides)
        for f, rows in enumerate(self._rows):
            own[:, rows[:, None], rows] += sides[:, f]
        return sparse.fill(self._by_row(own, -sides, 0.0))

    def _by_row(self, own: np.ndarray, across: np.ndarray, none: float) -> np.ndarray:
        """Lay out each row: the cell's own columns, and then those across each facet."""
        cells, facets, side_entries = self.blocks.shape[:3]
        size = own.shape[2]
        result = np.full((cells, size, size + facets * side_entries), none, dtype=own.dtype)
        result[:, :, :size] = own
        for f, rows in enumerate(self._rows):
            start = size + f * side_entries
            result[:, rows, start : start + side_entries] = across[:, f]
        return result
