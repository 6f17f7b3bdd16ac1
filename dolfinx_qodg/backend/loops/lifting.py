"""a ∇_h - b R and its transpose, applied without a matrix.

Both are Σ_f (…)_f ∇λ_f over the barycentric coordinates of a cell, as |F| n / |K| = -d ∇λ_f.
"""

import numpy as np

from ..compilation.loop import Loop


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
