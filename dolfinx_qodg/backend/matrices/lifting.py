"""a ∇_h - b R and its transpose, applied without a matrix.

Both are Σ_f (…)_f ∇λ_f over the barycentric coordinates of a cell, as |F| n / |K| = -d ∇λ_f.
"""

import functools

from petsc4py import PETSc

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem, la

from ..compilation.loop import fixed_sizes, read_only
from ..loops.lifting import _apply, _sandwich, _transpose
from ..loops.sides import Sides, tables
from ..reference import mass, tabulate
from .cellwise import BlockDiagonal


@functools.cache
def _reference(broken: FiniteElement, gradients: FiniteElement) -> tuple[np.ndarray, np.ndarray]:
    """Return ∂/∂λ_f of each basis function, and d times the lifting of each node on facet f."""
    derivatives = broken.tabulate(1, gradients.points)[..., 0]
    derivatives[0] = 0
    rule, dim = tables(broken, 2 * broken.degree), len(derivatives) - 1
    moments = [tabulate(gradients, x).T * rule.weights @ rule.basis for x in rule.points]
    return derivatives.copy(), np.ascontiguousarray(dim * np.linalg.solve(mass(gradients), moments))


class Lifting:
    """The map from V_h to `gradients`, for the `slopes` ∇λ_f of the owned cells."""

    def __init__(
        self, sides: Sides, gradients: fem.FunctionSpace, slopes: np.ndarray, a: float, b: float
    ) -> None:
        self._sides, self._slopes, self._is_local = sides, slopes, b == 0
        elements = [V.ufl_element().basix_element for V in (sides.space, gradients)]
        derivatives, liftings = _reference(*elements)
        on, dim = sides.tables.on, slopes.shape[2]
        self._sizes = fixed_sizes(dim, sides.width, elements[0].dim, on.shape[1], elements[1].dim)
        self._tables = slopes, a * derivatives, b * liftings, on, sides.across, sides.slots, b != 0
        self._no_data = np.zeros((1 + sides.slots.max(initial=0), on.shape[1], sides.width))

    def apply(self, u: np.ndarray, data: np.ndarray, out: np.ndarray) -> None:
        """Apply the map to u with its ghosts, less the Dirichlet data's nodes by slot."""
        _apply(self._sides.comm, self._sizes, *self._tables, read_only(u), data, out)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the linear part times x."""
        u = x.array_r if self._is_local else self._sides.with_ghosts(x.array_r)
        self.apply(u, self._no_data, y.array)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the transpose times x."""
        sums = self._sides.workspace()
        sums.array[:] = 0
        _transpose(self._sides.comm, self._sizes, *self._tables, read_only(x.array_r), sums.array)
        if not self._is_local:
            sums.scatter_reverse(la.InsertMode.add)
        y.array[:] = sums.array[: y.local_size]

    def sandwich(self, K: BlockDiagonal, out: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h, for a = 1."""
        _sandwich(self._sides.comm, self._sizes, *self._tables[:2], K.blocks, out.blocks)
