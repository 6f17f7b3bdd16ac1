"""What *TIE, *MPC and *EQUATION say of the nodes, before the mesh is asked whether it fits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...contents import Block, dimension
from ..faces import within
from .cards import Card, fields, key, unquoted
from .model import Model
from .scopes import SPAN, Scope

DISPLACEMENTS = frozenset({1, 2, 3})
_EQUAL_MPCS = ("TIE", "PIN", "BEAM")  # A rigid beam without length is a tie.


class Link(NamedTuple):
    """A constraint among some nodes.

    Attributes:
        keyword: That of its card.
        nodes: Their indices.
        weights: The factor of each node, if it is a linear equation.
        equal: The degrees of freedom in which it makes two nodes equal, if that is what it says.
    """

    keyword: str
    nodes: list[int]
    weights: list[float] | None = None
    equal: frozenset[int] = frozenset()


class Side(NamedTuple):
    """A surface: its name, its faces in the mesh, and all of its nodes."""

    name: str
    faces: list[Block]
    nodes: np.ndarray


class Tie(NamedTuple):
    """Two surfaces that stick together where they are no further apart than `reach`."""

    keyword: str
    secondary: Side
    main: Side
    reach: float


def ties(model: Model, scopes: list[Scope]) -> Iterator[Tie]:
    """Yield the pairs of surfaces of *TIE, and of *CONTACT PAIR with TIED."""
    for scope in scopes:
        for card in scope.cards:
            is_tied = any(len(name) > 1 and "TIED".startswith(name) for name in card.options)
            if card.keyword == "TIE" or (card.keyword == "CONTACT PAIR" and is_tied):
                yield from _ties(model, card, scope)


def links(model: Model, scopes: list[Scope]) -> Iterator[Link]:
    """Yield the constraints of *MPC and *EQUATION. A later step's removal does not count."""
    for scope in scopes:
        for card in scope.cards:
            if card.keyword == "MPC":
                yield from _mpcs(model, card, scope)
            elif card.keyword == "EQUATION" and not card.options.keys() & {"REMOVE", "REMOVE ALL"}:
                yield from _equations(model, card, scope)


def _ties(model: Model, card: Card, scope: Scope) -> Iterator[Tie]:
    if option := next((o for o in ("CYCLIC SYMMETRY", "MULTISTAGE") if o in card.options), None):
        raise ValueError(
            f"its *TIE with {option} ties the sides of a sector, which cannot be joined. Mesh the "
            "whole ring, or remove the keyword to make them boundaries"
        )
    if not card.lines:
        raise ValueError(f"a *{card.keyword} names no surfaces, so it is damaged or truncated")
    tolerance = card.options.get("POSITION TOLERANCE", "")
    (reach,) = card.numbers([tolerance], tolerance)
    for line in card.lines:
        if len(names := fields(line)) < 2:
            raise card.damaged(line)
        secondary, main = (_side(model, card, scope, name) for name in names[:2])
        if "TIED NSET" in card.options:
            tied = model.indices(model.sets.resolved("NSET", scope, [card.option("TIED NSET")]))
            nodes = np.intersect1d(secondary.nodes, tied)
            secondary = Side(secondary.name, within(secondary.faces, tied), nodes)
        yield Tie(card.keyword, secondary, main, reach)


def _side(model: Model, card: Card, scope: Scope, name: str) -> Side:
    label = scope.prefix + key(name)
    faces = []
    nodes = np.zeros(0, dtype=int)
    if label in model.sets.surfaces:
        found = model.surface(label)
        nodes = np.concatenate([model.stray_nodes(label), *(face.nodes.ravel() for face in found)])
        faces = [face for face in found if dimension(face.kind) == model.dim - 1]
    elif label in model.sets.node_surfaces:
        nodes = model.indices(model.sets.node_surfaces[label])
        faces = within(model.boundary, nodes)
    elif label not in model.sets.analytical:
        raise ValueError(
            f"its *{card.keyword} names {unquoted(name)!r}, which is no *SURFACE of element faces "
            "or nodes"
        )
    return Side(unquoted(name), faces, np.unique(nodes[nodes >= 0]))


def _mpcs(model: Model, card: Card, scope: Scope) -> Iterator[Link]:
    """A line that begins with a number, which in Abaqus is 0, goes on with the one before."""
    rows: list[list[str]] = []
    for line in card.lines:
        words = [word for word in fields(line) if word]
        if rows and words[0].isdecimal() and ("USER" not in card.options or words[0] == "0"):
            rows[-1] += words[words[0] == "0" :]
        else:
            rows.append(words)
    for kind, *entries in rows:
        if key(kind) in _EQUAL_MPCS:
            if len(entries) != 2:
                raise card.damaged(", ".join([kind, *entries]))
            for pair in _tuples(model, card, scope, entries):
                yield Link("MPC", pair, equal=DISPLACEMENTS)
        else:
            nodes = _indices(model, card, scope, entries)
            # CalculiX's mean rotation of some nodes is a weighted sum of their displacements.
            yield Link("MPC", nodes, [1.0] * len(nodes) if key(kind) == "MEANROT" else None)


def _equations(model: Model, card: Card, scope: Scope) -> Iterator[Link]:
    """An equation is its number of terms, and then a node, an unknown and a weight for each."""
    lines = iter(card.lines)
    for line in lines:
        count, *rest = fields(line)
        if rest or not count.isdecimal() or not int(count):
            raise card.damaged(line)
        words: list[str] = []
        while len(words) < 3 * int(count) and (following := next(lines, None)):
            line = following
            words += fields(line)
            words += [""] * (len(words) % 3 == 2)  # A last weight that is left out.
        if len(words) != 3 * int(count):
            raise card.damaged(line)
        unknowns, weights = (card.numbers(words[i::3], line) for i in (1, 2))
        kept = np.flatnonzero(weights)
        unknowns, weights = unknowns[kept].astype(int).tolist(), weights[kept].tolist()
        is_equality = len(kept) == 2 and unknowns[0] == unknowns[1] and sum(weights) == 0
        equal = frozenset(unknowns if is_equality else ())
        for nodes in _tuples(model, card, scope, [words[3 * i] for i in kept]):
            yield Link("EQUATION", nodes, weights, equal)


def _tuples(model: Model, card: Card, scope: Scope, entries: list[str]) -> list[list[int]]:
    """Return the first node of each entry, then the second, and so on. A lone one is in all."""
    columns = [_indices(model, card, scope, [entry]) for entry in entries]
    count = max(map(len, columns), default=0)
    if any(len(column) not in (1, count) for column in columns):
        raise ValueError(f"its *{card.keyword} pairs the sets {entries}, whose sizes differ")
    return [[column[i % len(column)] for column in columns] for i in range(count)]


def _indices(model: Model, card: Card, scope: Scope, entries: list[str]) -> list[int]:
    numbers = model.sets.resolved("NSET", scope, entries)
    indices = model.indices(numbers)
    if len(missing := numbers[indices < 0]):
        raise ValueError(
            f"its *{card.keyword} has the node {missing[0] % SPAN}, which no *NODE has"
        )
    return list(indices.tolist())
