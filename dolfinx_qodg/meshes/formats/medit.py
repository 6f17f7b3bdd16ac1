"""Medit's .mesh and .meshb, whose references are the tags.

meshio's reader skips curved elements, and stops at keywords that remeshers write.
"""

import re
import warnings
from pathlib import Path
from typing import Literal

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.medit._medit_internal import medit_codes

from ..contents import Block, Contents, dimension
from .lattice import measured_order, stated_order
from .text import decoded, reals

_SHAPES = {
    **{"Edges": "line", "Triangles": "triangle", "Tetrahedra": "tetra"},
    **{"Quadrilaterals": "quad", "Hexahedra": "hexahedron", "Prisms": "wedge"},
    "Pyramids": "pyramid",
}
_ELEMENTS = re.compile(rf"({'|'.join(_SHAPES)})(?:[PQ](\d))?")
_SPELLINGS = {"Hexaedra": "Hexahedra", "Pentahedra": "Prisms"}
_REFUSED = re.compile(r"Polygons|Polyhedra|ExtraVerticesAt\w+")
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w*)")
_NAMES = {code: entry[0].removeprefix("Gmf") for code, entry in medit_codes.items()}
# The number of integers in a row, for the keywords whose rows hold nothing else.
_WIDTHS = {_NAMES[c]: len(entry[2]) for c, entry in medit_codes.items() if set(entry[2]) == {"i"}}
_BYTE_ORDERS: dict[bytes, Literal["<", ">"]] = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}

type _Tables = list[tuple[str, np.ndarray]]


def read(path: Path) -> Contents:
    """Read a Medit file, or raise a ValueError that says what is wrong with it."""
    data = path.read_bytes()
    is_binary = data[:4] in _BYTE_ORDERS
    text = "" if is_binary else decoded(data)
    if not is_binary and "MeshVersionFormatted" not in text:
        raise ValueError(
            "it has no MeshVersionFormatted header, so it is empty, truncated or no Medit mesh"
        )
    try:
        tables = _binary(data) if is_binary else _text(text)
    except Exception as error:
        raise ValueError(f"it is damaged or truncated ({error})") from error
    named = dict(tables)
    if sum(name == "Vertices" for name, _ in tables) != 1:
        raise ValueError("it must have exactly one list of Vertices")
    if refused := next(filter(_REFUSED.fullmatch, named), None):
        raise ValueError(f"it has {refused}. Mesh with triangles or tetrahedra")
    if np.any(named.get("BezierBasis", 0)):
        raise ValueError("its nodes are Bézier control points. Save it without BezierBasis")
    if any(name.startswith("Periodic") for name in named):
        warnings.warn(
            f"The Periodic sections of {path} are ignored: the sides that they match are not "
            "joined, and stay boundaries.",
            stacklevel=2,
        )
    points = named["Vertices"]
    elements = [(name, rows) for name, rows in tables if _ELEMENTS.fullmatch(name) and len(rows)]
    return Contents(points, [_block(name, rows, named) for name, rows in elements], [])


def _block(name: str, rows: np.ndarray, tables: dict[str, np.ndarray]) -> Block:
    shape = _SHAPES[re.sub(r"[PQ]\d", "", name)]
    corners = num_nodes_per_cell[shape]
    dim = dimension(shape)
    nodes = rows[:, :-1] - 1
    places = tables.get(f"{name}Ordering")
    if corners > dim + 1:
        if places is not None:
            raise ValueError(f"it has {name} in an order of its own. Mesh with simplices")
        return Block(shape, nodes[:, :corners], rows[:, -1])
    order: list[int] | None = list(range(nodes.shape[1]))
    if places is not None:
        order = stated_order(np.hstack([places.max() - places, places]) if dim == 1 else places)
    elif name.endswith(("P3", "P4")):  # The format leaves their order to the writer.
        order = measured_order(tables["Vertices"], nodes, dim)
    if order is None:
        raise ValueError(f"the order of the nodes of its {name} is unclear. Give {name}Ordering")
    kind = shape if len(order) == corners else f"{shape}{len(order)}"
    return Block(kind, nodes[:, order], rows[:, -1])


def _is_needed(name: str) -> bool:
    return name in _WIDTHS and _ELEMENTS.fullmatch(name.removesuffix("Ordering")) is not None


def _text(text: str) -> _Tables:
    """Return each keyword with its rows, which are left out if they are of no use."""
    _, *parts = _KEYWORD.split(re.sub(r'"[^"\n]*"|#.*', " ", text))
    tables: _Tables = []
    dim = 0
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        name = _SPELLINGS.get(keyword, keyword)
        words = body.split()
        rows: np.ndarray = np.zeros(0)
        if name == "End":
            return tables
        if name == "Dimension":
            dim = int(words[0])
        elif name == "BezierBasis":
            rows = reals(words[-1:])
        elif name == "Vertices" or _is_needed(name):
            width = _WIDTHS.get(name, dim + 1)
            if len(words) != 1 + width * int(words[0]):
                raise ValueError(f"{name} does not hold {words[0]} rows of {width} numbers")
            if name == "Vertices":
                rows = reals(words[1:]).reshape(-1, width)[:, :-1]
            else:
                rows = np.array(words[1:], dtype=np.int64).reshape(-1, width)
        tables.append((name, rows))
    raise ValueError("End is missing")


def _binary(data: bytes) -> _Tables:
    """Return the same. Each keyword's code is followed by the position of the next."""
    order = _BYTE_ORDERS[data[:4]]
    at = 4

    def take(dtype: str | np.dtype, count: int = 1) -> np.ndarray:
        nonlocal at
        values = np.frombuffer(data, np.dtype(dtype).newbyteorder(order), count, at)
        at += values.nbytes
        return values

    (version,) = take("i4")
    if version not in range(1, 5):
        raise ValueError(f"there is no version {version}")
    real = "f4" if version == 1 else "f8"
    position = "i4" if version < 3 else "i8"
    integer = "i4" if version < 4 else "i8"
    tables: _Tables = []
    dim = 0
    while (name := _NAMES.get(take("i4")[0], "")) != "End":
        following = int(take(position)[0])
        rows: np.ndarray = np.zeros(0)
        if name == "Dimension":
            dim = int(take("i4")[0])
        elif name == "BezierBasis":
            rows = np.frombuffer(data[at:following], "u1")
        elif name == "Vertices":
            row = np.dtype([("x", real, (dim,)), ("reference", integer)])
            rows = take(row, take(integer)[0])["x"].astype(np.float64)
        elif _is_needed(name):
            count = int(take(integer)[0])
            rows = take(integer, count * _WIDTHS[name]).reshape(-1, _WIDTHS[name]).astype(np.int64)
        tables.append((name, rows))
        if following == 0:
            break
        if following < at:
            raise ValueError(f"{name} overlaps the next keyword")
        at = following
    return tables
