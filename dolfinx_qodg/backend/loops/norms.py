"""The sizes of a function of Σ_h, for each component of u."""

import numpy as np

from ..compilation.loop import twin_of
from .indices import Sizes, gradient_entry, in_vector
from .scratch import clear, scratch
from .twins import norms as twins


@twin_of(twins.write_products)
def write_products(
    sizes: Sizes, mass: np.ndarray, g: np.ndarray, other: np.ndarray, out: np.ndarray
) -> None:
    """Write the mean of g_a · other_a by cell and component, for the `mass` of the volume 1."""
    n = sizes.gradient_entries
    for c in range(len(out)):
        for a in range(sizes.width):
            total = 0.0
            for i in range(sizes.gradient_nodes):
                for j in range(sizes.gradient_nodes):
                    for x in range(sizes.dim):
                        left = g[in_vector(c, n, gradient_entry(sizes, i, a, x))]
                        right = other[in_vector(c, n, gradient_entry(sizes, j, a, x))]
                        total += mass[i, j] * left * right
            out[c, a] = total


@twin_of(twins.write_tops)
def write_tops(
    sizes: Sizes, basis: np.ndarray, metric: np.ndarray, g: np.ndarray, tops: np.ndarray
) -> None:
    """Write by component and cell the largest Σ_b metric_ab |g_b|² at the points of `basis`."""
    n = sizes.gradient_entries
    squares = scratch(sizes.width)
    largest = scratch(sizes.width)
    for c in range(tops.shape[1]):
        clear(largest)
        for q in range(len(basis)):
            clear(squares)
            for b in range(sizes.width):
                for x in range(sizes.dim):
                    value = 0.0
                    for i in range(sizes.gradient_nodes):
                        value += basis[q, i] * g[in_vector(c, n, gradient_entry(sizes, i, b, x))]
                    squares[b] += value * value
            for a in range(sizes.width):
                square = 0.0
                for b in range(sizes.width):
                    square += metric[a, b] * squares[b]
                if square > largest[a] or square != square:  # A NaN stays.
                    largest[a] = square
        for a in range(sizes.width):
            tops[a, c] = largest[a]
