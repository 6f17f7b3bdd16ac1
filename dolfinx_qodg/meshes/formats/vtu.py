"""VTK's XML files: a .vtu with one piece or several, and a .pvtu that lists such files."""

import base64
import bisect
import contextlib
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..contents import Contents
from .text import reals, unmarked
from .vtk import Piece, contents

_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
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
        data = unmarked(path.read_bytes()).lstrip()
        self._folder = path.parent
        self._appended = b""
        if (start := _APPENDED.search(data)) and (end := data.rfind(b"</AppendedData>")) > 0:
            self._appended = data[start.end() : end]
            data = data[: start.end(1)] + data[end:]
        try:
            self.root = ElementTree.fromstring(data.decode(errors="replace"))
        except ElementTree.ParseError as error:
            raise ValueError(f"it is not XML, or is damaged or truncated ({error})") from error
        self._compressor = self.root.get("compressor")

    def sources(self) -> list[Path]:
        """Return the files that this one lists."""
        return [self._folder / piece.get("Source", "") for piece in self.root.iter("Piece")]

    def pieces(self) -> list[Piece]:
        """Return the pieces that this file holds."""
        kind = self.root.get("type", self.root.tag)
        if kind != "UnstructuredGrid":
            raise ValueError(f"it holds {kind}, and not VTK's UnstructuredGrid")
        if self._compressor and self._compressor not in _DECOMPRESS:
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
        points = self._array(coordinates).reshape(int(piece.attrib["NumberOfPoints"]), width)
        cells = {item.get("Name"): item for item in piece.findall("Cells/DataArray")}
        data = {
            item.get("Name", ""): self._array(item).reshape(count)
            for item in piece.findall("CellData/DataArray")
            if item.get("NumberOfComponents", "").strip() in ("", "1")
            and item.get("type") not in ("String", "Bit")
        }
        sizes = np.diff(self._array(cells["offsets"]).astype(np.int64), prepend=0)
        types = self._array(cells["types"]).reshape(count)
        return Piece(points, self._array(cells["connectivity"]), sizes, types, data)

    def _array(self, item: Element) -> np.ndarray:
        dtype = self._type(item.attrib["type"])
        text = "".join([item.text or "", *(child.tail or "" for child in item)])
        form = item.get("format", "ascii").lower()
        if form == "ascii":
            values = reals(text.split())
            return values if dtype.kind == "f" else values.astype(np.int64)
        data = self._slice(item) if form == "appended" else _from_base64(text.encode())
        return np.frombuffer(self._unpacked(data), dtype)

    def _type(self, name: str) -> np.dtype:
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _slice(self, item: Element) -> bytes:
        """Return an array's share of the appended data, which ends where the next begins."""
        starts = sorted(int(other.attrib["offset"]) for other in self.root.findall(".//*[@offset]"))
        start = int(item.attrib["offset"])
        data = self._appended[start : [*starts, None][bisect.bisect(starts, start)]]
        is_raw = self.root.find("AppendedData[@encoding='raw']") is not None
        return data if is_raw else _from_base64(data)

    def _unpacked(self, data: bytes) -> bytes:
        """Take off the header: a length, or else a number of blocks, two sizes and all lengths."""
        header = self._type(self.root.get("header_type", "UInt32"))
        first = int(np.frombuffer(data, header, 1)[0])
        if not self._compressor:
            return data[header.itemsize : header.itemsize + first]
        lengths = np.frombuffer(data, header, 3 + first)[3:].tolist()
        ends = np.cumsum([(3 + first) * header.itemsize, *lengths])
        decompress = _DECOMPRESS[self._compressor]
        return b"".join(decompress(data[ends[i] : ends[i + 1]]) for i in range(first))


def _from_base64(text: bytes) -> bytes:
    """Decode a header and its data, which may each have their own padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
