"""Shells, beams and other elements of a lower dimension that are no part of the cells."""

import warnings

import numpy as np

from ..contents import Block, dimension
from .faces import cells_of, faces, incidence, selected, within


def without_strays(blocks: list[Block], node_count: int) -> list[Block]:
    """Return the cells with their facets and edges, and warn of what is left out."""
    is_stray = find_strays(blocks, node_count)
    warn_of_strays([(block.kind, len(block.nodes)) for block in selected(blocks, is_stray)])
    return selected(blocks, ~is_stray)


def find_strays(blocks: list[Block], node_count: int) -> np.ndarray:
    """Mark the elements, of one block after the other, that are no facets or edges of a cell."""
    if any(np.any((block.nodes < 0) | (block.nodes >= node_count)) for block in blocks):
        raise ValueError("an element refers to a node that is not in the file")
    cells = cells_of(blocks)
    dim = dimension(cells[0].kind) if cells else 0
    dims = np.repeat([dimension(b.kind) for b in blocks], [len(b.nodes) for b in blocks])
    is_stray = np.zeros(len(dims), dtype=bool)
    for lower in range(1, dim):
        if elements := [block for block in blocks if dimension(block.kind) == lower]:
            is_stray[dims == lower] = ~_lie_on(cells, elements, node_count)
    return is_stray


def warn_of_strays(counts: list[tuple[str, int]]) -> None:
    """Warn once of the elements that are left out, given the number of each type."""
    if listed := ", ".join(f"{count} of the type {name}" for name, count in counts if count):
        warnings.warn(
            "Shells, beams and other elements that are no facets or edges of the cells are left "
            f"out of the mesh: {listed}.",
            stacklevel=2,
        )


def _lie_on(cells: list[Block], elements: list[Block], node_count: int) -> np.ndarray:
    """Mark the elements, all of one dimension, that have the corners of a facet or of an edge."""
    own = incidence(elements, node_count)
    is_corner = own.sum(axis=0) > 0
    sides = [b._replace(nodes=b.nodes[is_corner[b.nodes].any(axis=1)]) for b in cells]
    while dimension(sides[0].kind) > dimension(elements[0].kind):
        sides = [face for block in sides for face in faces(block)]
    others = incidence(within(sides, np.flatnonzero(is_corner)), node_count)
    shared = (own @ others.T).tocoo()
    is_same = (shared.data == own.sum(axis=1)[shared.row]) & (
        shared.data == others.sum(axis=1)[shared.col]
    )
    return np.isin(np.arange(own.shape[0]), shared.row[is_same])
