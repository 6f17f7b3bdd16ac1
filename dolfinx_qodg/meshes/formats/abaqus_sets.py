"""Abaqus's sets and surfaces, by the numbers of their nodes and elements."""

import warnings
from collections.abc import Callable

import numpy as np

from .abaqus_cards import Card, fields, key
from .text import readable


class Sets:
    """The sets of one instance and of the assembly, each under a label as `key` spells it.

    As in Abaqus, the labels of the instance begin with its name and a dot. A file without an
    assembly has the instance "".

    Attributes:
        members: For "NSET" and "ELSET", the numbers in each set.
        node_surfaces: The nodes of each surface that is made of nodes.
        surfaces: For each other surface, its elements and the name of their face, line by line.
    """

    def __init__(self, instance: str, nodes_of: Callable[[np.ndarray], np.ndarray]) -> None:
        self.members: dict[str, dict[str, np.ndarray]] = {"NSET": {}, "ELSET": {}}
        self.node_surfaces: dict[str, np.ndarray] = {}
        self.surfaces: dict[str, list[tuple[np.ndarray, str]]] = {}
        self._instance = instance
        self._prefix = f"{key(instance)}." if instance else ""
        self._nodes_of = nodes_of
        self._spellings: dict[str, str] = {}
        self._internal: set[str] = set()
        self._in_surfaces: set[str] = set()

    def add(self, card: Card, kind: str, numbers: np.ndarray, is_inner: bool) -> None:
        """Add to the set that a keyword names. A set that is named again grows."""
        label = self._label(card.option(kind), is_inner)
        known = self.members[kind].get(label, numbers)
        self.members[kind][label] = np.union1d(known, numbers).astype(np.int64)
        if kind == "ELSET" and "INTERNAL" in card.options:
            self._internal.add(label)

    def read_set(self, card: Card, is_inner: bool) -> None:
        """Take in an *NSET or an *ELSET."""
        kind = card.keyword
        in_instance = is_inner or "INSTANCE" in card.options
        if "GENERATE" in card.options:
            numbers = _joined([_generated(line) for line in card.lines if in_instance])
        elif kind == "NSET" and "ELSET" in card.options:
            numbers = self._nodes_of(self._resolved("ELSET", [card.option("ELSET")], in_instance))
        else:
            entries = [entry for line in card.lines for entry in fields(line) if entry]
            numbers = self._resolved(kind, entries, in_instance)
        self.add(card, kind, numbers, is_inner)

    def read_surface(self, card: Card, is_inner: bool) -> None:
        """Take in a *SURFACE, after all sets."""
        name = card.option("NAME")
        kind = key(card.options.get("TYPE", "ELEMENT"))
        way = next((option for option in ("COMBINE", "CROP") if option in card.options), kind)
        rows = [[*fields(line), ""] for line in card.lines]
        if way == "NODE":
            nodes = self._resolved("NSET", [row[0] for row in rows], is_inner)
            self.node_surfaces[self._label(name, is_inner)] = nodes
        elif way == "ELEMENT":
            entries: dict[str, list[str]] = {}
            for entry, face, *_ in rows:
                entries.setdefault(key(face), []).append(entry)
                self._in_surfaces.add(self._prefix * is_inner + key(entry))
            self.surfaces.setdefault(self._label(name, is_inner), []).extend(
                (self._resolved("ELSET", own, is_inner), face) for face, own in entries.items()
            )
        else:
            warnings.warn(
                f"The surface {name!r} is ignored: it is made by {way}, and not of element faces "
                "or nodes.",
                stacklevel=2,
            )

    def is_auxiliary(self, label: str) -> bool:
        """Tell whether Abaqus/CAE made a set of elements only to define a surface."""
        return label in self._internal and label in self._in_surfaces

    def names(self) -> dict[str, str]:
        """Return the name of each label. The instance's is added only to tell two apart."""
        names = {}
        for label, name in self._spellings.items():
            is_taken = label != key(name) and key(name) in self._spellings
            names[label] = readable(f"{self._instance}.{name}" if is_taken else name)
        return names

    def _label(self, name: str, is_inner: bool) -> str:
        label = self._prefix * is_inner + key(name)
        self._spellings.setdefault(label, name)
        return label

    def _resolved(self, kind: str, entries: list[str], in_instance: bool) -> np.ndarray:
        """Return the numbers that entries stand for, without the assembly's own nodes."""
        numbers = []
        sets = []
        for entry in entries:
            label = self._prefix * in_instance + key(entry)
            own = label.removeprefix(self._prefix)
            if own.isdecimal():
                numbers += [int(own)] * label.startswith(self._prefix)
            elif label in self.members[kind]:
                sets.append(self.members[kind][label])
            else:
                raise ValueError(f"it refers to the {kind} {entry!r} without defining it first")
        return _joined([np.array(numbers, dtype=np.int64), *sets])


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])


def _generated(line: str) -> np.ndarray:
    words = fields(line)
    if len(words) in (2, 3) and all(map(str.isdecimal, words)):
        first, last, step, *_ = *map(int, words), 1
        if step and first <= last:
            return np.arange(first, last + 1, step)
    raise ValueError(f"the line {line!r} of a set with GENERATE is not: first, last, step")
