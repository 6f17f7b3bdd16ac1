"""What a mesh file holds, whatever its format, and its reduction to a valid simplicial mesh."""

import itertools
from typing import NamedTuple

import numpy as np

from .geometry import PLANE, simplex_volumes
from .splitting import CORNERS, split

_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}
_OTHER_SHAPES = {"quad": "quadrilateral", "hexahedron": "hexahedral", "wedge": "prism"}


class Group(NamedTuple):
    """A physical group: the dimension of its entities, and their tag."""

    dim: int
    tag: int


class Block(NamedTuple):
    """Elements of one of meshio's types, each a row of indices of points, and a tag for each."""

    kind: str
    nodes: np.ndarray
    tags: np.ndarray | None


class Contents(NamedTuple):
    """A file's points, elements and names. An element is listed once for each of its groups."""

    points: np.ndarray
    blocks: list[Block]
    names: list[tuple[str, Group]]


class Simplices(NamedTuple):
    """A valid mesh: the vertices, the cells, and the cells or facets of each group."""

    points: np.ndarray
    cells: np.ndarray
    groups: dict[Group, np.ndarray]


def simplices(contents: Contents, convert: bool = False) -> Simplices:
    """Drop repeated cells, unused points and a flat mesh's z, or raise what is wrong.

    With `convert`, curved cells are straightened and other shapes are split.
    """
    blocks = [block for block in contents.blocks if len(block.nodes)]
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.points) for b in blocks):
        raise ValueError("an element refers to a node that is not in the file")
    _check_kinds({block.kind for block in blocks}, convert)
    is_plane = all(dimension(block.kind) < 3 for block in blocks)
    blocks = [_as_simplices(block, contents.points, is_plane) for block in blocks]
    dim = max((_SIMPLICES[block.kind] for block in blocks), default=0)
    if dim < 2:
        raise ValueError(
            "it has no triangles or tetrahedra. Mesh the surface or volume, and if the model has "
            "physical groups, give it one too: Gmsh saves nothing else"
        )
    cells = np.vstack([block.nodes for block in blocks if _SIMPLICES[block.kind] == dim])
    cells = cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]
    used = np.unique(cells)
    number = np.full(len(contents.points), -1, dtype=np.int64)
    number[used] = np.arange(len(used))
    cells = number[cells]
    points = _coordinates(contents.points[used], dim)

    flat = np.flatnonzero(simplex_volumes(points[cells]) == 0)
    if len(flat):
        raise ValueError(
            f"it has {len(flat)} degenerate (flat) cells, one at "
            f"{points[cells[flat[0]]].mean(axis=0).tolist()}. Remove them or mesh again"
        )
    sides = np.sort(cells)[:, list(itertools.combinations(range(dim + 1), dim))]
    facets, count = np.unique(sides.reshape(-1, dim), axis=0, return_counts=True)
    if count.max() > 2:
        raise ValueError("more than two cells share a facet, so cells overlap. Mesh again")

    parts: dict[Group, list[np.ndarray]] = {}
    for kind, nodes, tags in blocks:
        if tags is not None and _SIMPLICES[kind] >= dim - 1:
            for tag in np.unique(tags):
                group = Group(_SIMPLICES[kind], int(tag))
                parts.setdefault(group, []).append(np.sort(number[nodes[tags == tag]]))
    groups = {group: np.unique(np.vstack(rows), axis=0) for group, rows in parts.items()}
    tagged = [rows for group, rows in groups.items() if group.dim < dim]
    if tagged and len(np.unique(np.vstack([facets, *tagged]), axis=0)) > len(facets):
        raise ValueError(
            "a tagged curve or surface is not made of facets of the cells. Embed it in the "
            "domain before meshing, and put all of the domain in physical groups"
        )
    return Simplices(points, cells, groups)


def dimension(kind: str) -> int:
    """Return the dimension of one of meshio's types of element."""
    return {**_SIMPLICES, "quad": 2}.get(_shape(kind), 3)


def _shape(kind: str) -> str:
    return kind.rstrip("0123456789")


def _check_kinds(kinds: set[str], convert: bool) -> None:
    for kind in sorted(kinds - _SIMPLICES.keys(), key=lambda kind: (-dimension(kind), kind)):
        shape = _shape(kind)
        if shape not in CORNERS:
            raise ValueError(f"it has {kind} cells. Mesh with triangles or tetrahedra")
        if not convert:
            name = (
                "curved (higher-order)" if shape in _SIMPLICES else _OTHER_SHAPES.get(shape, shape)
            )
            raise ValueError(
                f"it has {name} cells, {kind}. Mesh with straight triangles or tetrahedra, or pass "
                "simplices=True to read_mesh, which straightens and splits the cells"
            )


def _as_simplices(block: Block, points: np.ndarray, is_plane: bool) -> Block:
    parts = split(_shape(block.kind), block.nodes, points, is_plane)
    tags = None if block.tags is None else block.tags.repeat(parts.shape[1])
    return Block(list(_SIMPLICES)[parts.shape[2] - 1], parts.reshape(-1, parts.shape[2]), tags)


def _coordinates(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is NaN or infinite")
    if points.shape[1] > dim and np.ptp(points[:, dim]) > PLANE * np.abs(points).max():
        raise ValueError(
            "its triangles do not lie in a plane z = constant. If they bound a volume, mesh it "
            "in 3D and give it a physical group"
        )
    return np.array(points[:, :dim], dtype=np.float64)
