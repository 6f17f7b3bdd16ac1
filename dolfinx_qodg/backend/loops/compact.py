"""The product and the Gauss-Seidel sweep of A = C + Σ_sides traceᵀ B jump.

`C` has a block for each cell, and `B` one for each cell and facet. If those of `B` are diagonal,
it has one axis less. A sweep solves with D = C + Σ_f traceᵀ B trace, a cell's block with itself.
"""

import numpy as np

from ..compilation.loop import inlined, twin_of
from .indices import (
    SideTables,
    Sizes,
    in_cell,
    in_vector,
    inside,
    is_dirichlet,
    outside,
    read_jumps,
    unsigned,
)
from .scratch import clear, scratch
from .twins import compact as twins


@twin_of(twins.multiply)
def multiply(
    sizes: Sizes,
    sides: SideTables,
    C: np.ndarray | None,
    B: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Write y = A x, for an x with its ghosts."""
    n = sizes.cell_entries
    jumps = scratch(sizes.side_entries)
    image = scratch(n)
    for c in range(len(B)):
        clear(image)
        if C is not None:
            for k in range(n):
                total = 0.0
                for s in range(n):
                    total += C[c, k, s] * x[in_vector(c, n, s)]
                image[k] = total
        for f in range(sizes.facets):
            read_jumps(sizes, sides, c, f, x, jumps)
            for k in range(sizes.side_entries):
                image[in_cell(sizes, f, k)] += row_times(sizes, B, c, f, k, jumps)
        for k in range(n):
            y[in_vector(c, n, k)] = image[k]


@twin_of(twins.write_diagonal)
def write_diagonal(
    sizes: Sizes, sides: SideTables, C: np.ndarray, B: np.ndarray, diagonal: np.ndarray
) -> None:
    """Write the diagonal of D."""
    n = sizes.cell_entries
    for c in range(len(B)):
        for k in range(n):
            diagonal[in_vector(c, n, k)] = C[c, k, k]
        for f in range(sizes.facets):
            times = _times_in_block(sizes, sides, c, f)
            for k in range(sizes.side_entries):
                diagonal[inside(sizes, c, f, k)] += times * _side_entry(B, c, f, k, k)


@twin_of(twins.write_inverses)
def write_inverses(
    sizes: Sizes, sides: SideTables, C: np.ndarray, B: np.ndarray, inverses: np.ndarray
) -> None:
    """Write D⁻¹ for each cell."""
    n = sizes.cell_entries
    D = scratch((n, n))
    for c in range(len(B)):
        _own_block(sizes, sides, C, B, c, D)
        _invert(sizes, D)
        for k in range(n):
            for s in range(n):
                inverses[c, k, s] = D[k, s]


@twin_of(twins.sweep)
def sweep(
    sizes: Sizes,
    sides: SideTables,
    B: np.ndarray,
    inverses: np.ndarray,
    order: np.ndarray | None,
    first: int,
    step: int,
    b: np.ndarray,
    x: np.ndarray,
) -> None:
    """Set x = D⁻¹ (b + Σ_f traceᵀ B x_outside) in the cells `first`, `first + step` and so on.

    These count along an `order`, if there is one.
    """
    n = sizes.cell_entries
    right = scratch(n)
    neighbour = scratch(sizes.side_entries)
    for count in range(len(B)):
        c = unsigned(first + count * step)
        if order is not None:
            c = unsigned(order[c])
        for k in range(n):
            right[k] = b[in_vector(c, n, k)]
        for f in range(sizes.facets):
            if is_dirichlet(sides, c, f):
                continue
            for k in range(sizes.side_entries):
                neighbour[k] = x[outside(sizes, sides, c, f, k)]
            if _faces_ghost(sizes, sides, c, f):  # This balances the second B in D.
                for k in range(sizes.side_entries):
                    neighbour[k] += x[inside(sizes, c, f, k)]
            for k in range(sizes.side_entries):
                right[in_cell(sizes, f, k)] += row_times(sizes, B, c, f, k, neighbour)
        for k in range(n):
            total = 0.0
            for s in range(n):
                total += inverses[c, k, s] * right[s]
            x[in_vector(c, n, k)] = total


@inlined
def _own_block(
    sizes: Sizes, sides: SideTables, C: np.ndarray, B: np.ndarray, c: int, D: np.ndarray
) -> None:
    """Write the D of a cell."""
    for k in range(sizes.cell_entries):
        for s in range(sizes.cell_entries):
            D[k, s] = C[c, k, s]
    for f in range(sizes.facets):
        times = _times_in_block(sizes, sides, c, f)
        for k in range(sizes.side_entries):
            row = in_cell(sizes, f, k)
            for s in range(sizes.side_entries):
                D[row, in_cell(sizes, f, s)] += times * _side_entry(B, c, f, k, s)


@inlined
def _invert(sizes: Sizes, D: np.ndarray) -> None:
    """Overwrite a definite block with its inverse, by Gauss-Jordan without pivoting."""
    n = sizes.cell_entries
    for k in range(n):
        per_pivot = 1 / D[k, k]
        D[k, k] = 1.0
        for j in range(n):
            D[k, j] *= per_pivot
        for i in range(n):
            if i != k:
                factor = D[i, k]
                D[i, k] = 0.0
                for j in range(n):
                    D[i, j] -= factor * D[k, j]


@inlined
def _times_in_block(sizes: Sizes, sides: SideTables, c: int, f: int) -> float:
    """Return how often a side counts in D.

    Across ranks a sweep is Jacobi's, which would only flip the sign of a jump. So a side that
    faces a ghost counts twice.
    """
    return 2.0 if _faces_ghost(sizes, sides, c, f) else 1.0


@inlined
def _faces_ghost(sizes: Sizes, sides: SideTables, c: int, f: int) -> bool:
    owned_nodes = len(sides.across) * sizes.nodes
    return sides.across[c, f, 0] >= owned_nodes


@inlined
def _side_entry(B: np.ndarray, c: int, f: int, k: int, s: int) -> float:
    if B.ndim == 3:
        return B[c, f, k] if k == s else 0.0
    return B[c, f, k, s]


@inlined
def row_times(sizes: Sizes, B: np.ndarray, c: int, f: int, k: int, values: np.ndarray) -> float:
    """Return entry k of a side's block times some values on that side."""
    if B.ndim == 3:
        return B[c, f, k] * values[k]
    total = 0.0
    for s in range(sizes.side_entries):
        total += B[c, f, k, s] * values[s]
    return total
