"""The nodes, elements, sets and surfaces of all instances together."""

import functools

import numpy as np

from ...contents import Block, Contents, dimension
from ...incidence import row_keys
from ..faces import boundary, faces, selected
from ..node_numbers import indexer
from ..sets import grouped
from ..strays import find_strays
from .cards import Card
from .elements import Elements, Run, elements
from .nodes import nodes
from .scopes import SPAN, Scope
from .sets import Sets

_SET_OF = {"NODE": "NSET", "ELEMENT": "ELSET"}


class Model:
    """A model before its constraints. In its blocks, nodes are indices of its points.

    Attributes:
        points: The places of the nodes.
        indices: What finds the index of a node by its number, or -1.
        blocks: The cells, and the elements that are their facets or edges.
        dim: That of the cells.
        left_out: The types of the other elements that have an extent, each with their number.
        sets: The sets and surfaces.
    """

    def __init__(self, scopes: list[Scope], by_meshio: bool) -> None:
        tables = []
        runs = []
        definitions: list[tuple[Card, Scope, np.ndarray | None]] = []
        for scope in scopes:
            for card in scope.cards:
                if card.keyword == "NODE":
                    tables.append(nodes(card, scope))
                    definitions.append((card, scope, tables[-1][0]))
                elif card.keyword == "ELEMENT":
                    runs.append(elements(card, scope, by_meshio))
                    definitions.append((card, scope, runs[-1].numbers))
                elif card.keyword in _SET_OF.values():
                    definitions.append((card, scope, None))
        if not tables:
            raise ValueError(
                "it has no *NODE, so it holds no mesh of its own, is truncated, or is no Abaqus "
                "input file"
            )
        self._numbers, self.points = map(np.concatenate, zip(*tables, strict=True))
        self.indices = indexer(self._numbers, self.points)
        self._elements = Elements(runs)
        self._sort_out_elements()
        self.sets = Sets(self._numbers, self._elements)
        for card, scope, numbers in definitions:
            if numbers is None:
                self.sets.read_set(card, scope)
            elif _SET_OF[card.keyword] in card.options:
                self.sets.add(card, scope, _SET_OF[card.keyword], numbers)
        for scope in scopes:
            for card in scope.cards:
                if card.keyword == "SURFACE":
                    self.sets.read_surface(card, scope)
        self._names = self.sets.names(has_several_instances=len(scopes[-1].inner) > 1)

    @functools.cached_property
    def boundary(self) -> list[Block]:
        """The faces that belong to one cell only."""
        return boundary(self.blocks)

    def contents(self) -> Contents:
        """Return the mesh, with a group for each set and surface."""
        element_sets: dict[str, list[Block]] = {}
        node_sets: dict[str, np.ndarray] = {}
        for label, numbers in self.sets.of_elements().items():
            found = [run.block for run in self._chosen(numbers)]
            element_sets.setdefault(self._names[label], []).extend(found)
        for label in self.sets.surfaces:
            element_sets.setdefault(self._names[label], []).extend(self.surface(label))
        for label, numbers in self.sets.of_nodes().items():
            node_sets[self._names[label]] = self.indices(numbers)
        return grouped(self.points, self.blocks, element_sets, node_sets)

    def surface(self, label: str) -> list[Block]:
        """Return the faces of a surface of elements, as far as these are in the mesh."""
        name = self._names[label]
        found = []
        for numbers, face in self.sets.surfaces[label]:
            if len(numbers) and not self._elements.chosen(numbers):
                raise ValueError(f"its surface {name!r} lacks the element {numbers[0] % SPAN}")
            for run in self._chosen(numbers):
                if not face and dimension(run.block.kind) < self.dim:
                    found.append(run.block)
                elif face in ("", "EDGE"):
                    found += self._on_boundary(faces(run.block))
                elif side := run.face(face):
                    found.append(side)
                else:
                    kind = run.block.kind
                    raise ValueError(f"its surface {name!r} asks for the face {face} of a {kind}")
        return found

    def stray_nodes(self, label: str) -> np.ndarray:
        """Return the nodes of a surface's elements that are not in the mesh."""
        numbers = [np.intersect1d(own, self._strays) for own, _ in self.sets.surfaces[label]]
        runs = [run for own in numbers for run in self._elements.chosen(own)]
        rows = [run.block.nodes.ravel() for run in runs]
        return self.indices(np.concatenate([np.zeros(0, dtype=int), *rows]))

    def number(self, index: int) -> int:
        """Return a node's number in its instance."""
        return int(self._numbers[index] % SPAN)

    def _sort_out_elements(self) -> None:
        """Tell the mesh from the shells, beams and springs beside it."""
        runs = [self._indexed(run) for run in self._elements.runs if run.block.nodes.size]
        self.dim = max((dimension(run.block.kind) for run in runs), default=0)
        if self.dim < 2:
            raise ValueError(_without_cells([run.type for run in self._elements.runs]))
        blocks = [run.block for run in runs]
        is_stray = find_strays(blocks, len(self.points))
        self.blocks = selected(blocks, ~is_stray)
        self._strays = np.concatenate([run.numbers for run in runs])[is_stray]
        left_out = self._elements.chosen(self._strays)
        left_out += [run for run in self._elements.runs if run.is_connector]
        self.left_out = [(run.type, len(run.numbers)) for run in left_out]

    def _indexed(self, run: Run) -> Run:
        return run._replace(block=run.block._replace(nodes=self.indices(run.block.nodes)))

    def _chosen(self, numbers: np.ndarray) -> list[Run]:
        """Return those of some elements that are in the mesh."""
        runs = self._elements.chosen(numbers[~np.isin(numbers, self._strays)])
        return [self._indexed(run) for run in runs if run.block.nodes.size]

    def _on_boundary(self, sides: list[Block]) -> list[Block]:
        found = []
        for outer in self.boundary:
            rows = [side.nodes for side in sides if side.kind == outer.kind]
            own, others = np.split(row_keys(np.vstack([outer.nodes, *rows])), [len(outer.nodes)])
            found.append(outer._replace(nodes=outer.nodes[np.isin(own, others)]))
        return found


def _without_cells(types: list[str]) -> str:
    if not types:
        return "it has no *ELEMENT, so it is truncated or holds no mesh"
    what = "a fluid network" if "D" in types else "beams, trusses, springs or masses"
    return (
        f"it has no solid or plane elements, only {what} ({', '.join(types)}). Mesh a volume, or "
        "an area in the xy plane"
    )
