"""Gmsh's formats 2.2 and 4.1, text and binary, through meshio's readers of single sections.

meshio's reader of whole files keeps only the first group of an entity, and fails on partly
tagged models, parametric nodes and some node numberings.
Gmsh's own library needs OpenGL, and runs scripts.
"""

import contextlib
import functools
import re
import struct
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType
from meshio._common import num_nodes_per_cell
from meshio.gmsh import gmsh_to_meshio_type
from meshio.gmsh._gmsh22 import _read_cells_ascii, _read_cells_binary
from meshio.gmsh._gmsh41 import _read_entities

from ..contents import Block, Contents, Group
from .node_numbers import indexer
from .text import unmarked

_HEADER = re.compile(rb"^\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", re.MULTILINE)
_NAME = re.compile(rb'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)
_SECTION = re.compile(
    rb"\n\$(PhysicalNames|Entities|Nodes|ParametricNodes|Elements|Periodic)\s*?\n"
)

# It starts with the number of its links, which is 0 if all its digits or bytes are.
_PERIODIC = re.compile(rb"\n\$Periodic\s*?\n(?![0\0]*\s*\$EndPeriodic)")

type _Files = Callable[[str], Iterator[IO[bytes]]]
type _Nodes = tuple[np.ndarray, np.ndarray]  # Their numbers and their coordinates.


def read(path: Path, with_links: bool = False) -> Contents:
    """Read a Gmsh file, or raise a ValueError that says what is wrong with it."""
    data = unmarked(path.read_bytes()).lstrip()
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    header = _HEADER.search(data)
    if header is None:
        raise ValueError("it has no $MeshFormat header, so it is empty, truncated or no Gmsh mesh")
    version = header[1].decode()
    is_text = header[2] == b"0"
    size = int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"it has Gmsh's format {version}. Save it as 4.1 or 2.2")
    if b"\n$PartitionedEntities" in data:
        raise ValueError("it is partitioned. Save it without partitions")
    if is_text:
        data = re.sub(rb"[ \t\r]*\n\s*", b"\n", data)
    bodies = _sections(data)
    try:
        with contextlib.ExitStack() as stack:

            def files(name: str) -> Iterator[IO[bytes]]:
                """Yield each section of a name as the kind of real file that NumPy reads."""
                for body in bodies.get(name, []):
                    file = stack.enter_context(tempfile.TemporaryFile())
                    file.write(body + f"$End{name}\n".encode())
                    file.seek(0)
                    yield file
                    if file.read().strip() not in (b"", f"$End{name}".encode()):
                        raise ValueError(f"${name} holds more than it announces")

            nodes, blocks = (_read_41 if version == "4.1" else _read_22)(files, is_text, size)
            numbers, points = map(np.concatenate, zip(*nodes, strict=True))
            links: list[np.ndarray] = []
            for file in files("Periodic") if with_links else ():
                links += _links_41(file, is_text, size) if version == "4.1" else _links_22(file)
    except Exception as error:
        raise ValueError(f"its nodes or elements are damaged or truncated ({error})") from error

    indices = indexer(numbers, points)
    if not with_links and _PERIODIC.search(data):
        warnings.warn(
            f"The $Periodic section of {path} is ignored: the sides that it matches stay "
            "boundaries. To join them, pass periodic=True.",
            stacklevel=2,
        )
    return Contents(
        points=points,
        blocks=[block._replace(nodes=indices(_in_vtk_order(block))) for block in blocks],
        names=_names(b"".join(bodies.get("PhysicalNames", []))),
        links=[indices(link) for link in links],
    )


def _in_vtk_order(block: Block) -> np.ndarray:
    """Return a block's nodes. Of the cells that are kept curved, only tetrahedra differ."""
    if block.kind not in ("tetra10", "tetra20"):
        return block.nodes
    shape = CellType.tetrahedron, block.nodes.shape[1]
    return np.asarray(block.nodes[:, cell_perm_gmsh(*shape)][:, np.argsort(cell_perm_vtk(*shape))])


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """Return the bodies of the sections by name. A name may come several times."""
    bodies: dict[str, list[bytes]] = {}
    end = 0
    name = ""
    while end >= 0 and (start := _SECTION.search(data, end)):
        name = start[1].decode()
        end = data.find(b"$End" + start[1], start.end())
        bodies.setdefault(name, []).append(data[start.end() : end])
    if end >= 0 and "Elements" in bodies and bodies.keys() & {"Nodes", "ParametricNodes"}:
        return bodies
    name = name if end < 0 else "Elements" if "Nodes" in bodies else "Nodes"
    raise ValueError(f"it is truncated, as $End{name} is missing. Save or copy it again")


def _read_41(files: _Files, is_text: bool, size: int) -> tuple[list[_Nodes], list[Block]]:
    groups: tuple[dict[int, list[int]], ...] = ({}, {}, {}, {})
    for file in files("Entities"):
        for known, new in zip(groups, _read_entities(file, is_text, size)[0], strict=True):
            known.update(new)
    nodes = []
    blocks = []
    for file in files("Nodes"):
        take = _taker(file, is_text)
        for _ in range(take(f"i{size}", 4)[0]):
            (dim, _, is_parametric) = take("i4", 3)
            (count,) = take(f"i{size}", 1)
            numbers = take(f"i{size}", count)
            width = 3 + (dim if is_parametric else 0)
            nodes.append((numbers, take("f8", count * width).reshape(count, width)[:, :3]))
    for file in files("Elements"):
        take = _taker(file, is_text)
        for _ in range(take(f"i{size}", 4)[0]):
            (dim, entity, code) = take("i4", 3)
            (count,) = take(f"i{size}", 1)
            kind = gmsh_to_meshio_type[code]
            width = 1 + num_nodes_per_cell[kind]
            rows = take(f"i{size}", count * width).reshape(count, width)[:, 1:]
            # A negative tag says that the group holds the entity in reverse.
            tags = [np.full(count, abs(tag)) for tag in groups[dim].get(entity, [])]
            blocks += [Block(kind, rows, tag) for tag in tags] or [Block(kind, rows, None)]
    return nodes, blocks


def _taker(file: IO[bytes], is_text: bool) -> Callable[..., Any]:
    return functools.partial(np.fromfile, file, sep=" " if is_text else "")


def _read_22(files: _Files, is_text: bool, size: int) -> tuple[list[_Nodes], list[Block]]:
    nodes = []
    blocks = []
    table: np.ndarray
    for file in files("Nodes"):
        count = int(file.readline())
        if is_text:
            table = np.fromfile(file, count=4 * count, sep=" ").reshape(count, 4)
            nodes.append((table[:, 0].astype(np.int64), table[:, 1:]))
        else:
            table = np.fromfile(file, [("number", "i4"), ("x", "f8", 3)], count)
            nodes.append((table["number"], table["x"]))
    for file in files("ParametricNodes"):
        table = np.array([_parametric_node(file, is_text) for _ in range(int(file.readline()))])
        nodes.append((table[:, 0].astype(np.int64), table[:, 1:]))
    for file in files("Elements"):
        runs: list[tuple[str, np.ndarray]] = []
        all_tags: dict[str, list[np.ndarray]] = {}
        read_cells = _read_cells_ascii if is_text else _read_cells_binary
        read_cells(file, runs, all_tags, int(file.readline()))
        for kind, listed in all_tags.items():
            rows = np.vstack([run for name, run in runs if name == kind]) + 1
            tags = np.array([abs(row[0]) if len(row) else 0 for row in listed])
            blocks += [
                Block(kind, rows[tags > 0], tags[tags > 0]),
                Block(kind, rows[tags == 0], None),
            ]
    return nodes, blocks


def _links_41(file: IO[bytes], is_text: bool, size: int) -> Iterator[np.ndarray]:
    """Yield the pairs of node numbers of each periodic link."""
    take = _taker(file, is_text)
    for _ in range(take(f"i{size}", 1)[0]):
        take("i4", 3)
        take("f8", take(f"i{size}", 1)[0])  # The affine map, which the nodes tell as well.
        (count,) = take(f"i{size}", 1)
        yield take(f"i{size}", 2 * count).reshape(count, 2)


def _links_22(file: IO[bytes]) -> Iterator[np.ndarray]:
    """Do the same for the older format, in which this section is always text."""
    for _ in range(int(file.readline())):
        file.readline()
        line = file.readline()
        count = int(file.readline() if line.startswith(b"Affine") else line)
        yield np.array([file.readline().split() for _ in range(count)], np.int64).reshape(count, 2)


def _parametric_node(file: IO[bytes], is_text: bool) -> list[float]:
    """Read a node's number and coordinates, and skip its place on a curve or a surface."""
    if is_text:
        return [float(word) for word in file.readline().split()[:4]]
    *node, dim, _ = struct.unpack("=i3d2i", file.read(36))
    file.read(8 * (dim % 3))
    return node


def _names(body: bytes) -> list[tuple[str, Group]]:
    names = []
    for dim, tag, raw in _NAME.findall(body):
        try:
            name = raw.decode()
        except UnicodeDecodeError:
            name = raw.decode("cp1252", errors="replace")
            warnings.warn(
                f"A group's name is not UTF-8; read as Windows-1252 it is {name!r}.", stacklevel=2
            )
        names.append((name, Group(int(dim), int(tag))))
    return names
