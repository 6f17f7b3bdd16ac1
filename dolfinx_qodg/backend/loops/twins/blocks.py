"""The twins of the loops over dense blocks."""

import numpy as np

from ..indices import Pattern


def multiply(blocks: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Write y = A x."""
    y[:] = np.einsum("cks,cs->ck", blocks, x.reshape(len(blocks), blocks.shape[2])).ravel()


def multiply_transposed(blocks: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Write y = Aᵀ x."""
    multiply(blocks.swapaxes(1, 2), x, y)


def apply_reference(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Write out = matrix · values."""
    np.matmul(matrix, values, out=out)


def add_to_cells(nodes: np.ndarray, by_node: np.ndarray, by_cell: np.ndarray) -> None:
    """Add the values at the nodes to each cell."""
    by_cell += by_node.take(nodes, axis=0)


def add_to_nodes(nodes: np.ndarray, by_cell: np.ndarray, by_node: np.ndarray) -> None:
    """Add the values of each cell to its nodes."""
    for a in range(by_node.shape[1]):
        by_node[:, a] += np.bincount(nodes.ravel(), by_cell[..., a].ravel(), len(by_node))


def write_pattern(
    nodes: np.ndarray, by_node: np.ndarray, last: np.ndarray, pattern: Pattern, places: np.ndarray
) -> None:
    """Write the pairs of nodes that share a cell, and their places."""
    size = np.int64(len(last))
    pairs, inverse = np.unique(size * nodes[:, :, None] + nodes[:, None, :], return_inverse=True)
    places[:] = inverse.reshape(places.shape)
    pattern.starts[:] = pairs.searchsorted(size * np.arange(size + 1))
    pattern.columns[: len(pairs)] = pairs % size


def add_to_places(places: np.ndarray, blocks: np.ndarray, values: np.ndarray) -> None:
    """Add each cell's block to the `values` of a sparse matrix."""
    cells, count, _ = places.shape
    width = values.shape[1]
    np.add.at(values, places, blocks.reshape(cells, count, width, count, width).swapaxes(2, 3))
