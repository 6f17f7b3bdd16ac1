"""Abaqus's types of element, the lines that list elements, and the names of their faces."""

import re
from typing import NamedTuple

import numpy as np
from meshio._common import num_nodes_per_cell

from ...contents import Block, dimension
from ..faces import faces
from .cards import Card, fields, key
from .scopes import SPAN, Scope

# By dimension, the families whose names go on with the number of nodes.
_SHELLS = "[DU]?S|STRI|(?:R|M|SFM)3D"
_FAMILIES = {
    1: "T[23]D|R2D|RB[23]D|RAX|(?:DCC?|AC)1D",
    2: f"CPS|CPEG?|CG?AX|(?:DCC?|AC|EMC)(?:2D|AX)|{_SHELLS}",
    3: "(?:C|DCC?|AC|EC|EMC|FC?|Q)3D|SC|CSS",
}
_KINDS = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    3: {
        **{4: "tetra", 10: "tetra10", 5: "pyramid", 6: "wedge", 15: "wedge15"},
        **{8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
    },
}
# Beams, and shells of revolution. The last digit is the degree.
_BEAM = re.compile(r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|MG?AX)([123])[A-Z]*")
_POINT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING1|DASHPOT1|DCOUP\w*")
_CONNECTOR = re.compile(r"(?:SPRING|DASHPOT|CONN|D?GAP|JOINT)\w*|D")  # D is of a fluid network.
# With so many nodes on each line, the elements are rather quadrilaterals or hexahedra.
_MISTAKEN = {"triangle": 4, "tetra": 8, "wedge": 8}


class Run(NamedTuple):
    """Elements of one of Abaqus's types, and their numbers. A mass or a spring is a vertex."""

    type: str
    numbers: np.ndarray
    block: Block

    @property
    def is_connector(self) -> bool:
        """Whether these are springs or the like, which link nodes and have no shape."""
        return _CONNECTOR.fullmatch(self.type) is not None

    def part(self, chosen: np.ndarray) -> "Run":
        """Return some of the elements."""
        block = self.block._replace(nodes=self.block.nodes[chosen])
        return Run(self.type, self.numbers[chosen], block)

    def face(self, label: str) -> Block | None:
        """Return the face that a surface names. Any side of a shell or a beam is all of it."""
        sides = faces(self.block)
        labels = {f"{letter}{i}": side for letter in "SE" for i, side in enumerate(sides, start=1)}
        if dimension(self.block.kind) == 2 and re.match(rf"(?:{_SHELLS})\d", self.type):
            # CalculiX counts the two sides of a shell first, and then its edges.
            labels |= {f"S{i}": side for i, side in enumerate([self.block] * 2 + sides, start=1)}
        if not sides or label in ("SPOS", "SNEG", "SP", "SN"):
            return self.block
        return labels.get(label)


def elements(card: Card, scope: Scope, by_meshio: bool) -> Run:
    """Return the elements of an *ELEMENT.

    meshio calls a line3 a cubic beam, and does not put its middle node in the middle.
    """
    name = key(card.option("TYPE"))
    if _POINT.fullmatch(name) or _CONNECTOR.fullmatch(name):
        numbers = _numbers([fields(line)[0] for line in card.lines], scope, name)
        return Run(name, numbers, Block("vertex", np.zeros((len(numbers), 0), dtype=int), None))
    kind = "line3" if by_meshio and name == "B33H" else _kind(name)
    width = 1 + num_nodes_per_cell[kind]
    lines = [line.rstrip(", \t") for line in card.lines]
    words = np.array(",".join(lines).split(","), dtype=object)
    lengths = np.array([line.count(",") + 1 for line in lines], dtype=int)
    if len(lines) and np.all(lengths - 1 == _MISTAKEN.get(kind)):
        raise _miscounted(name, words[0], lengths[0], width)
    chosen = words[_starts(lengths, width, words, name)[:, None] + np.arange(width)]
    table = _numbers(chosen.ravel(), scope, name).reshape(-1, width)
    nodes = table[:, [1, 3, 2]] if kind == "line3" and not by_meshio else table[:, 1:]
    if kind == "hexahedron27":  # The centres of its faces are not in VTK's order, and of no use.
        return Run(name, table[:, 0], Block("hexahedron20", nodes[:, :20], None))
    return Run(name, table[:, 0], Block(kind, nodes, None))


def _starts(lengths: np.ndarray, width: int, words: np.ndarray, name: str) -> np.ndarray:
    """Return where each element begins among the words of lines of these lengths.

    As in CalculiX, a short line goes on in the next, and the rest of a long one does not count.
    An element of several lines must end with the last, or it has taken in another element.
    """
    firsts = np.cumsum(lengths) - lengths
    if np.all(lengths >= width):
        return firsts
    starts = []
    found = 0
    for first, length in zip(firsts.tolist(), lengths.tolist(), strict=True):
        if not found:
            starts.append(first)
        elif found + length > width:
            break
        found = found + length if found + length < width else 0
    if found:
        raise _miscounted(name, words[starts[-1]], found, width)
    return np.array(starts)


def _miscounted(name: str, number: str, length: int, width: int) -> ValueError:
    return ValueError(
        f"its {name} element {number.strip()[:80]!r} lists {length - 1} nodes, and not "
        f"{width - 1}, so it is of another type, damaged or truncated"
    )


def _kind(name: str) -> str:
    if beam := _BEAM.fullmatch(name):
        return "line3" if beam[1] == "2" else "line"
    for dim, families in _FAMILIES.items():
        # The 5 of STRI65 counts the unknowns at a node.
        match = re.match(rf"(?:{families})(\d+)", name.replace("STRI65", "STRI6"))
        if match and int(match[1]) in _KINDS[dim]:
            return _KINDS[dim][int(match[1])]
    whose = "user elements" if re.match(r"V?U\d", name) else "elements"
    raise ValueError(f"it has {whose} of the type {name}. Mesh with triangles or tetrahedra")


def _numbers(words: list[str] | np.ndarray, scope: Scope, name: str) -> np.ndarray:
    numbers = scope.numbers(words)
    if numbers is None:
        wrong = next(word for word in words if scope.number(word) is None)
        raise ValueError(f"one of its {name} elements is damaged: {wrong[:80]!r} is no number")
    return numbers


class Elements:
    """All elements of a model, in one run for each type.

    Attributes:
        runs: These runs.
        numbers: Those of all elements, sorted.
    """

    def __init__(self, runs: list[Run]) -> None:
        types: dict[str, list[Run]] = {}
        for run in runs:
            types.setdefault(run.type, []).append(run)
        self.runs = []
        for name, own in types.items():
            nodes = np.vstack([run.block.nodes for run in own])
            numbers = np.concatenate([run.numbers for run in own])
            self.runs.append(Run(name, numbers, own[0].block._replace(nodes=nodes)))
        listed = np.concatenate([np.zeros(0, dtype=int), *(run.numbers for run in self.runs)])
        self._order = np.argsort(listed, kind="stable")
        self.numbers = listed[self._order]
        if len(twice := self.numbers[1:][np.diff(self.numbers) == 0]):
            raise ValueError(
                f"two elements have the same number, {twice[0] % SPAN}. Save one mesh to a file"
            )

    def chosen(self, numbers: np.ndarray) -> list[Run]:
        """Return those of some elements that exist, in the order of the file."""
        at = np.searchsorted(self.numbers, numbers)
        exists = at < len(self.numbers)
        exists[exists] = self.numbers[at[exists]] == numbers[exists]
        rows = np.sort(self._order[at[exists]])
        found = []
        for run in self.runs:
            own, rows = np.split(rows, [np.searchsorted(rows, len(run.numbers))])
            rows = rows - len(run.numbers)
            found += [run.part(own)] if len(own) else []
        return found
