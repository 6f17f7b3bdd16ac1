"""a ∇_h - b R and its transpose, applied without a matrix."""

import functools

from petsc4py import PETSc

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem

from ..compilation.loop import read_only
from ..loops import lifting as loops
from ..loops.sides import Sides, tables
from ..reference import mass, tabulate
from .cellwise import BlockDiagonal


@functools.cache
def _reference(broken: FiniteElement, gradients: FiniteElement) -> tuple[np.ndarray, np.ndarray]:
    """Return ∂/∂λ_f of each basis function, and d times the lifting of each node on facet f."""
    derivatives = broken.tabulate(1, gradients.points)[..., 0]
    derivatives[0] = 0
    rule = tables(broken, 2 * broken.degree)
    dim = len(derivatives) - 1
    moments = [tabulate(gradients, x).T * rule.weights @ rule.basis for x in rule.points]
    return derivatives.copy(), np.ascontiguousarray(dim * np.linalg.solve(mass(gradients), moments))


class Lifting:
    """The map from V_h to `gradients`, for the `slopes` ∇λ_f of the owned cells."""

    def __init__(
        self, sides: Sides, gradients: fem.FunctionSpace, slopes: np.ndarray, a: float, b: float
    ) -> None:
        self._sides = sides
        self._slopes = slopes
        elements = [V.ufl_element().basix_element for V in (sides.space, gradients)]
        derivatives, liftings = _reference(*elements)
        self._derivatives = a * derivatives
        self._liftings = b * liftings if b != 0 else None
        slots = 1 + sides.slots.max(initial=0)
        self._no_data = np.zeros((slots, sides.tables.on.shape[1], sides.width))

    def apply(self, u: np.ndarray, data: np.ndarray, out: np.ndarray) -> None:
        """Apply the map to u with its ghosts, less the Dirichlet data's nodes by slot."""
        loops.apply(self._sides.comm, *self._tables(), data, read_only(u), out)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the linear part times x."""
        u = x.array_r if self._liftings is None else self._sides.with_ghosts(x.array_r)
        self.apply(u, self._no_data, y.array)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the transpose times x."""
        sides = self._sides
        collect = sides.from_zero if self._liftings is None else sides.summing
        with collect(y.array) as sums:
            loops.add_transpose(sides.comm, *self._tables(), read_only(x.array_r), sums)

    def sandwich(self, K: BlockDiagonal, out: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h, for a = 1."""
        sides = self._sides
        loops.sandwich(
            sides.comm, sides.sizes, self._slopes, self._derivatives, K.blocks, out.blocks
        )

    def _tables(self) -> tuple[object, ...]:
        sides = self._sides
        return sides.sizes, sides.for_loops, self._slopes, self._derivatives, self._liftings
