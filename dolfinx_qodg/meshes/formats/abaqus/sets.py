"""Abaqus's sets and surfaces, by the model's numbers of their nodes and elements."""

import warnings
from typing import NamedTuple

import numpy as np

from .cards import Card, fields, key, unquoted
from .elements import Elements
from .scopes import SPAN, Scope

_ANALYTICAL = ["SEGMENTS", "CYLINDER", "REVOLUTION"]
_SURFACE_TYPES = ["ELEMENT", "NODE", *_ANALYTICAL, "CUTTING SURFACE", "EULERIAN MATERIAL"]


class _Spelling(NamedTuple):
    """A label as its first keyword has it, and the *INSTANCE that it belongs to."""

    label: str
    card: Card
    instance: Card | None


class Sets:
    """The sets of a model, each under its scope's prefix and its label as `key` spells it.

    Attributes:
        node_surfaces: The nodes of each surface that is made of nodes.
        surfaces: For each surface of elements, these and the name of their face, line by line.
        analytical: The rigid surfaces that are given by a formula.
    """

    def __init__(self, node_numbers: np.ndarray, elements: Elements) -> None:
        self.node_surfaces: dict[str, np.ndarray] = {}
        self.surfaces: dict[str, list[tuple[np.ndarray, str]]] = {}
        self.analytical: set[str] = set()
        self._elements = elements
        self._existing = {"NSET": np.unique(node_numbers), "ELSET": elements.numbers}
        self._parts: dict[str, dict[str, list[np.ndarray]]] = {"NSET": {}, "ELSET": {}}
        self._spellings: dict[str, _Spelling] = {}
        self._unsorted: set[tuple[str, str]] = set()
        self._internal: set[str] = set()
        self._in_surfaces: set[str] = set()

    def add(self, card: Card, scope: Scope, kind: str, numbers: np.ndarray) -> None:
        """Add to the "NSET" or "ELSET" that a keyword names. A set that is named again grows."""
        label = self._label(card, scope, kind)
        self._parts[kind].setdefault(label, []).append(numbers)
        if "UNSORTED" in card.options:
            self._unsorted.add((kind, label))
        if kind == "ELSET" and "INTERNAL" in card.options:
            self._internal.add(label)

    def read_set(self, card: Card, scope: Scope) -> None:
        """Take in an *NSET or an *ELSET."""
        kind = card.keyword
        source = scope.named_by(card)
        if "GENERATE" in card.options:
            numbers = _joined([self._generated(kind, source, line) for line in card.lines])
        elif kind == "NSET" and "ELSET" in card.options:
            runs = self._elements.chosen(self.resolved("ELSET", source, [card.option("ELSET")]))
            numbers = _joined([run.block.nodes.ravel() for run in runs])
        else:
            entries = [entry for line in card.lines for entry in fields(line) if entry]
            numbers = self.resolved(kind, source, entries)
        self.add(card, scope, kind, numbers)

    def read_surface(self, card: Card, scope: Scope) -> None:
        """Take in a *SURFACE, after all sets."""
        kind = card.choice("TYPE", _SURFACE_TYPES)
        way = next((option for option in ("COMBINE", "CROP") if option in card.options), kind)
        rows = [[*fields(line), ""] for line in card.lines]
        if way == "NODE":
            label = self._label(card, scope, "NAME")
            nodes = self.resolved("NSET", scope, [row[0] for row in rows])
            self.node_surfaces[label] = np.union1d(self.node_surfaces.get(label, nodes), nodes)
        elif way == "ELEMENT":
            entries: dict[str, list[str]] = {}
            for entry, face, *_ in rows:
                entries.setdefault(key(face), []).append(entry)
                self._in_surfaces.add(scope.prefix + key(entry))
            self.surfaces.setdefault(self._label(card, scope, "NAME"), []).extend(
                (self.resolved("ELSET", scope, own), face) for face, own in entries.items()
            )
        else:
            if way in _ANALYTICAL:
                self.analytical.add(scope.prefix + key(card.option("NAME")))
            warnings.warn(
                f"The surface {unquoted(card.option('NAME'))!r} is ignored: it is made by {way}, "
                "and not of element faces or nodes.",
                stacklevel=2,
            )

    def resolved(self, kind: str, scope: Scope, entries: list[str]) -> np.ndarray:
        """Return the numbers that entries stand for, each of which is a number or a set."""
        if (numbers := scope.numbers(entries)) is not None:
            return numbers
        parts = []
        for entry in entries:
            label = scope.prefix + key(entry)
            if (number := scope.number(entry)) is not None:
                parts.append(np.array([number]))
            elif label in self._parts[kind]:
                parts.append(self._members(kind, label))
            else:
                raise ValueError(
                    f"it refers to the {kind} {unquoted(entry)[:80]!r} without defining it first"
                )
        return _joined(parts)

    def of_nodes(self) -> dict[str, np.ndarray]:
        """Return the sets and the surfaces of nodes."""
        sets = {label: self._members("NSET", label) for label in self._parts["NSET"]}
        return sets | self.node_surfaces

    def of_elements(self) -> dict[str, np.ndarray]:
        """Return the sets of elements, but none that Abaqus/CAE made only to define a surface."""
        auxiliary = self._internal & self._in_surfaces
        labels = [label for label in self._parts["ELSET"] if label not in auxiliary]
        return {label: self._members("ELSET", label) for label in labels}

    def names(self, has_several_instances: bool) -> dict[str, str]:
        """Return the name of each label. A lone instance's is added only to tell two apart."""
        names = {}
        for label, (own, card, instance) in self._spellings.items():
            names[label] = card.text.name(unquoted(own))
            if instance and (has_several_instances or key(own) in self._spellings):
                owner = instance.text.name(unquoted(instance.option("NAME")))
                names[label] = f"{owner}.{names[label]}"
        return names

    def _label(self, card: Card, scope: Scope, option: str) -> str:
        label = scope.prefix + key(card.option(option))
        self._spellings.setdefault(label, _Spelling(card.option(option), card, scope.instance))
        return label

    def _members(self, kind: str, label: str) -> np.ndarray:
        """Return a set's numbers in Abaqus's order, by which constraints pair two sets."""
        listed = _joined(self._parts[kind][label])
        numbers, first = np.unique(listed, return_index=True)
        return listed[np.sort(first)] if (kind, label) in self._unsorted else numbers

    def _generated(self, kind: str, scope: Scope, line: str) -> np.ndarray:
        """Return the numbers of a range that exist, however long it is."""
        words = fields(line)
        if len(words) in (2, 3) and all(map(str.isdecimal, words)):
            first, last, step, *_ = *(min(int(word), SPAN - 1) for word in words), 1
            if step and first <= last:
                existing = self._existing[kind]
                start, end = np.searchsorted(existing, scope.offset + np.array([first, last + 1]))
                inside = existing[start:end]
                return np.asarray(inside[(inside - scope.offset - first) % step == 0])
        raise ValueError(f"the line {line[:80]!r} of a set with GENERATE is not: first, last, step")


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])
