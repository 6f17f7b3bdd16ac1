"""Abaqus's types of element, and the lines that list elements."""

import re

import numpy as np
from meshio._common import num_nodes_per_cell

from .abaqus_cards import Card, fields, key

# By dimension, the families whose names go on with the number of nodes.
_FAMILIES = {
    1: "T[23]D|R2D|RB[23]D|RAX|(?:DCC?|AC)1D",
    2: "CPS|CPEG?|CG?AX|(?:DCC?|AC|EMC)(?:2D|AX)|D?S|STRI|(?:R|M|SFM)3D",
    3: "(?:C|DCC?|AC|EC|EMC|Q)3D|SC|CSS",
}
_KINDS = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    3: {
        **{4: "tetra", 10: "tetra10", 5: "pyramid", 6: "wedge", 15: "wedge15"},
        **{8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
    },
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])[A-Z]*")  # Its last digit is its degree.
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|(?:SPRING|DASHPOT|CONN|DCOUP|D?GAP)\w*")


def elements(card: Card, by_meshio: bool) -> tuple[str, np.ndarray, np.ndarray]:
    """Return the kind, the numbers and the nodes of an *ELEMENT. A mass or a spring is a vertex.

    meshio calls a line3 a cubic beam, and does not put its middle node in the middle.
    """
    name = key(card.option("TYPE"))
    if _WITHOUT_EXTENT.fullmatch(name):
        numbers = _integers([fields(line)[:1] for line in card.lines], name).reshape(-1)
        return "vertex", numbers, np.zeros((len(numbers), 0), dtype=np.int64)
    kind = "line3" if by_meshio and name == "B33H" else _kind(name)
    width = 1 + num_nodes_per_cell[kind]
    spare = 1 if _BEAM.fullmatch(name) else 0  # A beam may add a node for its orientation.
    rows = []
    row: list[str] = []
    for line in card.lines:
        row += fields(line)
        if len(row) < width and line.endswith(","):
            continue
        if not width <= len(row) <= width + spare:
            break
        rows.append(row[:width])
        row = []
    if row:
        raise ValueError(
            f"its {name} element {row[0]!r} lists {len(row) - 1} nodes, and not {width - 1}, so it "
            "is of another type, damaged or truncated"
        )
    table = _integers(rows, name).reshape(-1, width)
    if kind == "hexahedron27":  # The centres of its faces are not in VTK's order, and of no use.
        return "hexahedron20", table[:, 0], table[:, 1:21]
    is_in_line = kind == "line3" and not by_meshio
    return kind, table[:, 0], table[:, [1, 3, 2]] if is_in_line else table[:, 1:]


def _kind(name: str) -> str:
    if beam := _BEAM.fullmatch(name):
        return "line3" if beam[1] == "2" else "line"
    for dim, families in _FAMILIES.items():
        # The 5 of STRI65 counts the unknowns at a node.
        match = re.match(rf"(?:{families})(\d+)", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in _KINDS[dim]:
            return _KINDS[dim][int(match[1])]
    raise ValueError(f"it has elements of the type {name}. Mesh with triangles or tetrahedra")


def _integers(rows: list[list[str]], name: str) -> np.ndarray:
    try:
        return np.array(rows, dtype=np.int64)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"one of its {name} elements is damaged ({error})") from error
