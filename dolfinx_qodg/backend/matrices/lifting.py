"""a ∇_h - b R and its transpose, applied without a matrix on all cells that allow it."""

import functools
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from scipy.sparse import csr_array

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


class Data(Protocol):
    """The Dirichlet data by slot, at the points of the sides' rule and at their nodes."""

    at_points: np.ndarray
    at_nodes: np.ndarray


class Rows(NamedTuple):
    """The map on some `cells`, as sparse matrices `on_u` and `on_data` at the points.

    `derivatives` is its part a ∇_h, by cell, node of Σ_h, direction and node of V_h.
    """

    cells: np.ndarray
    on_u: csr_array
    on_data: csr_array
    derivatives: np.ndarray


class Lifting:
    """The map from V_h to `gradients`, for the `slopes` ∇λ_f of the owned cells.

    Attributes:
        is_plain_gradient: Whether a = 1, and the loops do all of it.
        liftings: As the loops take them.
    """

    def __init__(
        self, sides: Sides, gradients: fem.FunctionSpace, slopes: np.ndarray, a: float, b: float
    ) -> None:
        self.sides = sides
        self.is_plain_gradient = a == 1
        self._slopes = slopes
        elements = [V.ufl_element().basix_element for V in (sides.space, gradients)]
        derivatives, liftings = _reference(*elements)
        self._derivatives = a * derivatives
        self.liftings = b * liftings if b != 0 else None
        slots = 1 + sides.slots.max(initial=0)
        self._no_data = np.zeros((slots, sides.tables.on.shape[1], sides.width))

    def apply(self, u: np.ndarray, data: Data | None, out: np.ndarray) -> None:
        """Apply the map to u with its ghosts, less any Dirichlet data."""
        at_nodes = self._no_data if data is None else data.at_nodes
        loops.apply(self.sides.comm, *self.tables(), at_nodes, read_only(u), out)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the linear part times x."""
        u = x.array_r if self.liftings is None else self.sides.with_ghosts(x.array_r)
        self.apply(u, None, y.array)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the transpose times x."""
        sides = self.sides
        collect = sides.from_zero if self.liftings is None else sides.summing
        with collect(y.array) as sums:
            self._add_transpose(x.array_r, sums)

    def sandwich(self, K: BlockDiagonal, out: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h, for a = 1."""
        sides = self.sides
        loops.sandwich(
            sides.comm, sides.sizes, self._slopes, self._derivatives, K.blocks, out.blocks
        )

    def _add_transpose(self, sigma: np.ndarray, out: np.ndarray) -> None:
        loops.add_transpose(self.sides.comm, *self.tables(), read_only(sigma), out)

    def tables(self) -> tuple[object, ...]:
        """Return the first arguments of the loops."""
        sides = self.sides
        return sides.sizes, sides.for_loops, self._slopes, self._derivatives, self.liftings


class PatchedLifting(Lifting):
    """The same, with `rows` of their own for some cells. The loops give 0 there."""

    def __init__(
        self,
        sides: Sides,
        gradients: fem.FunctionSpace,
        slopes: np.ndarray,
        a: float,
        b: float,
        rows: Rows,
    ) -> None:
        slopes = slopes.copy()
        slopes[rows.cells] = 0
        super().__init__(sides, gradients, slopes, a, b)
        self.is_plain_gradient = False
        self._rows = rows
        self._entries = gradients.element.space_dimension

    def apply(self, u: np.ndarray, data: Data | None, out: np.ndarray) -> None:
        """Apply the map to u with its ghosts, less any Dirichlet data."""
        super().apply(u, data, out)
        rows = self._rows
        image = rows.on_u @ u[: rows.on_u.shape[1]]
        if data is not None:
            image += rows.on_data @ data.at_points.ravel()
        out.reshape(-1, self._entries)[rows.cells] = image.reshape(-1, self._entries)

    def sandwich(self, K: BlockDiagonal, out: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h, for a = 1."""
        super().sandwich(K, out)
        rows = self._rows
        D = np.einsum("cixj,ab->ciaxjb", rows.derivatives, np.eye(self.sides.width))
        D = D.reshape(len(D), self._entries, out.blocks.shape[1])
        out.blocks[rows.cells] = D.swapaxes(1, 2) @ K.blocks[rows.cells] @ D

    def _add_transpose(self, sigma: np.ndarray, out: np.ndarray) -> None:
        super()._add_transpose(sigma, out)
        rows = self._rows
        image = rows.on_u.T @ sigma.reshape(-1, self._entries)[rows.cells].ravel()
        out[: len(image)] += image
