"""Loops over one dense block for each cell."""

import numpy as np

from ..compilation.loop import Loop


@Loop
def _multiply(blocks: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
    """One loop over a transposed view would serve both cases, but takes seconds to compile."""
    cells, m, n = blocks.shape
    if transpose:
        for c in range(cells):
            for j in range(n):
                total = 0.0
                for i in range(m):
                    total += blocks[c, i, j] * x[np.uint64(c * m + i)]
                y[np.uint64(c * n + j)] = total
        return
    for c in range(cells):
        for i in range(m):
            total = 0.0
            for j in range(n):
                total += blocks[c, i, j] * x[np.uint64(c * n + j)]
            y[np.uint64(c * m + i)] = total


@Loop
def _apply(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(values)):
        for i in range(len(matrix)):
            for a in range(values.shape[2]):
                total = 0.0
                for j in range(matrix.shape[1]):
                    total += matrix[i, j] * values[c, j, a]
                out[c, i, a] = total


@Loop
def _sum_rows(
    nodes: np.ndarray,
    blocks: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    width: int,
    values: np.ndarray,
) -> None:
    for c in range(len(nodes)):
        for i in range(nodes.shape[1]):
            start = starts[nodes[c, i]]
            for j in range(nodes.shape[1]):
                place = start
                while columns[np.uint32(place)] != nodes[c, j]:
                    place += 1
                for a in range(width):
                    at = (place * width + a) * width
                    for b in range(width):
                        values[np.uint64(at + b)] += blocks[c, i * width + a, j * width + b]
