"""Linear algebra on the matrix of one cell, where LAPACK's overhead would outweigh the work."""

import numpy as np

from ..compilation.loop import inlined


@inlined
def inner(mass: np.ndarray, u: np.ndarray, v: np.ndarray) -> float:
    """Return uᵀ mass v."""
    total = 0.0
    for i in range(len(u)):
        for j in range(len(u)):
            total += u[i] * mass[i, j] * v[j]
    return total


@inlined
def solve(A: np.ndarray, X: np.ndarray) -> None:
    """Overwrite the columns X with A⁻¹ X and A with rubbish, by Gauss-Jordan with pivoting."""
    n, columns = X.shape
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            if abs(A[i, k]) > abs(A[pivot, k]):
                pivot = i
        for j in range(k, n):
            A[k, j], A[pivot, j] = A[pivot, j], A[k, j]
        for j in range(columns):
            X[k, j], X[pivot, j] = X[pivot, j], X[k, j]
        for i in range(n):
            if i != k:
                factor = A[i, k] / A[k, k]
                for j in range(k + 1, n):
                    A[i, j] -= factor * A[k, j]
                for j in range(columns):
                    X[i, j] -= factor * X[k, j]
    for k in range(n):
        for j in range(columns):
            X[k, j] /= A[k, k]
