"""a ∇_h - b R and its transpose, applied without a matrix.

Both are Σ_f (…)_f ∇λ_f over the barycentric coordinates of a cell, as |F| n / |K| = -d ∇λ_f.
"""

import functools

from petsc4py import PETSc

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem, la

from ..compilation.loop import Loop, fixed_sizes, read_only
from ..matrices.cellwise import BlockDiagonal
from ..reference import mass, tabulate
from .sides import Sides, tables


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


@Loop
def _apply(
    sizes: tuple, slopes: np.ndarray, derivatives: np.ndarray, liftings: np.ndarray, on: np.ndarray,
    across: np.ndarray, slots: np.ndarray, lifts: bool, u: np.ndarray, data: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    d, w, n, nf, m = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3]), len(sizes[4])
    for c in range(len(slots)):
        for k in range(m * w * d):
            out[np.uint64(c * m * w * d + k)] = 0.0
        for f in range(d + 1):
            slot = slots[c, f]
            kept, share = (0.0, 1.0) if slot else (1.0, 0.5)
            for a in range(w):
                for i in range(m):
                    total = 0.0
                    for j in range(n if f else 0):
                        total += derivatives[f, i, j] * u[np.uint64((c * n + j) * w + a)]
                    for j in range(nf if lifts else 0):
                        jump = (
                            u[np.uint64((c * n + on[f, j]) * w + a)]
                            - kept * u[np.uint64(across[c, f, j] * w + a)]
                        )
                        total += share * liftings[f, i, j] * (jump - data[slot, j, a])
                    for x in range(d):
                        out[np.uint64(((c * m + i) * w + a) * d + x)] += total * slopes[c, f, x]


@Loop
def _transpose(
    sizes: tuple, slopes: np.ndarray, derivatives: np.ndarray, liftings: np.ndarray, on: np.ndarray,
    across: np.ndarray, slots: np.ndarray, lifts: bool, sigma: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    d, w, n, nf, m = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3]), len(sizes[4])
    own, totals = np.empty(n), np.empty(m)
    for c in range(len(slots)):
        for a in range(w):
            for j in range(n):
                own[j] = 0.0
            for f in range(d + 1):
                for i in range(m):
                    total = 0.0
                    for x in range(d):
                        total += sigma[np.uint64(((c * m + i) * w + a) * d + x)] * slopes[c, f, x]
                    totals[i] = total
                    for j in range(n if f else 0):
                        own[j] += derivatives[f, i, j] * total
                kept, share = (0.0, 1.0) if slots[c, f] else (1.0, 0.5)
                for j in range(nf if lifts else 0):
                    part = 0.0
                    for i in range(m):
                        part += share * liftings[f, i, j] * totals[i]
                    own[on[f, j]] += part
                    out[np.uint64(across[c, f, j] * w + a)] -= kept * part
            for j in range(n):
                out[np.uint64((c * n + j) * w + a)] += own[j]


@Loop
def _sandwich(
    sizes: tuple, slopes: np.ndarray, derivatives: np.ndarray, K: np.ndarray, out: np.ndarray
) -> None:
    d, w, n, m = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[4])
    B, row = np.empty((n, m * d)), np.empty(m * d)
    for c in range(len(K)):
        for j in range(n):
            for k in range(m * d):
                total = 0.0
                for f in range(1, d + 1):
                    total += derivatives[f, k // d, j] * slopes[c, f, k % d]
                B[j, k] = total
        for i in range(n * w):
            for b in range(w):
                for k in range(m * d):
                    total = 0.0
                    for s in range(m * d):
                        total += (
                            B[i // w, s]
                            * K[c, (s // d * w + i % w) * d + s % d, (k // d * w + b) * d + k % d]
                        )
                    row[k] = total
                for j in range(n):
                    total = 0.0
                    for k in range(m * d):
                        total += row[k] * B[j, k]
                    out[c, i, j * w + b] = total
