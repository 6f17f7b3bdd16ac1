"""From named sets of elements and of nodes, as Abaqus and MED have them, to groups with tags."""

import numpy as np

from ..contents import Block, Contents, Group, dimension
from .faces import boundary, within


def grouped(
    points: np.ndarray,
    elements: list[Block],
    element_sets: dict[str, list[Block]],
    node_sets: dict[str, np.ndarray],
) -> Contents:
    """Return the elements, and a group for each set and dimension.

    A set of nodes stands for the boundary facets among them, unless its name has facets already.
    The tags count the names of each dimension in sorted order, whatever their order in the file.
    """
    dim = max((dimension(block.kind) for block in elements), default=0)
    members: dict[tuple[int, str], list[Block]] = {}

    def add(name: str, blocks: list[Block]) -> None:
        for block in blocks:
            if len(block.nodes):
                members.setdefault((dimension(block.kind), name), []).append(block)

    for name, blocks in element_sets.items():
        add(name, blocks)
    if needed := [name for name in node_sets if (dim - 1, name) not in members]:
        facets = boundary(elements)
        for name in needed:
            add(name, within(facets, node_sets[name]))

    names = []
    tagged = []
    for d in dim, dim - 1:
        for tag, name in enumerate(sorted(name for own, name in members if own == d), start=1):
            names.append((name, Group(d, tag)))
            tagged += [b._replace(tags=np.full(len(b.nodes), tag)) for b in members[d, name]]
    return Contents(points, elements + tagged, names)
