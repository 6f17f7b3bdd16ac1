"""The sum of a list of terms on V_h, with its Jacobian and the matrix that preconditions it."""

from collections.abc import Sequence
from typing import Protocol

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.by_component import Factors
from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.compact import Compact
from ..backend.matrices.fusion import Fused
from ..backend.matrices.products import Product, SumOfProducts
from ..backend.mpi.numbering import owned_sizes
from ..solvers.protocols import Sweeps
from ..spaces.discretization import Discretization
from ..terms.term import Blocks, Term


class Equations(Protocol):
    """A residual F on some unknowns.

    Attributes:
        jacobian: F', a shell matrix.
        compact: A positive definite matrix near F', which couples only neighbours.
        cells: Its blocks on the cells of V_h.
        sweep: Relaxes it, if that needs no sparse copy.
    """

    jacobian: PETSc.Mat
    compact: PETSc.Mat
    cells: BlockDiagonal
    sweep: Sweeps | None

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the current u."""

    def linearize(self, is_first: bool) -> None:
        """Bring both matrices up to date with the last residual."""

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Let `compact` have these factors on its components, from now on."""

    def factors(self) -> np.ndarray:
        """Return those that it has, by the component of the row and of the column."""

    def sparse(self) -> PETSc.Mat:
        """Return `compact` as an AIJ matrix, which follows it from now on."""


class Sum(Equations):
    """The equations that some terms add up to.

    Attributes:
        has_sides: Whether there are any `on_jumps`, those of the terms that may act on them, or
            a term `has_more` for the sides of the compact matrix alone.
    """

    def __init__(
        self,
        discrete: Discretization,
        terms: Sequence[Term],
        on_jumps: Sequence[Term],
        has_more: bool,
    ) -> None:
        V = discrete.broken
        self._terms = terms
        self._width = discrete.width
        self.has_sides = bool(on_jumps) or has_more
        self.cells = BlockDiagonal(V, V)
        is_nodal = all(term.is_nodal() for term in on_jumps)
        self._compact = Compact(discrete.sides, self.cells, is_nodal, has_more)
        self.compact = self._compact.matrix
        self.sweep = self._compact
        # The inverses of the factors that `compact` has, and F' has not.
        self._per_row = Factors(discrete.comm, owned_sizes(V), discrete.width)
        self._per_column = Factors(discrete.comm, owned_sizes(V), discrete.width)

        products = [self._on_sides()] if on_jumps else []
        for term in terms:
            term.add_derivative(products)
        self._fused = Fused(products)
        self._products = SumOfProducts(self._fused.products, discrete.workspace)
        self.jacobian = self._products.matrix

    def residual(self, out: PETSc.Vec) -> None:
        """Add up the terms."""
        out.zeroEntries()
        for term in self._terms:
            term.add_residual(out)

    def linearize(self, is_first: bool) -> None:
        """Linearise each term."""
        blocks = Blocks(self.cells, self._compact.exact, [])
        for term in self._terms:
            term.linearize(blocks, is_first)
        self._compact.set_more(blocks.near_sides)
        self._multiply(self.factors())

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Exchange the factors of `compact` for these."""
        self._multiply(np.outer(rows, columns) / self.factors())
        self._per_row.values[:] = 1 / rows
        self._per_column.values[:] = 1 / columns

    def factors(self) -> np.ndarray:
        """Return those of `compact`."""
        return np.outer(1 / self._per_row.values, 1 / self._per_column.values)

    def sparse(self) -> PETSc.Mat:
        """Return `compact` as an AIJ matrix."""
        return self._compact.sparse()

    def _on_sides(self) -> Product:
        """Return the part of F' that the blocks of the sides hold."""
        if self._width == 1:
            return 1.0, [self._compact.jump_part]
        return 1.0, [self._per_row.matrix, self._compact.jump_part, self._per_column.matrix]

    def _multiply(self, factors: np.ndarray) -> None:
        """Multiply the blocks by a factor for each component, and pass their values on."""
        if (factors != 1).any():
            self._compact.scale(factors)
        self._compact.changed()
