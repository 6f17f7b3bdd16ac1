"""The faces of a file's elements, and those of them that bound the mesh."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..contents import Block, dimension
from ..incidence import row_keys
from ..splitting import CORNERS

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


def cells_of(blocks: list[Block]) -> list[Block]:
    """Return the elements of the highest dimension."""
    dim = max((dimension(block.kind) for block in blocks if len(block.nodes)), default=0)
    return [block for block in blocks if len(block.nodes) and dimension(block.kind) == dim]


def corners(block: Block) -> np.ndarray:
    """Return the nodes of each element without those that curve it."""
    return block.nodes[:, : CORNERS[block.kind.rstrip("0123456789")]]


def faces(block: Block) -> list[Block]:
    """Return the first face of each element, then the second, and so on, by their corners."""
    table = _FACES.get(block.kind.rstrip("0123456789"), [])
    return [Block(_KINDS[len(f)], block.nodes[:, list(map(int, f))], None) for f in table]


def boundary(blocks: list[Block]) -> list[Block]:
    """Return the faces that belong to only one of the elements of the highest dimension."""
    distinct = [block for block, _ in _counted(cells_of(blocks))]
    return [
        block._replace(nodes=block.nodes[counts == 1])
        for block, counts in _counted([face for block in distinct for face in faces(block)])
    ]


def within(blocks: list[Block], nodes: np.ndarray) -> list[Block]:
    """Return the elements that have only these nodes."""
    return [b._replace(nodes=b.nodes[np.isin(b.nodes, nodes).all(axis=1)]) for b in blocks]


def incidence(blocks: list[Block], node_count: int) -> csr_array:
    """Return a row for each element, with a 1 at each of its corners."""
    tables = [corners(block) for block in blocks]
    columns = np.concatenate([np.zeros(0, dtype=int), *(table.ravel() for table in tables)])
    ends = np.cumsum(np.concatenate([[0], *(np.full(len(t), t.shape[1]) for t in tables)]))
    marks = np.ones(len(columns), dtype=bool)
    matrix = csr_array((marks, columns, ends), shape=(len(ends) - 1, node_count))
    matrix.sum_duplicates()  # A collapsed element repeats a corner.
    return matrix.astype(np.int8)


def renumbered(blocks: list[Block], numbers: np.ndarray) -> list[Block]:
    """Return the elements with a new number for each node."""
    return [block._replace(nodes=numbers[block.nodes]) for block in blocks]


def selected(blocks: list[Block], marks: np.ndarray) -> list[Block]:
    """Return the marked elements, of which the blocks hold one after the other."""
    shares = np.split(marks, np.cumsum([len(block.nodes) for block in blocks]))
    return [
        Block(kind, nodes[share], None if tags is None else tags[share])
        for (kind, nodes, tags), share in zip(blocks, shares, strict=False)
    ]


def _counted(blocks: list[Block]) -> Iterator[tuple[Block, np.ndarray]]:
    """Yield the distinct elements of each kind, and how often each is listed."""
    for kind in sorted({block.kind for block in blocks}):
        nodes = np.vstack([block.nodes for block in blocks if block.kind == kind])
        _, first, counts = np.unique(row_keys(nodes), return_index=True, return_counts=True)
        yield Block(kind, nodes[first], None), counts
