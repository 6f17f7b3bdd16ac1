"""VTK's unstructured grids, whichever kind of file they come from.

meshio's readers skip cells that they do not know, keep only the last piece of a file, and refuse
the files of DOLFINx.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio._vtk_common import vtk_to_meshio_type

from ..contents import Block, Contents, dimension
from .attributes import can_be_tags, check_chosen, guess
from .lattice import measured_order
from .seams import shared_numbers

POLY_VERTEX = 2
POLY_LINE = 4
STRIP = 6
POLYGON = 7
# The types whose number of nodes varies: the shape, and the number of its corners.
_LAGRANGE = {
    **{68: ("line", 2), 69: ("triangle", 3), 70: ("quad", 4)},
    **{71: ("tetra", 4), 72: ("hexahedron", 8), 73: ("wedge", 6)},
}
_POLYGONS = {3: "triangle", 4: "quad"}
_BOXES = {8: ("quad", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_GMSH_GROUPS = "CellEntityIds"
_GHOSTS = "vtkGhostType"  # Its lowest bit marks a copy of a cell that another piece owns.


class Piece(NamedTuple):
    """Points, the nodes of all cells in a row, and by cell its number of nodes, type and data.

    `vertices` are the numbers that the points have in the mesh, if the file says so.
    """

    points: np.ndarray
    nodes: np.ndarray
    sizes: np.ndarray
    types: np.ndarray
    data: dict[str, np.ndarray]
    vertices: np.ndarray | None = None


def contents(pieces: list[Piece], chosen: list[str]) -> Contents:
    """Return the pieces as one mesh, or raise a ValueError that says what is wrong with them."""
    whole = _concatenated(pieces)
    runs = list(_runs(whole))
    dim = max((dimension(block.kind) for block, _ in runs), default=0)
    cell_tags, facet_tags = _tags(whole, chosen)
    numbers = shared_numbers(whole.points, [block for block, _ in runs], whole.vertices)
    is_ghost = whole.data.get(_GHOSTS, np.zeros(len(whole.types))) % 2 == 1
    blocks = []
    for (kind, own, _), cells in runs:
        nodes = numbers[own]
        _check_ghosts(nodes, is_ghost[cells])
        tags = cell_tags if dimension(kind) == dim else facet_tags
        values = np.full(len(cells), np.nan) if tags is None else tags[cells]
        has_tag = ~np.isnan(values) & ~is_ghost[cells]
        blocks += [
            Block(kind, nodes[has_tag], values[has_tag].astype(int)),
            Block(kind, nodes[~has_tag & ~is_ghost[cells]], None),
        ]
    if whole.vertices is None and (joined := np.count_nonzero(numbers != np.arange(len(numbers)))):
        warnings.warn(
            f"The file's cells or pieces do not share their points, so {joined} points are joined "
            "to others at the same place. That also closes any slit between them.",
            stacklevel=2,
        )
    blocks = [block for block in blocks if len(block.nodes)]
    return Contents(whole.points, blocks, [], was_solved=whole.vertices is not None)


def _concatenated(pieces: list[Piece]) -> Piece:
    pieces = [piece for piece in pieces if len(piece.types)]
    if not pieces:
        raise ValueError("it has no cells")
    for points, nodes, sizes, types, *_ in pieces:
        if len(sizes) != len(types) or sizes.sum() != len(nodes) or sizes.min() < 0:
            raise ValueError("its lists of cells, nodes and types do not match, so it is damaged")
        if np.any((nodes < 0) | (nodes >= len(points))):
            raise ValueError("an element refers to a node that is not in the file")
    starts = np.cumsum([0] + [len(piece.points) for piece in pieces])
    names = [name for name in pieces[0].data if all(name in piece.data for piece in pieces)]
    vertices = [piece.vertices for piece in pieces if piece.vertices is not None]
    return Piece(
        np.vstack([piece.points for piece in pieces], dtype=np.float64),
        np.concatenate([p.nodes.astype(np.int64) + starts[i] for i, p in enumerate(pieces)]),
        np.concatenate([piece.sizes for piece in pieces]).astype(np.int64),
        np.concatenate([piece.types for piece in pieces]).astype(np.int64),
        {name: np.concatenate([piece.data[name] for piece in pieces]) for name in names},
        np.concatenate(vertices) if len(vertices) == len(pieces) else None,
    )


def _runs(piece: Piece) -> Iterator[tuple[Block, np.ndarray]]:
    """Yield the elements of each type and size, and the index of each in the cell data."""
    starts = np.cumsum(piece.sizes) - piece.sizes
    for code in np.unique(piece.types[piece.sizes > 0]).tolist():
        for size in np.unique(piece.sizes[piece.types == code]).tolist():
            cells = np.flatnonzero((piece.types == code) & (piece.sizes == size))
            kind, columns = _elements(code, size)
            nodes = piece.nodes[starts[cells, None, None] + columns].reshape(-1, columns.shape[1])
            if kind.startswith("tetra") and size > num_nodes_per_cell["tetra10"]:
                # Gmsh writes these under VTK's type, but in its own order.
                nodes = nodes[:, measured_order(piece.points, nodes, 3) or slice(None)]
            yield Block(kind, nodes, None), cells.repeat(len(columns))


def _elements(code: int, size: int) -> tuple[str, np.ndarray]:
    """Return the kind of the elements that make up a cell, and a row of its nodes for each."""
    columns = np.arange(size)
    kind = vtk_to_meshio_type.get(code, f"type {code}")
    if code in (POLY_VERTEX, POLY_LINE, STRIP):
        kind = {POLY_VERTEX: "vertex", POLY_LINE: "line", STRIP: "triangle"}[code]
        return kind, np.lib.stride_tricks.sliding_window_view(columns, num_nodes_per_cell[kind])
    if code in _LAGRANGE and size >= _LAGRANGE[code][1]:
        shape, corners = _LAGRANGE[code]
        return shape if size == corners else f"{shape}{size}", columns[None]
    if code in _BOXES:
        kind = _BOXES[code][0]
        columns = np.array(_BOXES[code][1])
    elif code == POLYGON:
        kind = _POLYGONS.get(size, kind)
    expected = num_nodes_per_cell.get(kind) or kind.lstrip("abcdefghijklmnopqrstuvwxyz")
    if not str(expected).isdigit():
        raise ValueError(f"it has {kind} cells. Mesh with triangles or tetrahedra")
    if size != int(expected):
        raise ValueError(f"a {kind} has {size} nodes")
    return kind, columns[None]


def _tags(piece: Piece, chosen: list[str]) -> list[np.ndarray | None]:
    """Return the tags for cells and those for facets, with NaN where there is none."""
    attributes = {name: values for name, values in piece.data.items() if can_be_tags(values)}
    check_chosen(chosen, attributes)
    # VTK's own arrays tell where a cell came from, and which process had it.
    own = {name: values for name, values in attributes.items() if not name.startswith("vtk")}
    names: list[str | None] = [*chosen] or [guess(own)]
    if _GMSH_GROUPS in names:
        attributes[_GMSH_GROUPS] = _gmsh_tags(attributes[_GMSH_GROUPS], piece.sizes)
    return [None if name is None else attributes[name] for name in (names[0], names[-1])]


def _gmsh_tags(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Gmsh negates the tag of an entity that a group holds in reverse, and gives -1 for none."""
    saves_all = np.any(sizes[values == -1] == 1)  # Only then are there points in no group.
    if not saves_all and np.isin(sizes[values == -1], sizes[values == 1]).any():
        warnings.warn(
            f"The {_GMSH_GROUPS} -1 is read as no group. Gmsh also writes it for what group 1 "
            "holds in reverse: list that without a minus sign, or save the mesh as .msh.",
            stacklevel=2,
        )
    return np.where(values == -1, np.nan, np.abs(values))


def _check_ghosts(nodes: np.ndarray, is_ghost: np.ndarray) -> None:
    if is_ghost.any():
        _, copies = np.unique(np.sort(nodes), axis=0, return_inverse=True)
        if not np.isin(copies[is_ghost], copies[~is_ghost]).all():
            raise ValueError(
                "it has ghost cells, so it is one piece of a partitioned mesh. Read the .pvtu "
                "file that lists all pieces"
            )
