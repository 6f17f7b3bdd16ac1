"""The faces of a file's elements, and those of them that bound the mesh."""

from collections.abc import Iterator

import numpy as np

from ..contents import Block, dimension

# By their corners, in the order of Abaqus's S1, S2, ...
_FACES = {
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["012", "031", "132", "230"],
    "pyramid": ["0123", "041", "142", "243", "340"],
    "wedge": ["012", "354", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}
_KINDS = {2: "line", 3: "triangle", 4: "quad"}


def faces(block: Block) -> list[Block]:
    """Return the first face of each element, then the second, and so on, by their corners."""
    table = _FACES.get(block.kind.rstrip("0123456789"), [])
    return [Block(_KINDS[len(f)], block.nodes[:, list(map(int, f))], None) for f in table]


def boundary(blocks: list[Block]) -> list[Block]:
    """Return the faces that belong to only one of the elements of the highest dimension."""
    dim = max((dimension(block.kind) for block in blocks), default=0)
    cells = [block for block in blocks if dimension(block.kind) == dim]
    distinct = [block for block, _ in _counted(cells)]
    return [
        block._replace(nodes=block.nodes[counts == 1])
        for block, counts in _counted([face for block in distinct for face in faces(block)])
    ]


def within(blocks: list[Block], nodes: np.ndarray) -> list[Block]:
    """Return the elements that have only these nodes."""
    return [b._replace(nodes=b.nodes[np.isin(b.nodes, nodes).all(axis=1)]) for b in blocks]


def _counted(blocks: list[Block]) -> Iterator[tuple[Block, np.ndarray]]:
    """Yield the distinct elements of each kind, and how often each is listed."""
    for kind in sorted({block.kind for block in blocks}):
        nodes = np.vstack([block.nodes for block in blocks if block.kind == kind])
        _, first, counts = np.unique(np.sort(nodes), axis=0, return_index=True, return_counts=True)
        yield Block(kind, nodes[first], None), counts
