"""XDMF as DOLFINx writes it, with a grid for each set of tags, and as meshio does, in one grid.

h5py reads the arrays, and meshio knows the cell types. Its own reader refuses a second grid, and
misreads a point among other elements.
"""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import scipy  # It imports a part at its first use.
from meshio._common import num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

from ..contents import Block, Contents, Group, dimension
from . import hdf5
from .attributes import can_be_tags, check_chosen, guess
from .text import decoded, reals

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_NAME = re.compile(r'<map key="([^"]*)" dim="(\d)">(\d+)<')  # So meshio keeps Gmsh's names.
_SAME_POINT = 1e-7  # Against the largest coordinate. One grid may be in single precision.


class _Grid(NamedTuple):
    """A grid's own points if any, its runs of elements, and the attributes that may be tags."""

    points: np.ndarray | None
    runs: list[tuple[str, np.ndarray]]
    attributes: dict[str, np.ndarray]

    @property
    def dim(self) -> int:
        return max((dimension(kind) for kind, _ in self.runs), default=0)


def read(paths: list[Path], chosen: list[str]) -> Contents:
    """Read XDMF files of one mesh, or raise a ValueError that says what is wrong with them."""
    grids = []
    names = []
    for path in paths:
        text = decoded(path.read_bytes())
        try:
            root = ElementTree.fromstring(text.string.lstrip())
        except ElementTree.ParseError as error:
            raise ValueError(f"its XML is damaged or truncated ({error})") from error
        try:
            grids += [_grid(element, path.resolve().parent) for element in _grid_elements(root)]
        except Exception as error:
            raise ValueError(
                f"its data are missing, damaged or truncated ({error}). An .h5 file that came "
                "with it must stay beside it"
            ) from error
        notes = "".join("".join(note.itertext()) for note in root.iter("Information"))
        names += [(text.name(n), Group(int(d), int(tag))) for n, d, tag in _NAME.findall(notes)]
    grids.sort(key=lambda grid: -grid.dim)
    points = next((grid.points for grid in grids if grid.points is not None), None)
    if points is None:
        raise ValueError("it holds no mesh")
    check_chosen(chosen, {name for grid in grids for name in grid.attributes})
    return Contents(points, list(_blocks(grids, points, chosen)), names)


def _grid_elements(parent: Element) -> Iterator[Element]:
    """Yield the grids with cells, however nested. Of a time series the first step counts."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield from [child] if child.find("Topology") is not None else _grid_elements(child)


def _grid(element: Element, folder: Path) -> _Grid:
    points = None
    for geometry in element.findall("Geometry"):
        columns = [_array(item, folder) for item in geometry.findall("DataItem")]
        points = np.column_stack(columns) if len(columns) > 1 else columns[0]
        if points.ndim != 2 or points.shape[1] not in (2, 3):
            points = points.reshape(
                -1, len(geometry.get("GeometryType") or geometry.get("Type", "XYZ"))
            )
    (topology,) = element.findall("Topology")
    name = (topology.get("TopologyType") or topology.get("Type", "")).lower()
    nodes = _array(topology.findall("DataItem")[0], folder).astype(np.int64)
    if name == "mixed":
        runs = _mixed_runs(nodes.ravel().tolist())
    else:
        kind = _KINDS.get(name) or _KINDS.get(name.partition("_")[0], name) + name.partition("_")[2]
        runs = [(kind, nodes.reshape(-1, num_nodes_per_cell.get(kind, nodes.shape[-1])))]
    attributes = {}
    for attribute in element.findall("Attribute"):
        if (
            attribute.get("Center") == "Cell"
            and attribute.get("AttributeType", "Scalar") == "Scalar"
        ):
            values = _array(attribute.findall("DataItem")[0], folder).ravel()
            if len(values) == sum(len(run) for _, run in runs) and can_be_tags(values):
                attributes[attribute.get("Name", "")] = values
    return _Grid(points, runs, attributes)


def _mixed_runs(data: list[int]) -> list[tuple[str, np.ndarray]]:
    """Split a list of types and nodes. Points and lines also state their number of nodes."""
    elements = []
    at = 0
    while at < len(data):
        kind = xdmf_idx_to_meshio_type[data[at]]
        count = num_nodes_per_cell[kind]
        at = at + 1
        if kind in ("vertex", "line"):
            if data[at] != count:
                raise ValueError(f"a {kind} has {data[at]} nodes")
            at += 1
        elements.append((kind, data[at : at + count]))
        at += count
    runs = itertools.groupby(elements, key=lambda element: element[0])
    return [(kind, np.array([nodes for _, nodes in run])) for kind, run in runs]


def _blocks(grids: list[_Grid], points: np.ndarray, chosen: list[str]) -> Iterator[Block]:
    """Yield the elements of all grids, numbered as `points`, with tags that no two grids share."""
    settled = {grid.dim for grid in grids if grid.attributes.keys() & set(chosen)}
    groups: dict[Group, tuple[str, set[tuple[int, ...]]]] = {}
    for grid in grids:
        is_settled = grid.dim in settled
        name = (
            next((n for n in chosen if n in grid.attributes), None)
            if is_settled
            else guess(grid.attributes)
        )
        ends = np.cumsum([len(nodes) for _, nodes in grid.runs])
        blocks = []
        for (kind, nodes), end in zip(grid.runs, ends, strict=True):
            tags = (
                None if name is None else grid.attributes[name][end - len(nodes) : end].astype(int)
            )
            blocks.append(Block(kind, _renumbered(nodes, grid.points, points), tags))
        if name is not None and sum(g.dim == grid.dim and bool(g.attributes) for g in grids) > 1:
            _claim(groups, name, blocks)
        yield from blocks


def _claim(
    groups: dict[Group, tuple[str, set[tuple[int, ...]]]], name: str, blocks: list[Block]
) -> None:
    for kind, nodes, tags in blocks:
        for tag in np.unique(np.asarray(tags)):
            members = set(map(tuple, np.sort(nodes[tags == tag]).tolist()))
            owner, known = groups.setdefault(Group(dimension(kind), int(tag)), (name, members))
            if owner != name and members != known:
                raise ValueError(
                    f"its tags {owner!r} and {name!r} both use the value {tag}. Choose one, as "
                    f"with attribute={owner!r}"
                )


def _renumbered(nodes: np.ndarray, own: np.ndarray | None, points: np.ndarray) -> np.ndarray:
    """Find a grid's own points among those of the mesh."""
    if own is None or own is points:
        return nodes
    dim = min(own.shape[1], points.shape[1])
    if np.array_equal(own[:, :dim], points[:, :dim]):
        return nodes
    distances, numbers = scipy.spatial.KDTree(points[:, :dim]).query(own[:, :dim][nodes])
    if distances.max(initial=0) > _SAME_POINT * np.abs(points).max():
        raise ValueError("it holds several meshes, with different points. Save exactly one")
    return np.asarray(numbers)


def _array(item: Element, folder: Path) -> np.ndarray:
    text = (item.text or "").strip()
    if item.get("Format") == "HDF":
        name, dataset = text.rsplit(":", 1)
        return hdf5.dataset(folder / name, dataset)
    if item.get("Format", "XML") != "XML" or "Reference" in item.attrib:
        raise ValueError("an array is neither in HDF5 nor in the XML")
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    kind = item.get("DataType") or item.get("NumberType") or ("Float" if "." in text else "Int")
    values = reals(text)
    if len(values) != math.prod(shape):
        raise ValueError(f"an array has {len(values)} values, and not {math.prod(shape)}")
    values = values.reshape(shape)
    return values if kind == "Float" or np.any(values % 1) else values.astype(np.int64)
