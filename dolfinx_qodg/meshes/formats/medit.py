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
from ..geometry import PLANE
from .faces import cells_of
from .lattice import measured_order, stated_order
from .strays import find_strays, without_strays
from .streams import BinaryNumbers
from .text import decoded, integers, reals

_SHAPES = {
    **{"Edges": "line", "Triangles": "triangle", "Tetrahedra": "tetra"},
    **{"Quadrilaterals": "quad", "Hexahedra": "hexahedron", "Prisms": "wedge"},
    "Pyramids": "pyramid",
}
_ELEMENTS = re.compile(rf"({'|'.join(_SHAPES)})(?:[PQ](\d))?")
_REFUSED = re.compile(r"Polygons|Polyhedra|ExtraVerticesAt\w+")
_KEYWORD = re.compile(r"(?<!\S)(?!(?i:nan|inf|infinity)\b)([A-Za-z]\w*)")
_NAMES = {code: entry[0].removeprefix("Gmf") for code, entry in medit_codes.items()}
# A letter for each number in a row of a list: i for an integer, r for a real, dr for a point.
_LAYOUTS = {_NAMES[code]: entry[2] for code, entry in medit_codes.items() if entry[1]}
_WIDTHS = {_NAMES[c]: len(entry[2]) for c, entry in medit_codes.items() if set(entry[2]) == {"i"}}
_SPELLINGS = {name.lower(): name for name in _NAMES.values()}
_SPELLINGS |= {"hexaedra": "Hexahedra", "pentahedra": "Prisms"}
# Other formats that go by the same suffix, by how they begin.
_OTHER_FORMATS = {
    "MFEM": "it is in MFEM's own format, and so no Medit mesh. Have MFEM save it as VTK",
    "$MeshFormat": "it is in the format of .msh files, and so no Medit mesh. Rename it",
}
_BYTE_ORDERS: dict[bytes, Literal["<", ">"]] = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}

type _Tables = list[tuple[str, np.ndarray]]


def read(path: Path) -> Contents:
    """Read a Medit file, or raise a ValueError that says what is wrong with it."""
    data = path.read_bytes()
    is_binary = data[:4] in _BYTE_ORDERS
    text = "" if is_binary else re.sub(r'"[^"\n]*"|#.*', " ", decoded(data).string).lstrip()
    if not is_binary:
        _check_header(text)
    try:
        tables = _binary(data) if is_binary else _text(text)
    except ValueError as error:
        raise ValueError(f"it is damaged or truncated ({error})") from error
    named = dict(tables)
    if sum(name == "Vertices" for name, _ in tables) != 1:
        raise ValueError("it must have exactly one list of Vertices, so it is damaged or truncated")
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
    blocks = [_block(name, rows, named) for name, rows in elements]
    if not is_binary and "End" not in named:
        _check_no_list_is_lost(blocks, points)
    return Contents(points, without_strays(blocks, len(points)), [])


def _check_header(text: str) -> None:
    for start, message in _OTHER_FORMATS.items():
        if text.startswith(start):
            raise ValueError(message)
    if not re.search("MeshVersionFormatted", text, re.IGNORECASE):
        raise ValueError(
            "it has no MeshVersionFormatted header, so it is empty, truncated or no Medit mesh"
        )


def _check_no_list_is_lost(blocks: list[Block], points: np.ndarray) -> None:
    """Look in a file without End for signs that it was cut between two lists."""
    has_strays = find_strays(blocks, len(points)).any()
    cells = cells_of(blocks)
    if not cells or dimension(cells[0].kind) < 2:
        raise ValueError("it has no cells and no End, so it is truncated, or a 1D mesh of lines")
    is_flat = np.all(np.ptp(points[:, 2:], axis=0) <= PLANE * np.abs(points).max())
    if dimension(cells[0].kind) == 2 and not is_flat:
        raise ValueError("it has no solids and no End, so it is truncated, or a surface in 3D")
    if has_strays:
        raise ValueError("it has facets or edges of no cell, and no End, so it is truncated")
    used = np.unique(np.concatenate([[], *(block.nodes.ravel() for block in cells)]))
    if unused := len(points) - len(used):
        warnings.warn(
            f"The file has no End, and {unused} of its vertices are in no cell: it may be "
            "truncated. If it is whole, add End.",
            stacklevel=2,
        )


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
    _, *parts = _KEYWORD.split(text)
    tables: _Tables = []
    dim = 0
    for keyword, body in zip(parts[::2], parts[1::2], strict=True):
        name: str = _SPELLINGS.get(keyword.lower(), str(keyword))
        rows: np.ndarray = np.zeros(0)
        if name == "Dimension":
            dim = _dimension(integers(body))
        elif name == "BezierBasis":
            rows = reals(body)[-1:]
        elif name == "Vertices":
            rows = _rows(name, reals(body), dim + 1)[:, :-1]
        elif _is_needed(name):
            rows = _rows(name, integers(body), _WIDTHS[name])
        tables.append((name, rows))
        if name == "End":
            return tables
    if tables:
        _check_last_list(tables[-1][0], parts[-1], dim)
    return tables


def _dimension(values: np.ndarray) -> int:
    if values[:1].tolist() not in ([1], [2], [3]):
        raise ValueError("its Dimension is not 1, 2 or 3")
    return int(values[0])


def _rows(name: str, values: np.ndarray, width: int) -> np.ndarray:
    """Return the rows that follow their count."""
    if not len(values):
        raise ValueError(f"{name} has no count")
    if len(values) != 1 + width * values[0].item():
        raise ValueError(f"{name} does not hold {values[0]:.0f} rows of {width} numbers")
    return values[1:].reshape(-1, width)


def _check_last_list(name: str, body: str, dim: int) -> None:
    """Raise if the text of a file without End stops short."""
    layout = _LAYOUTS.get(name, "")
    if not re.fullmatch("(?:i|d?r)+", layout):
        if not body.strip():
            raise ValueError(f"nothing follows {name}")
        return
    rows = _rows(name, reals(body), len(layout.replace("dr", "r" * dim)))
    if _is_needed(name) and len(rows) and not body[-1].isspace():
        # No line end shows that the last reference is whole, so the other rows must.
        *others, last = (f"{reference:.0f}" for reference in rows[:, -1])
        if last != "0" and {other for other in others if other.startswith(last)} != {last}:
            raise ValueError(f"it stops at the reference {last}, with no line end and no End")


def _binary(data: bytes) -> _Tables:
    """Return the same. Each keyword's code is followed by the position of the next, or by 0."""
    numbers = BinaryNumbers(data, _BYTE_ORDERS[data[:4]], 4)

    def number(dtype: str) -> int:
        return int(numbers.take(dtype, 1)[0])

    version = number("i4")
    if version not in range(1, 5):
        raise ValueError(f"there is no version {version}")
    real = "f4" if version == 1 else "f8"
    position = "i4" if version < 3 else "i8"
    integer = "i4" if version < 4 else "i8"
    tables: _Tables = []
    dim = 0
    while (name := _NAMES.get(number("i4"), "")) != "End":
        following = number(position)
        rows: np.ndarray = np.zeros(0)
        if name == "Dimension":
            dim = _dimension(numbers.take("i4", 1))
        elif name == "BezierBasis":
            rows = np.frombuffer(data[numbers.at : following], "u1")
        elif name == "Vertices":
            row = np.dtype([("x", real, (dim,)), ("reference", integer)])
            rows = numbers.take(row, number(integer))["x"].astype(np.float64)
        elif _is_needed(name):
            values = numbers.take(integer, number(integer) * _WIDTHS[name])
            rows = values.reshape(-1, _WIDTHS[name]).astype(np.int64)
        tables.append((name, rows))
        if following == 0:
            break
        if following < numbers.at:
            raise ValueError(f"{name} overlaps the next keyword")
        if (name == "Vertices" or _is_needed(name)) and following > numbers.at:
            raise ValueError(f"{name} holds more than it announces")
        numbers.at = following
    return tables
