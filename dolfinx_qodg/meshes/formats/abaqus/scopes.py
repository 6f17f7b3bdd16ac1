"""The instances of a model and its assembly, each of which has numbers and labels of its own."""

import collections
from typing import NamedTuple

import numpy as np
import scipy  # It imports a part at its first use.

from .cards import Card, fields, key, unquoted

SPAN = 10**12  # The numbers of a scope lie below this. Abaqus's own end at 10**9.


class Scope(NamedTuple):
    """An instance, or all that is outside the instances.

    Attributes:
        cards: The keywords of the instance's part and its own.
        offset: What makes its numbers of nodes and elements unique in the model.
        instance: Its *INSTANCE.
        inner: Outside, the instances by their `prefix`.
    """

    cards: list[Card]
    offset: int
    instance: Card | None
    inner: dict[str, "Scope"]

    @property
    def prefix(self) -> str:
        """What its labels begin with, seen from outside."""
        return f"{key(self.instance.option('NAME'))}." if self.instance else ""

    def named_by(self, card: Card) -> "Scope":
        """Return the scope of a set's members: that of its INSTANCE=, or else this one."""
        if "INSTANCE" not in card.options or not self.inner:
            return self
        name = card.option("INSTANCE")
        if f"{key(name)}." not in self.inner:
            raise ValueError(f"it refers to the instance {unquoted(name)!r} without defining it")
        return self.inner[f"{key(name)}."]

    def number(self, entry: str) -> int | None:
        """Return the model's number for an entry such as 7 or Plate-1.7, and None for a label."""
        name, dot, digits = key(entry).rpartition(".")
        scope = self.inner.get(name + dot) if dot else self
        if scope is None or not digits.isdecimal():
            return None
        if int(digits) >= SPAN:
            raise ValueError(f"the number {digits[:80]} is too large for a node or an element")
        return scope.offset + int(digits)

    def numbers(self, entries: list[str] | np.ndarray) -> np.ndarray | None:
        """Return the same for many entries, or None if any is a label."""
        try:
            plain = np.array(entries, dtype=np.int64)
            if np.all((plain >= 0) & (plain < SPAN)):
                return self.offset + plain
        except (ValueError, OverflowError):
            pass
        found = list(map(self.number, entries))
        return None if None in found else np.array(found, dtype=np.int64)

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Translate, and then turn by an angle in degrees about the axis through two points."""
        if self.instance is None:
            return points
        for line in self.instance.lines[:1]:
            points = points + _padded(self.instance, line, 3)
        for line in self.instance.lines[1:]:
            if len(fields(line)) < 7:
                raise self.instance.damaged(line)
            start, end, (angle,) = np.split(_padded(self.instance, line, 7), [3, 6])
            if angle and np.array_equal(start, end):
                raise ValueError("the axis of the rotation of its instance has no direction")
            if angle:
                axis = (end - start) / np.linalg.norm(end - start)
                rotation = scipy.spatial.transform.Rotation.from_rotvec(angle * axis, degrees=True)
                points = start + rotation.apply(points - start)
        return points


def scopes(deck: list[Card]) -> list[Scope]:
    """Return the instances, and last what is outside them. That is all, if there are none."""
    _check_closed(deck)
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    outer: list[Card] = []
    current = outer
    for card in deck:
        if card.keyword == "PART":
            current = parts.setdefault(key(card.option("NAME")), [])
        elif card.keyword == "INSTANCE":
            current = []
            instances.append((card, current))
        elif card.keyword in ("END PART", "END INSTANCE"):
            current = outer
        else:
            current.append(card)
    if not instances:
        if len(parts) > 1:
            raise ValueError("it has several parts and no *INSTANCE. Save exactly one part")
        return [Scope([card for part in (*parts.values(), outer) for card in part], 0, None, {})]
    inner = {}
    for index, (card, own) in enumerate(instances):
        part = card.option("PART")
        if key(part) not in parts:
            raise ValueError(f"the part {unquoted(part)!r} of its instance is not in the file")
        scope = Scope(parts[key(part)] + own, index * SPAN, card, {})
        if scope.prefix in inner:
            raise ValueError(f"two instances have the name {unquoted(card.option('NAME'))!r}")
        inner[scope.prefix] = scope
    return [*inner.values(), Scope(outer, len(inner) * SPAN, None, inner)]


def _check_closed(deck: list[Card]) -> None:
    """CalculiX needs no *END PART, but then a step shows that the mesh is whole."""
    counts = collections.Counter(card.keyword for card in deck)
    if counts["STEP"] and not counts["INSTANCE"]:
        return
    for name in "PART", "INSTANCE", "ASSEMBLY":
        if counts[name] > counts[f"END {name}"]:
            raise ValueError(f"it is truncated, as *END {name} is missing. Save or copy it again")


def _padded(card: Card, line: str, length: int) -> np.ndarray:
    words = fields(line)
    if len(words) > length:
        raise card.damaged(line)
    return np.pad(card.numbers(words, line), (0, length - len(words)))
