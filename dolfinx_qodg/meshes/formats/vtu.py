"""VTK's XML files: a .vtu with one piece or several, and a .pvtu that lists such files."""

import base64
import bisect
import contextlib
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..contents import VERTEX_NUMBERS, Contents
from .streams import BinaryNumbers
from .text import decoded, reals
from .vtk import Piece, contents

_RAW = re.compile(rb"""(<AppendedData[^>]*["']raw["'][^>]*>)\s*_""")
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read(path: Path, chosen: list[str]) -> Contents:
    """Read a .vtu or .pvtu file, or raise a ValueError that says what is wrong with it."""
    file = _File(path)
    if file.root.get("type") != "PUnstructuredGrid":
        _check_whole(path)
        return contents(file.pieces(), chosen)
    pieces = []
    for source in file.sources():
        try:
            pieces += _File(source).pieces()
        except FileNotFoundError as error:
            raise ValueError(f"its piece {source} is missing") from error
        except ValueError as error:
            raise ValueError(f"in its piece {source.name}, {error}") from error
    return contents(pieces, chosen)


def _check_whole(path: Path) -> None:
    """Refuse one rank's file, which need not show that it is one. Its list is named alike."""
    stem = re.split(r"[_\d]", path.stem)[0]
    for other in sorted(path.parent.glob("*.pvtu")):
        sources = []
        if other.name.startswith(stem):
            with contextlib.suppress(OSError, ValueError):
                sources = _File(other).sources()
        if len(sources) > 1 and path in sources:
            raise ValueError(f"it is one piece of a partitioned mesh. Read {other}")


class _File:
    """A file's XML, and the data appended to it, which need not be text."""

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self._folder = path.parent
        self._raw = None
        if (start := _RAW.search(data)) and (end := data.rfind(b"</AppendedData>")) > 0:
            self._raw = data[start.end() : end]
            data = data[: start.end(1)] + data[end:]
        self._text = decoded(data)
        try:
            self.root = ElementTree.fromstring(self._text.string.lstrip())
        except ElementTree.ParseError as error:
            raise ValueError(f"it is not XML, or is damaged or truncated ({error})") from error
        self._base64 = self.root.findtext("AppendedData", "").lstrip().removeprefix("_")
        self._compressor = self.root.get("compressor")

    def sources(self) -> list[Path]:
        """Return the files that this one lists."""
        return [self._folder / piece.get("Source", "") for piece in self.root.iter("Piece")]

    def pieces(self) -> list[Piece]:
        """Return the pieces that this file holds."""
        kind = self.root.get("type", self.root.tag)
        if kind != "UnstructuredGrid":
            raise ValueError(f"it holds {kind}, and not VTK's UnstructuredGrid")
        if self._compressor and self._compressor not in _DECOMPRESSORS:
            raise ValueError(f"it is packed by {self._compressor}. Save it with ZLib or LZMA")
        pieces = [piece for piece in self.root.iter("Piece") if piece.get("NumberOfCells") != "0"]
        try:
            return [self._piece(piece) for piece in pieces]
        except Exception as error:
            raise ValueError(f"its data are missing, damaged or truncated ({error})") from error

    def _piece(self, piece: Element) -> Piece:
        count = int(piece.attrib["NumberOfCells"])
        (coordinates,) = piece.findall("Points/DataArray")
        width = int(coordinates.get("NumberOfComponents", 3))
        points = self._array(coordinates, int(piece.attrib["NumberOfPoints"]) * width)
        cells = {item.get("Name"): item for item in piece.findall("Cells/DataArray")}
        data = {
            self._text.name(item.get("Name", "")): self._array(item, count)
            for item in piece.findall("CellData/DataArray")
            if item.get("NumberOfComponents", "").strip() in ("", "1")
            and item.get("type") not in ("String", "Bit")
        }
        sizes = np.diff(self._array(cells["offsets"], count).astype(np.int64), prepend=0)
        nodes = self._array(cells["connectivity"], int(sizes.sum()))
        types = self._array(cells["types"], count)
        item = piece.find(f"PointData/DataArray[@Name='{VERTEX_NUMBERS}']")
        vertices = None if item is None else self._array(item, len(points) // width)
        return Piece(points.reshape(-1, width), nodes, sizes, types, data, vertices)

    def _array(self, item: Element, count: int) -> np.ndarray:
        """Return an array, which must have so many values."""
        dtype = self._type(item.attrib["type"])
        text = "".join([item.text or "", *(child.tail or "" for child in item)])
        form = item.get("format", "ascii").lower()
        if form == "ascii":
            values = reals(text) if dtype.kind == "f" else reals(text).astype(np.int64)
        else:
            data = self._slice(item) if form == "appended" else _from_base64(text)
            values = np.frombuffer(self._unpacked(data, count * dtype.itemsize), dtype)
        if len(values) != count:
            raise ValueError(f"an array has {len(values)} values, and not {count}")
        return values

    def _type(self, name: str) -> np.dtype:
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _slice(self, item: Element) -> bytes:
        """Return an array's share of the appended data, which ends where the next begins."""
        starts = sorted(int(other.attrib["offset"]) for other in self.root.findall(".//*[@offset]"))
        start = int(item.attrib["offset"])
        share = slice(start, [*starts, None][bisect.bisect(starts, start)])
        return _from_base64(self._base64[share]) if self._raw is None else self._raw[share]

    def _unpacked(self, data: bytes, size: int) -> bytes:
        """Take off the header, and unpack no more than the `size` that the array should have.

        The header is a length, or else a number of blocks, two sizes and all lengths.
        """
        header = self._type(self.root.get("header_type", "UInt32"))
        numbers = BinaryNumbers(data, ">" if header.byteorder == ">" else "<")
        first = int(numbers.take(header, 1)[0])
        if not self._compressor:
            return numbers.take("u1", first).tobytes()
        full, last, *lengths = numbers.take(header, 2 + first).tolist()
        if size != (announced := (first - 1) * full + (last or full) if first else 0):
            raise ValueError(f"an array announces {announced} bytes, and not {size}")
        blocks = []
        for length in lengths:
            decompressor = _DECOMPRESSORS[self._compressor]()
            blocks.append(decompressor.decompress(numbers.take("u1", length), size + 1))
            size -= len(blocks[-1])
            if size < 0 or not decompressor.eof:
                raise ValueError("a packed block is not of the size that it announces")
        return b"".join(blocks)


def _from_base64(text: str) -> bytes:
    """Decode a header and its data, which may each have their own padding."""
    return b"".join(map(base64.b64decode, re.findall(r"[^=]+=*", "".join(text.split()))))
