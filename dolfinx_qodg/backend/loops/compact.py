"""The loops of a compact matrix."""

import numpy as np

from ..compilation.loop import Loop


@Loop
def _multiply(
    sizes: tuple, on: np.ndarray, across: np.ndarray, slots: np.ndarray, blocks: np.ndarray,
    cells: np.ndarray, x: np.ndarray, y: np.ndarray,
) -> None:  # fmt: skip
    d, w, n, nf = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    jumps = np.empty(nf * w)
    for c in range(len(slots)):
        for i in range(n * w):
            total = 0.0
            for j in range(n * w if len(cells) else 0):
                total += cells[c, i, j] * x[np.uint64(c * n * w + j)]
            y[np.uint64(c * n * w + i)] = total
        for f in range(d + 1):
            kept = 0.0 if slots[c, f] else 1.0
            for k in range(nf * w):
                jumps[k] = (
                    x[np.uint64((c * n + on[f, k // w]) * w + k % w)]
                    - kept * x[np.uint64(across[c, f, k // w] * w + k % w)]
                )
            for k in range(nf * w):
                total = 0.0
                for s in range(nf * w):
                    total += blocks[c, f, k, s] * jumps[s]
                y[np.uint64((c * n + on[f, k // w]) * w + k % w)] += total


@Loop
def _invert(
    sizes: tuple, on: np.ndarray, across: np.ndarray, slots: np.ndarray, blocks: np.ndarray,
    cells: np.ndarray, A: np.ndarray, diagonal: np.ndarray,
) -> None:  # fmt: skip
    """Add the sides' blocks to those of the cells, and write the inverses to A.

    Across ranks a sweep is Jacobi's, which would only flip the sign of a jump. So a side that
    faces a ghost counts twice.
    """
    d, w, n, nf = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    for c in range(len(slots)):
        for i in range(n * w):
            for j in range(n * w):
                A[c, i, j] = cells[c, i, j]
        for f in range(d + 1):
            times = 1.0 + (across[c, f, 0] >= len(slots) * n)
            for k in range(nf * w):
                for s in range(nf * w):
                    A[c, on[f, k // w] * w + k % w, on[f, s // w] * w + s % w] += (
                        times * blocks[c, f, k, s]
                    )
        for k in range(n * w):
            diagonal[c * n * w + k] = A[c, k, k]
        for k in range(n * w):
            pivot, A[c, k, k] = 1 / A[c, k, k], 1.0
            for j in range(n * w):
                A[c, k, j] *= pivot
            for i in range(n * w):
                if i != k:
                    factor, A[c, i, k] = A[c, i, k], 0.0
                    for j in range(n * w):
                        A[c, i, j] -= factor * A[c, k, j]


@Loop
def _sweep(
    sizes: tuple, on: np.ndarray, across: np.ndarray, slots: np.ndarray, blocks: np.ndarray,
    inverses: np.ndarray, b: np.ndarray, x: np.ndarray, is_backward: bool,
) -> None:  # fmt: skip
    d, w, n, nf = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    right, others = np.empty(n * w), np.empty(nf * w)
    for step in range(len(slots)):
        c = np.uint32(len(slots) - 1 - step if is_backward else step)
        for i in range(n * w):
            right[i] = b[np.uint64(c * n * w + i)]
        for f in range(d + 1):
            if not slots[c, f]:
                twice = 1.0 * (across[c, f, 0] >= len(slots) * n)
                for k in range(nf * w):
                    others[k] = (
                        x[np.uint64(across[c, f, k // w] * w + k % w)]
                        + twice * x[np.uint64((c * n + on[f, k // w]) * w + k % w)]
                    )
                for k in range(nf * w):
                    total = 0.0
                    for s in range(nf * w):
                        total += blocks[c, f, k, s] * others[s]
                    right[on[f, k // w] * w + k % w] += total
        for i in range(n * w):
            total = 0.0
            for j in range(n * w):
                total += inverses[c, i, j] * right[j]
            x[np.uint64(c * n * w + i)] = total
