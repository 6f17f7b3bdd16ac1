"""What a mesh file holds, whatever its format, and its reduction to a valid simplicial mesh."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from .geometry import PLANE, simplex_volumes
from .incidence import distinct, row_keys
from .splitting import CORNERS, Splitter

VERTEX_NUMBERS = "mesh_vertex"  # The point data by which `write_vtk` tells a slit from a facet.
_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}
_DEGREES = {"triangle": 1, "triangle6": 2, "triangle10": 3, "tetra": 1, "tetra10": 2, "tetra20": 3}
_OTHER_SHAPES = {"quad": "quadrilateral", "hexahedron": "hexahedral", "wedge": "prism"}


class Group(NamedTuple):
    """A physical group: the dimension of its entities, and their tag."""

    dim: int
    tag: int


class Block(NamedTuple):
    """Elements of one of meshio's types, each a row of points in VTK's order, and their tags."""

    kind: str
    nodes: np.ndarray
    tags: np.ndarray | None


class Contents(NamedTuple):
    """A file's points, elements and names. An element is listed once for each of its groups.

    `links` holds, for each periodic side, the pairs of its points and those that they copy.
    `advice` says how the program that writes this format comes to leave cells out.
    `was_solved` tells that `write_vtk` wrote the file, so that its mesh has passed all checks.
    """

    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[str, Group]]
    links: Sequence[np.ndarray] = ()
    advice: str = ""
    was_solved: bool = False

    def lacking(self, message: str) -> ValueError:
        """Return the error for a file in which cells seem to be missing."""
        return ValueError(f"{message}. {self.advice}" if self.advice else message)


class Simplices(NamedTuple):
    """A valid mesh.

    Attributes:
        points: The vertices.
        cells: Those of each cell.
        groups: The cells or facets of each group.
        numbers: The index of each vertex among the file's points.
        degree: That of the cells.
        nodes: If they are curved, their coordinates by cell and node, in DOLFINx's order.
    """

    points: np.ndarray
    cells: np.ndarray
    groups: dict[Group, np.ndarray]
    numbers: np.ndarray
    degree: int
    nodes: np.ndarray


def simplices(contents: Contents, convert: bool = False) -> Simplices:
    """Drop repeated cells, unused points and a flat mesh's z, or raise what is wrong.

    With `convert`, curved cells are straightened and other shapes are split.
    """
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.points) for b in blocks):
        raise ValueError("an element refers to a node that is not in the file")
    _check_kinds({block.kind for block in blocks}, convert)
    given = blocks
    splitter = Splitter(contents.points, [(_shape(block.kind), block.nodes) for block in blocks])
    blocks = [_as_simplices(block, splitter) for block in blocks]
    contents = contents._replace(points=splitter.points())
    dim = max((_SIMPLICES[block.kind] for block in blocks), default=0)
    if dim < 2:
        only = "only lines, as a 1D mesh or a frame of beams has" if dim else "nor other cells"
        raise contents.lacking(
            f"it has no triangles or tetrahedra, {only}. Mesh an area or a volume"
        )
    cells = np.vstack([block.nodes for block in blocks if _SIMPLICES[block.kind] == dim])
    kept = np.sort(distinct(cells))
    cells = cells[kept]
    used = np.unique(cells)
    number = np.full(len(contents.points), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    cells = number[cells]
    points = _coordinates(contents, used, dim)

    flat = np.flatnonzero(simplex_volumes(points[cells]) == 0)
    if len(flat):
        raise ValueError(
            f"it has {len(flat)} degenerate (flat) cells, one at "
            f"{points[cells[flat[0]]].mean(axis=0).tolist()}. Remove them or mesh again"
        )
    sides = cells[:, list(itertools.combinations(range(dim + 1), dim))].reshape(-1, dim)
    _, first, count = np.unique(row_keys(sides), return_index=True, return_counts=True)
    facets = sides[first]
    if count.max() > 2:
        raise ValueError("more than two cells share a facet, so cells overlap. Mesh again")

    parts: dict[Group, list[np.ndarray]] = {}
    for kind, nodes, tags in blocks:
        if tags is not None and _SIMPLICES[kind] >= dim - 1:
            for tag in np.unique(tags):
                group = Group(_SIMPLICES[kind], int(tag))
                parts.setdefault(group, []).append(np.sort(number[nodes[tags == tag]]))
    listed = {group: np.vstack(rows) for group, rows in parts.items()}
    groups = {group: rows[distinct(rows)] for group, rows in listed.items()}
    tagged = [rows for group, rows in groups.items() if group.dim < dim]
    if tagged and len(distinct(np.vstack([facets, *tagged]))) > len(facets):
        raise contents.lacking(
            "a tagged curve or surface is not made of facets of the cells, so it lies beside or "
            "across them. Embed it in the domain before meshing"
        )
    degree = 1 if convert else _degree(given, dim)
    curved = _nodes(given, kept, contents, dim) if degree > 1 else np.zeros((0, 0, dim))
    return Simplices(points, cells, groups, used, degree, curved)


def _degree(blocks: list[Block], dim: int) -> int:
    degrees = {_DEGREES[block.kind] for block in blocks if dimension(block.kind) == dim}
    if len(degrees) > 1:
        raise ValueError(
            f"it has cells of the orders {sorted(degrees)}. Mesh with one order, or pass "
            "simplices=True to read_mesh, which straightens the cells"
        )
    return degrees.pop()


def _nodes(blocks: list[Block], kept: np.ndarray, contents: Contents, dim: int) -> np.ndarray:
    """Return the coordinates of the nodes of the `kept` cells."""
    rows = np.vstack([block.nodes for block in blocks if dimension(block.kind) == dim])[kept]
    cell = CellType.triangle if dim == 2 else CellType.tetrahedron
    rows = rows[:, cell_perm_vtk(cell, rows.shape[1])]
    return _coordinates(contents, rows.ravel(), dim).reshape(*rows.shape, dim)


def dimension(kind: str) -> int:
    """Return the dimension of one of meshio's types of element."""
    return {**_SIMPLICES, "quad": 2}.get(_shape(kind), 3)


def _shape(kind: str) -> str:
    return kind.rstrip("0123456789")


def _check_kinds(kinds: set[str], convert: bool) -> None:
    top = max([2, *map(dimension, kinds)])
    for kind in sorted(kinds - _SIMPLICES.keys(), key=lambda kind: (-dimension(kind), kind)):
        shape = _shape(kind)
        if shape not in CORNERS:
            raise ValueError(f"it has {kind} cells. Mesh with triangles or tetrahedra")
        is_taken = kind in _DEGREES or (shape in _SIMPLICES and dimension(kind) < top)
        if not (convert or is_taken):
            name = "curved" if shape in _SIMPLICES else _OTHER_SHAPES.get(shape, shape)
            raise ValueError(
                f"it has {name} cells, {kind}. Mesh with triangles or tetrahedra of order 1, 2 or "
                "3, or pass simplices=True to read_mesh, which straightens and splits the cells"
            )


def _as_simplices(block: Block, splitter: Splitter) -> Block:
    parts, elements = splitter.split(_shape(block.kind), block.nodes)
    tags = None if block.tags is None else block.tags[elements]
    return Block(list(_SIMPLICES)[parts.shape[1] - 1], parts, tags)


def _coordinates(contents: Contents, nodes: np.ndarray, dim: int) -> np.ndarray:
    points = contents.points[nodes]
    if points.shape[1] < dim:
        raise ValueError(f"its cells need {dim} coordinates, and its nodes have {points.shape[1]}")
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is NaN or infinite")
    if points.shape[1] > dim and np.ptp(points[:, dim]) > PLANE * np.abs(points).max():
        raise contents.lacking(
            "its cells do not lie in a plane z = constant, so they are a shell or a surface in "
            "3D. If they bound a volume, mesh that"
        )
    return np.array(points[:, :dim], dtype=np.float64)
