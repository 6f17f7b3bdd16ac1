"""VTK's legacy files, text and binary, with an unstructured grid or polygons."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ..contents import Contents
from .streams import check_count
from .text import decoded
from .vtk import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, Piece, contents
from .vtk_streams import BinaryStream, Stream, TextStream

_BINARY = re.compile(rb"[\r\n][ \t]*BINARY\s+DATASET\s+\w+", re.IGNORECASE)
_HEADER = re.compile(r"\s*#\s*vtk.*?\n[ \t]*(?:ASCII|BINARY)\s+DATASET\s+(\w+)", re.I | re.S)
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
    data = path.read_bytes()
    binary = _BINARY.search(data)
    text = decoded(data[: binary.end()] if binary else data)
    header = _HEADER.match(text.string)
    if header is None:
        raise ValueError("it has no VTK header, so it is empty, truncated or no legacy VTK file")
    kind = header[1].upper()
    if kind not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise ValueError(f"it holds {kind}, or is truncated. Save it as an UNSTRUCTURED_GRID")
    stream = BinaryStream(data, binary.end()) if binary else TextStream(text, header.end())
    try:
        piece = _piece(stream)
    except (ValueError, LookupError, TypeError) as error:
        raise ValueError(f"its data are missing, damaged or truncated ({error})") from error
    return contents([piece], chosen)


def _piece(stream: Stream) -> Piece:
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


def _cells(stream: Stream, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the sizes. Before version 5, each size stands before its nodes."""
    if words := stream.optional("OFFSETS"):
        offsets = stream.array(count, words[1]).astype(np.int64)
        return stream.array(length, stream.words()[1]), np.diff(offsets)
    values = stream.array(length, "int")
    check_count(count, length)
    listed = values.tolist()
    starts = []
    at = 0
    for _ in range(count):
        check_count(listed[at], length - at - 1)
        starts.append(at)
        at += 1 + listed[at]
    return np.delete(values, starts), values[starts]


def _scalars(stream: Stream, words: list[str], count: int) -> dict[str, np.ndarray]:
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
