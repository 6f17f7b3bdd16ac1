"""Loops over one small dense block for each cell, of any size."""

import numpy as np

from ..compilation.loop import twin_of
from .indices import Pattern, in_vector, unsigned
from .twins import blocks as twins


@twin_of(twins.multiply)
def multiply(blocks: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Write y = A x, with the block A of each cell."""
    cells, rows, columns = blocks.shape
    for c in range(cells):
        for k in range(rows):
            total = 0.0
            for s in range(columns):
                total += blocks[c, k, s] * x[in_vector(c, columns, s)]
            y[in_vector(c, rows, k)] = total


@twin_of(twins.multiply_transposed)
def multiply_transposed(blocks: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Write y = Aᵀ x, with the block A of each cell."""
    cells, rows, columns = blocks.shape
    for c in range(cells):
        for s in range(columns):
            y[in_vector(c, columns, s)] = 0.0
        for k in range(rows):
            factor = x[in_vector(c, rows, k)]
            for s in range(columns):
                y[in_vector(c, columns, s)] += blocks[c, k, s] * factor


@twin_of(twins.apply_reference)
def apply_reference(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Write out = matrix · values for each cell and component, with one matrix for all."""
    cells, rows, width = out.shape
    for c in range(cells):
        for i in range(rows):
            for a in range(width):
                total = 0.0
                for j in range(matrix.shape[1]):
                    total += matrix[i, j] * values[c, j, a]
                out[c, i, a] = total


@twin_of(twins.add_to_cells)
def add_to_cells(nodes: np.ndarray, by_node: np.ndarray, by_cell: np.ndarray) -> None:
    """Add by_node[nodes] to `by_cell`, for the nodes of each cell."""
    cells, count, width = by_cell.shape
    for a in range(width):
        for c in range(cells):
            for i in range(count):
                by_cell[c, i, a] += by_node[unsigned(nodes[c, i]), a]


@twin_of(twins.add_to_nodes)
def add_to_nodes(nodes: np.ndarray, by_cell: np.ndarray, by_node: np.ndarray) -> None:
    """Add the values of each cell to its nodes: the transpose of `add_to_cells`."""
    cells, count, width = by_cell.shape
    for a in range(width):
        for c in range(cells):
            for i in range(count):
                by_node[unsigned(nodes[c, i]), a] += by_cell[c, i, a]


@twin_of(twins.write_pattern)
def write_pattern(
    nodes: np.ndarray, by_node: np.ndarray, last: np.ndarray, pattern: Pattern, places: np.ndarray
) -> None:
    """Write the pairs of nodes that share a cell into a pattern of zeros, and their places in it.

    `by_node` is the order that sorts the flat `nodes`. So each row meets its columns in rising
    order, and one is new unless it is the row's `last`, which is -1 at first.
    """
    cells, count = nodes.shape
    starts, columns = pattern
    for position in by_node:
        c = unsigned(position) // unsigned(count)
        j = unsigned(position) % unsigned(count)
        for i in range(count):
            row = unsigned(nodes[c, i])
            starts[row + 1] += last[row] != nodes[c, j]  # For now, the row's length.
            last[row] = nodes[c, j]
            places[c, i, j] = starts[row + 1] - 1
    for row in range(len(last)):
        starts[row + 1] += starts[row]
    for c in range(cells):
        for i in range(count):
            for j in range(count):
                places[c, i, j] += starts[unsigned(nodes[c, i])]
                columns[unsigned(places[c, i, j])] = nodes[c, j]


@twin_of(twins.add_to_places)
def add_to_places(places: np.ndarray, blocks: np.ndarray, values: np.ndarray) -> None:
    """Add each cell's block to the `values` of a sparse matrix, by place and two components."""
    cells, count, _ = places.shape
    width = values.shape[1]
    for c in range(cells):
        for a in range(width):
            for b in range(width):
                for i in range(count):
                    for j in range(count):
                        place = unsigned(places[c, i, j])
                        values[place, a, b] += blocks[c, i * width + a, j * width + b]
