"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio's reader keeps only the first group of an entity, trusts every count, and fails on partly
tagged models, parametric nodes and some node numberings.
Gmsh's own library needs OpenGL, and runs scripts.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy  # It imports a part at its first use.
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType
from meshio._common import num_nodes_per_cell
from meshio.gmsh import gmsh_to_meshio_type

from ..contents import Block, Contents, Group, dimension
from .node_numbers import indexer
from .streams import BinaryNumbers, Numbers, TextNumbers, check_count
from .text import Text, decoded, integers, reals, whole

_HEADER = re.compile(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+(\d+)")
_SECTION = re.compile(
    rb"\n[ \t]*\$(PhysicalNames|Entities|Nodes|ParametricNodes|Elements|Periodic)[ \t\r]*\n"
)
_NAME = re.compile(r'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)
_ADVICE = "If the model has physical groups, put all of the domain in one: Gmsh saves nothing else"

type _Nodes = tuple[np.ndarray, np.ndarray]  # Their numbers and their coordinates.


class _Link(NamedTuple):
    """An `entity` that copies another, with the `affine` map or the `pairs` of nodes, or both."""

    entity: tuple[int, int]
    affine: np.ndarray
    pairs: np.ndarray


def read(path: Path, with_links: bool = False) -> Contents:
    """Read a Gmsh file, or raise a ValueError that says what is wrong with it."""
    file = _File(path.read_bytes())
    is_new = file.version == "4.1"
    try:
        nodes = list(_nodes_41(file) if is_new else _nodes_22(file))
        numbers, points = map(np.concatenate, zip(*nodes, strict=True))
        blocks = list(_elements_41(file) if is_new else _elements_22(file))
        links = list(_links_41(file) if is_new else _links_22(file)) if with_links else []
    except (ValueError, IndexError) as error:
        raise ValueError(f"its nodes or elements are damaged or truncated ({error})") from error

    indices = indexer(numbers, points)
    # The section starts with the number of its links, which is 0 if all its digits or bytes are.
    if not with_links and any(body.strip(b"0\0 \t\r\n") for body in file.bodies("Periodic")):
        warnings.warn(
            f"The $Periodic section of {path} is ignored: the sides that it matches stay "
            "boundaries. To join them, pass periodic=True.",
            stacklevel=2,
        )
    return Contents(
        points=points,
        blocks=[block._replace(nodes=indices(_in_vtk_order(block))) for block in blocks],
        names=file.names(),
        links=[_pairs(link, file, points, indices) for link in links],
        advice=_ADVICE,
    )


class _File:
    """A file's sections. A name may come several times.

    Attributes:
        version: That of the format.
        is_text: Whether it is not binary.
        size: The type of counts and of the numbers of nodes in version 4.1.
        on_entities: The numbers of the nodes read so far, by the dimension and tag of their entity.
    """

    def __init__(self, data: bytes) -> None:
        header = _HEADER.search(data)
        self.is_text = header is None or header[2] == b"0"
        self._encoding = None
        if self.is_text:
            string, self._encoding = decoded(data)
            data = string.encode()
            header = _HEADER.search(data)
        if header is None:
            raise ValueError(
                "it has no $MeshFormat header, so it is empty, truncated or no Gmsh mesh"
            )
        self.version = decoded(header[1]).string
        if self.version != "4.1" and not self.version.startswith("2"):
            raise ValueError(f"it has Gmsh's format {self.version}. Save it as 4.1 or 2.2")
        if b"\n$PartitionedEntities" in data:
            raise ValueError("it is partitioned. Save it without partitions")
        self.size = "i4" if header[3] == b"4" else "i8"
        self.on_entities: dict[tuple[int, int], list[np.ndarray]] = {}
        self._bodies = _sections(data)

    def bodies(self, name: str) -> list[bytes]:
        """Return the sections of a name."""
        return self._bodies.get(name, [])

    def numbers(self, name: str, parse: Callable[[str], np.ndarray] = reals) -> Iterator[Numbers]:
        """Yield the numbers of each section of a name, which must all be taken."""
        for body in self.bodies(name):
            numbers = (
                TextNumbers(parse(decoded(body).string)) if self.is_text else BinaryNumbers(body)
            )
            yield numbers
            if not numbers.is_spent():
                raise ValueError(f"${name} holds more than it announces")

    def names(self) -> list[tuple[str, Group]]:
        """Return the names of the physical groups."""
        text = decoded(b"".join(self.bodies("PhysicalNames")))
        text = Text(text.string, self._encoding or text.encoding)
        found = _NAME.findall(text.string)
        return [(text.name(name), Group(int(dim), int(tag))) for dim, tag, name in found]


def _sections(data: bytes) -> dict[str, list[bytes]]:
    bodies: dict[str, list[bytes]] = {}
    end = 0
    name = ""
    while end >= 0 and (start := _SECTION.search(data, end)):
        name = decoded(start[1]).string
        end = data.find(b"$End" + start[1], start.end())
        bodies.setdefault(name, []).append(data[start.end() : end])
    if end >= 0 and "Elements" in bodies and bodies.keys() & {"Nodes", "ParametricNodes"}:
        return bodies
    name = name if end < 0 else "Elements" if "Nodes" in bodies else "Nodes"
    raise ValueError(f"it is truncated, as $End{name} is missing. Save or copy it again")


def _in_vtk_order(block: Block) -> np.ndarray:
    """Return a block's nodes. Of the cells that are kept curved, only tetrahedra differ."""
    if block.kind not in ("tetra10", "tetra20"):
        return block.nodes
    shape = CellType.tetrahedron, block.nodes.shape[1]
    return np.asarray(block.nodes[:, cell_perm_gmsh(*shape)][:, np.argsort(cell_perm_vtk(*shape))])


def _kind(code: int) -> str:
    if code not in gmsh_to_meshio_type:
        raise ValueError(f"an element has the unknown type {code}")
    return str(gmsh_to_meshio_type[code])


def _count(numbers: Numbers, dtype: str) -> int:
    return int(numbers.take(dtype, 1)[0])


def _groups_41(file: _File) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and its own tag."""
    groups = {}
    for numbers in file.numbers("Entities"):
        for dim, count in enumerate(numbers.take(file.size, 4).tolist()):
            for _ in range(count):
                entity = _count(numbers, "i4")
                numbers.take("f8", 6 if dim else 3)  # Its bounding box.
                groups[dim, entity] = numbers.take("i4", _count(numbers, file.size)).tolist()
                if dim:
                    numbers.take("i4", _count(numbers, file.size))  # Its boundary.
    return groups


def _nodes_41(file: _File) -> Iterator[_Nodes]:
    for numbers in file.numbers("Nodes"):
        for _ in range(numbers.take(file.size, 4)[0]):
            dim, entity, is_parametric = numbers.take("i4", 3).tolist()
            count = _count(numbers, file.size)
            own = numbers.take(file.size, count)
            file.on_entities.setdefault((dim, entity), []).append(own)
            width = 3 + (dim if is_parametric else 0)
            yield own, numbers.take("f8", count * width).reshape(count, width)[:, :3]


def _elements_41(file: _File) -> Iterator[Block]:
    groups = _groups_41(file)
    for numbers in file.numbers("Elements", integers):
        for _ in range(numbers.take(file.size, 4)[0]):
            dim, entity, code = numbers.take("i4", 3).tolist()
            count = _count(numbers, file.size)
            kind = _kind(code)
            width = 1 + num_nodes_per_cell[kind]
            rows = numbers.take(file.size, count * width).reshape(count, width)[:, 1:]
            # A negative tag says that the group holds the entity in reverse.
            tags = [np.full(count, abs(tag)) for tag in groups.get((dim, entity), [])]
            yield from [Block(kind, rows, tag) for tag in tags] or [Block(kind, rows, None)]


def _links_41(file: _File) -> Iterator[_Link]:
    for numbers in file.numbers("Periodic"):
        for _ in range(_count(numbers, file.size)):
            dim, entity, _ = numbers.take("i4", 3).tolist()
            affine = numbers.take("f8", _count(numbers, file.size))
            pairs = numbers.take(file.size, 2 * _count(numbers, file.size)).reshape(-1, 2)
            yield _Link((dim, entity), affine, pairs)


def _counted_22(file: _File, name: str) -> Iterator[tuple[int, bytes]]:
    """Yield the count of each section, which is text in a binary file too, and its data."""
    for body in file.bodies(name):
        count, _, data = body.lstrip().partition(b"\n")
        check_count(int(count), len(data))
        yield int(count), data


def _nodes_22(file: _File) -> Iterator[_Nodes]:
    for count, data in _counted_22(file, "Nodes"):
        table: np.ndarray
        if file.is_text:
            table = reals(decoded(data).string).reshape(-1, 4)
            own, points = whole(table[:, 0]), table[:, 1:]
        else:
            row = np.dtype([("number", "i4"), ("x", "f8", 3)])
            table = np.frombuffer(data, row, len(data) // row.itemsize)
            own, points = table["number"], table["x"]
        if len(own) != count:
            raise ValueError(f"$Nodes announces {count} nodes, and holds {len(own)}")
        yield own, points
    for count, data in _counted_22(file, "ParametricNodes"):
        numbers = TextNumbers(reals(decoded(data).string)) if file.is_text else BinaryNumbers(data)
        for _ in range(count):
            yield numbers.take("i4", 1), numbers.take("f8", 3)[None]
            dim, _ = numbers.take("i4", 2).tolist()
            numbers.take("f8", dim % 3)  # Its place on a curve or a surface.


def _elements_22(file: _File) -> Iterator[Block]:
    for count, data in _counted_22(file, "Elements"):
        if file.is_text:
            values = integers(decoded(data).string)
        else:
            values = np.frombuffer(data, "i4", len(data) // 4)
        layouts = _layouts_22(memoryview(values), count, file.is_text)
        for (code, tag_count), starts in layouts.items():
            kind = _kind(code)
            first = np.array(starts, dtype=np.int64)
            rows = values[first[:, None] + tag_count + np.arange(num_nodes_per_cell[kind])]
            tags = np.abs(values[first]) if tag_count else np.zeros(len(rows), dtype=int)
            if tag_count > 1 and dimension(kind) < 3:
                entities = values[first + 1]
                for entity in np.unique(entities).tolist():
                    own = rows[entities == entity].ravel()
                    file.on_entities.setdefault((dimension(kind), entity), []).append(own)
            yield Block(kind, rows[tags > 0], tags[tags > 0])
            yield Block(kind, rows[tags == 0], None)


def _layouts_22(values: memoryview, count: int, is_text: bool) -> dict[tuple[int, int], list[int]]:
    """Return where the tags of each element start, by its type and its number of tags.

    In text these two follow the element's number. In binary they head a run of elements.
    """
    layouts: dict[tuple[int, int], list[int]] = {}
    at = 0
    while count > 0:
        check_count(3, len(values) - at)
        code, run = (values[at + 1], 1) if is_text else (values[at], values[at + 1])
        tag_count = values[at + 2]
        check_count(tag_count, len(values))
        width = (not is_text) + tag_count + num_nodes_per_cell[_kind(code)]
        at += 3
        check_count(run * width, len(values) - at)
        starts = range(at + (not is_text), at + run * width, width)
        layouts.setdefault((code, tag_count), []).extend(starts)
        at += run * width
        count -= run
    if count or at < len(values):
        raise ValueError("$Elements holds more than it announces")
    return layouts


def _links_22(file: _File) -> Iterator[_Link]:
    """In this version the section is always text, and a word announces the affine map."""
    for body in file.bodies("Periodic"):
        first, *others = decoded(body).string.split("Affine")
        numbers = TextNumbers(reals(first))
        for _ in range(_count(numbers, "i8")):
            dim, entity, _ = numbers.take("i8", 3).tolist()
            affine = np.zeros(0)
            if numbers.is_spent() and others:
                numbers = TextNumbers(reals(others.pop(0)))
                affine = numbers.take("f8", 16)
            pairs = numbers.take("i8", 2 * _count(numbers, "i8")).reshape(-1, 2)
            yield _Link((dim, entity), affine, pairs)
        if others or not numbers.is_spent():
            raise ValueError("$Periodic holds more than it announces")


def _pairs(
    link: _Link, file: _File, points: np.ndarray, indices: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return each point of a link with the one that it copies. Of a grid Gmsh lists no pairs."""
    if len(link.pairs) or len(link.affine) != 16 or link.entity not in file.on_entities:
        return indices(link.pairs)
    copies = indices(np.unique(np.concatenate(file.on_entities[link.entity])))
    affine = link.affine.reshape(4, 4)
    tree = scipy.spatial.KDTree(points @ affine[:3, :3].T + affine[:3, 3])
    return np.column_stack([copies, tree.query(points[copies])[1]])
