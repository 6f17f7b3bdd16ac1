"""Gmsh's formats 2.2 and 4.1, text and binary, through meshio's readers of single sections.

meshio's reader of whole files keeps only the first group of an entity, and fails on partly
tagged models and on some node numberings. Gmsh's own library needs OpenGL, and runs scripts.
"""

import codecs
import functools
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh import _gmsh22, _gmsh41, gmsh_to_meshio_type

from .contents import Block, Contents, Group

_HEADER = re.compile(rb"^\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)", re.MULTILINE)
_NAME = re.compile(rb'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)


def read(path: Path) -> Contents:
    """Read a Gmsh file, or raise a ValueError that says what is wrong with it."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    header = _HEADER.search(data)
    if header is None:
        raise ValueError("it has no $MeshFormat header, so it is empty, truncated or no Gmsh mesh")
    version, is_text, size = header[1].decode(), header[2] == b"0", int(header[3])
    if version != "4.1" and not version.startswith("2"):
        raise ValueError(f"it has Gmsh's format {version}. Save it as 4.1 or 2.2")
    if b"\n$PartitionedEntities" in data:
        raise ValueError("it is partitioned. Save it without partitions")
    if is_text:
        data = re.sub(rb"[ \t\r]*\n\s*", b"\n", data)
    sections = _Sections(data)
    try:
        if version == "4.1":
            points, numbers, blocks = _read_41(sections, is_text, size)
        else:
            points, numbers, blocks = _read_22(sections, is_text)
    except Exception as error:
        raise ValueError(f"its nodes or elements are damaged or truncated ({error})") from error
    finally:
        sections.close()

    order = np.argsort(numbers)
    for i, block in enumerate(blocks):
        found = order[np.searchsorted(numbers, block.nodes, sorter=order) % len(order)]
        blocks[i] = block._replace(nodes=np.where(numbers[found] == block.nodes, found, -1))
    return Contents(points, blocks, _names(sections.bodies.get("PhysicalNames", b"")))


class _Sections:
    """The sections of a file, each to be had as the kind of real file that meshio reads."""

    def __init__(self, data: bytes) -> None:
        self.bodies: dict[str, bytes] = {}
        self._files: dict[str, IO[bytes]] = {}
        for name in "PhysicalNames", "Entities", "Nodes", "Elements":
            start = re.search(rb"\n\$%s\s*?\n" % name.encode(), data)
            end = data.find(b"$End" + name.encode(), start.end()) if start else -1
            if start and end >= 0:
                self.bodies[name] = data[start.end() : end]
            elif start or name in ("Nodes", "Elements"):
                raise ValueError(
                    f"it is truncated, as $End{name} is missing. Save or copy it again"
                )

    def open(self, name: str) -> IO[bytes]:
        file = self._files[name] = tempfile.TemporaryFile()  # noqa: SIM115
        file.write(self.bodies[name] + f"$End{name}\n".encode())
        file.seek(0)
        return file

    def check_finished(self, name: str) -> None:
        if self._files[name].read().strip() != f"$End{name}".encode():
            raise ValueError(f"${name} holds more than it announces")

    def close(self) -> None:
        for file in self._files.values():
            file.close()


def _read_41(
    sections: _Sections, is_text: bool, size: int
) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    groups: tuple[dict[int, list[int]], ...] = ({},) * 4
    if "Entities" in sections.bodies:
        groups, _ = _gmsh41._read_entities(sections.open("Entities"), is_text, size)
    points, numbers, _ = _gmsh41._read_nodes(sections.open("Nodes"), is_text, size)
    take: Callable[..., Any] = functools.partial(
        np.fromfile, sections.open("Elements"), sep=" " if is_text else ""
    )
    blocks = []
    for _ in range(take(f"i{size}", 4)[0]):
        (dim, entity, code), (count,) = take("i4", 3), take(f"i{size}", 1)
        kind = gmsh_to_meshio_type[code]
        width = 1 + num_nodes_per_cell[kind]
        nodes = take(f"i{size}", count * width).reshape(count, width)[:, 1:]
        # A negative tag says that the group holds the entity in reverse.
        tags = [np.full(count, abs(tag)) for tag in groups[dim].get(entity, [])]
        blocks += [Block(kind, nodes, tag) for tag in tags] or [Block(kind, nodes, None)]
    sections.check_finished("Elements")
    return points, numbers + 1, blocks


def _read_22(sections: _Sections, is_text: bool) -> tuple[np.ndarray, np.ndarray, list[Block]]:
    file = sections.open("Nodes")
    count = int(file.readline())
    table: np.ndarray
    if is_text:
        table = np.fromfile(file, count=4 * count, sep=" ").reshape(count, 4)
        numbers, points = table[:, 0].astype(np.int64), table[:, 1:]
    else:
        table = np.fromfile(file, [("number", "i4"), ("x", "f8", 3)], count)
        numbers, points = table["number"], table["x"]
    sections.check_finished("Nodes")

    file = sections.open("Elements")
    runs: list[tuple[str, np.ndarray]] = []
    all_tags: dict[str, list[np.ndarray]] = {}
    read_cells = _gmsh22._read_cells_ascii if is_text else _gmsh22._read_cells_binary
    read_cells(file, runs, all_tags, int(file.readline()))
    sections.check_finished("Elements")
    blocks = []
    for kind, rows in all_tags.items():
        nodes = np.vstack([run for name, run in runs if name == kind]) + 1
        tags = np.array([abs(row[0]) if len(row) else 0 for row in rows])
        blocks += [
            Block(kind, nodes[tags > 0], tags[tags > 0]),
            Block(kind, nodes[tags == 0], None),
        ]
    return points, numbers, blocks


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
