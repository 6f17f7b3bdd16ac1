"""VTK's legacy files, text and binary, with an unstructured grid or polygons."""

import io
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ..contents import Contents
from .text import decoded, reals, unmarked
from .vtk import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, Piece, contents

_HEADER = re.compile(rb"[\r\n]\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", re.IGNORECASE)
_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4"},
}
# The lists of POLYDATA, in the order of its cell data.
_LISTS = {
    "VERTICES": POLY_VERTEX,
    "LINES": POLY_LINE,
    "POLYGONS": POLYGON,
    "TRIANGLE_STRIPS": STRIP,
}
_WIDTHS = {
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6},
    **{"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1},
}


def read(path: Path, chosen: list[str]) -> Contents:
    """Read a .vtk file, or raise a ValueError that says what is wrong with it."""
    data = unmarked(path.read_bytes()).lstrip()
    header = _HEADER.search(data)
    if header is None or not data.lower().startswith(b"# vtk"):
        raise ValueError("it has no VTK header, so it is empty, truncated or no legacy VTK file")
    kind = header[2].decode().upper()
    if kind not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise ValueError(f"it holds {kind}, or is truncated. Save it as an UNSTRUCTURED_GRID")
    try:
        piece = _piece(_Stream(data[header.end() :], header[1].upper() == b"ASCII"))
    except Exception as error:
        raise ValueError(f"its data are missing, damaged or truncated ({error})") from error
    return contents([piece], chosen)


class _Stream:
    """Lines of keywords, with arrays between them."""

    def __init__(self, data: bytes, is_text: bool) -> None:
        self.is_text = is_text
        self._width = 1  # Of the last array.
        self._file = io.BytesIO(decoded(data).encode(errors="replace") if is_text else data)

    def words(self) -> list[str]:
        """Return the next line that says something, or nothing at the end."""
        for line in self._file:
            if line.strip().upper() == b"METADATA":
                self._skip_metadata()
            elif line.strip():
                return line.decode(errors="replace").split()
        return []

    def optional(self, keyword: str) -> list[str]:
        """Return the next line if it begins with a keyword, and otherwise leave it."""
        start = self._file.tell()
        ahead = self._file.readline()
        while self.is_text and ahead.isspace():
            ahead = self._file.readline()
        if ahead.lstrip().upper().startswith(keyword.encode()):
            return ahead.decode().split()
        self._file.seek(start)
        return []

    def array(self, count: int, name: str, width: int = 1) -> np.ndarray:
        """Return the values of so many rows of a type. Strings are skipped, and given as NaN."""
        self._width = width
        count *= width
        name = name.lower()
        if name in ("string", "utf8_string"):
            for _ in range(count):
                self._skip_string()
            return np.full(count, np.nan)
        if name == "bit" and not self.is_text:
            return np.unpackbits(np.frombuffer(self._file.read(-(-count // 8)), "u1"))[:count]
        dtype = np.dtype("u1" if name == "bit" else _TYPES.get(name, name.removeprefix("vtktype")))
        if not self.is_text:
            data = self._file.read(count * dtype.itemsize)
            return np.frombuffer(data, dtype.newbyteorder(">"), count).astype(dtype)
        words: list[str] = []
        while len(words) < count and (line := self._file.readline()):
            words += line.decode().split()
        if len(words) != count:
            raise ValueError(f"an array has {len(words)} values, and not {count}")
        return reals(words) if dtype.kind == "f" else reals(words).astype(np.int64)

    def _skip_metadata(self) -> None:
        """Pass the lines up to an empty one. The name of a component may be empty too."""
        while line := self._file.readline().strip():
            for _ in range(self._width if line.upper() == b"COMPONENT_NAMES" else 0):
                self._file.readline()

    def _skip_string(self) -> None:
        """Pass a line, or else a length whose first two bits give its own, and so many bytes."""
        if self.is_text:
            self._file.readline()
        else:
            (first,) = self._file.read(1)
            rest = self._file.read((8 >> (first >> 6)) - 1)
            self._file.read(int.from_bytes(bytes([first % 64]) + rest))


def _piece(stream: _Stream) -> Piece:
    arrays: dict[str, np.ndarray] = {}
    lists = {}
    data: dict[str, np.ndarray] = {}
    section = ""
    count = 0
    while words := stream.words():
        keyword = words[0].upper()
        if keyword == "POINTS":
            arrays[keyword] = stream.array(int(words[1]), words[2], 3).reshape(-1, 3)
        elif keyword == "CELL_TYPES":
            arrays[keyword] = stream.array(int(words[1]), "int")
        elif keyword == "CELLS" or keyword in _LISTS:
            lists[keyword] = _cells(stream, int(words[1]), int(words[2]))
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            section = keyword
            count = int(words[1])
        else:
            scalars = _scalars(stream, words, count)
            data |= scalars if section == "CELL_DATA" else {}
    if "CELLS" in lists:
        nodes, sizes = lists["CELLS"]
        types = arrays["CELL_TYPES"]
    else:
        found = [keyword for keyword in _LISTS if keyword in lists]
        if not found:
            raise ValueError("there is no list of cells")
        nodes, sizes = map(np.concatenate, zip(*map(lists.get, found), strict=True))
        types = np.repeat([_LISTS[k] for k in found], [len(lists[k][1]) for k in found])
    data = {unquote(name): values.reshape(len(types)) for name, values in data.items()}
    return Piece(arrays["POINTS"], nodes, sizes, types, data)


def _cells(stream: _Stream, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the sizes. Before version 5, each size stands before its nodes."""
    if words := stream.optional("OFFSETS"):
        offsets = stream.array(count, words[1]).astype(np.int64)
        return stream.array(length, stream.words()[1]), np.diff(offsets)
    values = stream.array(length, "int")
    listed = values.tolist()
    starts = []
    at = 0
    for _ in range(count):
        starts.append(at)
        at += 1 + listed[at]
    return np.delete(values, starts), values[starts]


def _scalars(stream: _Stream, words: list[str], count: int) -> dict[str, np.ndarray]:
    """Read a section of data on `count` points or cells, and return its arrays of scalars."""
    keyword = words[0].upper()
    colours = "float" if stream.is_text else "unsigned_char"
    found = {}
    if keyword == "SCALARS":
        width = int(words[3]) if len(words) > 3 else 1
        stream.optional("LOOKUP_TABLE")
        found[words[1]] = stream.array(count, words[2], width)
    elif keyword == "FIELD":
        for _ in range(int(words[2])):
            if (line := stream.words()) != ["NULL_ARRAY"]:
                name, components, length, kind = line
                found[name] = stream.array(int(length), kind, int(components))
    elif keyword in _WIDTHS:
        stream.array(count, words[2], _WIDTHS[keyword])
    elif keyword == "TEXTURE_COORDINATES":
        stream.array(count, words[3], int(words[2]))
    elif keyword == "COLOR_SCALARS":
        # VTK writes its active scalars so if they are bytes, and in text divides them by 255.
        values = stream.array(count, colours, int(words[2]))
        found[words[1]] = np.rint(255 * values).astype(int) if stream.is_text else values
    elif keyword == "LOOKUP_TABLE":
        stream.array(int(words[2]), colours, 4)
    else:
        raise ValueError(f"{words[0][:40]!r} is no keyword")
    return {name: values for name, values in found.items() if len(values) == count}
