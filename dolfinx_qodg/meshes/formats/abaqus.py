"""The mesh in an Abaqus input file, as Abaqus/CAE, Gmsh and meshio write it.

meshio's reader knows few types of element, and ignores surfaces and the place of an instance.
"""

import warnings
from pathlib import Path

import numpy as np
import scipy  # It imports a part at its first use.

from ..contents import Block, Contents, dimension
from .abaqus_cards import Card, cards, fields, key
from .abaqus_elements import elements
from .abaqus_sets import Sets
from .faces import boundary, faces
from .node_numbers import indexer
from .sets import grouped
from .text import reals

# These make or move nodes and elements.
_REFUSED = {
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"),
    *("IMPORT", "IMPERFECTION", "SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
}
_CONSTRAINTS = {"TIE", "MPC", "EQUATION"}

type _Run = tuple[np.ndarray, Block]  # Elements with their numbers.


def read(path: Path) -> Contents:
    """Read an .inp file, or raise a ValueError that says what is wrong with it."""
    deck = cards(path)
    instance, inner, outer = _scopes(deck)
    _check_keywords(inner + outer)
    by_meshio = any("written by meshio" in line for c in deck[:1] for line in c.lines)
    tables = []
    runs: list[_Run] = []
    sets = Sets(instance.option("NAME") if instance else "", lambda n: _nodes_of(runs, n))
    for card in inner:
        if card.keyword == "NODE":
            tables.append(_nodes(card))
            if "NSET" in card.options:
                sets.add(card, "NSET", tables[-1][:, 0], True)
        elif card.keyword == "ELEMENT":
            kind, numbers, nodes = elements(card, by_meshio)
            runs.append((numbers, Block(kind, nodes, None)))
            if "ELSET" in card.options:
                sets.add(card, "ELSET", numbers, True)
        elif card.keyword in sets.members:
            sets.read_set(card, True)
    for card in outer:
        if card.keyword == "ELEMENT" and dimension(elements(card, by_meshio)[0]) > 1:
            raise ValueError("its assembly has elements outside the instance. Merge them into it")
        if card.keyword in sets.members:
            sets.read_set(card, False)
        elif card.keyword in ("NODE", "ELEMENT"):
            for kind in sets.members.keys() & card.options.keys():
                sets.add(card, kind, np.zeros(0), False)
    for scope in inner, outer:
        for card in scope:
            if card.keyword == "SURFACE":
                sets.read_surface(card, scope is inner)
    table = np.vstack([np.zeros((0, 4)), *tables])
    if not len(table):
        raise ValueError("it has no *NODE, so it is empty, truncated or no Abaqus input file")
    points = _placed(table[:, 1:], instance) if instance else table[:, 1:]
    return _contents(table[:, 0].astype(np.int64), points, runs, sets)


def _scopes(deck: list[Card]) -> tuple[Card | None, list[Card], list[Card]]:
    """Return the instance, the keywords of its part and its own, and those outside."""
    parts: dict[str, list[Card]] = {}
    instances = []
    own: list[Card] = []
    outer: list[Card] = []
    current = outer
    for card in deck:
        if card.keyword == "PART":
            current = parts.setdefault(key(card.option("NAME")), [])
        elif card.keyword == "INSTANCE":
            instances.append(card)
            current = own
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outer
        else:
            current.append(card)
    keywords = [card.keyword for card in deck]
    for name in "PART", "INSTANCE", "ASSEMBLY":
        if keywords.count(name) > keywords.count(f"END{name}"):
            raise ValueError(f"it is truncated, as *END {name} is missing. Save or copy it again")
    if len(instances) > 1:
        names = [card.option("NAME") for card in instances]
        raise ValueError(f"it has several instances, {names}. Merge them into one part")
    if not instances:
        if len(parts) > 1:
            raise ValueError("it has several parts and no *INSTANCE. Save exactly one part")
        return None, [card for part in (*parts.values(), outer) for card in part], []
    part = instances[0].option("PART")
    if key(part) not in parts:
        raise ValueError(f"the part {part!r} of its instance is not in the file")
    return instances[0], parts[key(part)] + own, outer


def _check_keywords(deck: list[Card]) -> None:
    for keyword, options, lines in deck:
        # A *SYSTEM without data returns to the global coordinates.
        if keyword in _REFUSED and (lines or keyword != "SYSTEM"):
            raise ValueError(
                f"it makes or moves its mesh with *{keyword}. List all nodes and elements, in "
                "global coordinates"
            )
        if keyword == "NODE" and key(options.get("SYSTEM", "R")) != "R":
            raise ValueError(
                f"it has *NODE, SYSTEM={options['SYSTEM']}. Give Cartesian coordinates"
            )
    for keyword in sorted(_CONSTRAINTS & {card.keyword for card in deck}):
        warnings.warn(
            f"The file's *{keyword} is ignored: what it couples is not joined.", stacklevel=2
        )


def _row(card: Card, line: str, lengths: tuple[int, ...]) -> list[float]:
    """Return the numbers of a line. One that is left out is 0."""
    words = [word or "0" for word in fields(line)]
    try:
        if len(words) in lengths:
            return list(reals(words).tolist())
    except ValueError:
        pass
    raise ValueError(
        f"the line {line[:80]!r} of *{card.keyword} is damaged or truncated, or holds a parameter"
    )


def _nodes(card: Card) -> np.ndarray:
    """Return the number and three coordinates of each node. A normal may follow these."""
    rows = [[*_row(card, line, (2, 3, 4, 7)), 0, 0][:4] for line in card.lines]
    return np.array(rows).reshape(-1, 4)


def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """Translate, and then turn by an angle in degrees about the axis through two points."""
    for line in instance.lines[:1]:
        points = points + np.array([*_row(instance, line, (1, 2, 3)), 0, 0][:3])
    for line in instance.lines[1:]:
        start, end, (angle,) = np.split(np.array(_row(instance, line, (7,))), [3, 6])
        if angle and np.array_equal(start, end):
            raise ValueError("the axis of the rotation of its instance has no direction")
        if angle:
            axis = (end - start) / np.linalg.norm(end - start)
            rotation = scipy.spatial.transform.Rotation.from_rotvec(angle * axis, degrees=True)
            points = start + rotation.apply(points - start)
    return points


def _chosen(runs: list[_Run], numbers: np.ndarray) -> list[Block]:
    blocks = [b._replace(nodes=b.nodes[np.isin(own, numbers)]) for own, b in runs]
    return [block for block in blocks if block.nodes.size]


def _nodes_of(runs: list[_Run], numbers: np.ndarray) -> np.ndarray:
    return np.concatenate([numbers[:0], *(b.nodes.ravel() for b in _chosen(runs, numbers))])


def _contents(numbers: np.ndarray, points: np.ndarray, runs: list[_Run], sets: Sets) -> Contents:
    indices = indexer(numbers, points)
    listed = np.concatenate([numbers[:0], *(own for own, _ in runs)])
    if len(np.unique(listed)) < len(listed):
        raise ValueError("two elements have the same number. Save one mesh to a file")
    runs = [(own, b._replace(nodes=indices(b.nodes))) for own, b in runs if b.nodes.size]
    if not runs:
        raise ValueError("it has no *ELEMENT with cells, so it is truncated or holds no mesh")
    blocks = [block for _, block in runs]
    names = sets.names()
    element_sets = {
        names[label]: _chosen(runs, members)
        for label, members in sets.members["ELSET"].items()
        if not sets.is_auxiliary(label)
    }
    for label, lines in sets.surfaces.items():
        for members, face in lines:
            if len(missing := np.setdiff1d(members, listed)) == len(members) > 0:
                raise ValueError(f"its surface {names[label]!r} lacks the element {missing[0]}")
            found = _surface(names[label], _chosen(runs, members), face, blocks)
            element_sets.setdefault(names[label], []).extend(found)
    node_sets = {
        names[label]: indices(members)
        for label, members in (sets.members["NSET"] | sets.node_surfaces).items()
    }
    return grouped(points, blocks, element_sets, node_sets)


def _surface(name: str, chosen: list[Block], face: str, blocks: list[Block]) -> list[Block]:
    """Return one face of some elements. Without a name for it, their faces on the boundary."""
    dim = max(dimension(block.kind) for block in blocks)
    outside = [] if face else boundary(blocks)
    found = []
    for block in chosen:
        sides = faces(block)
        if face in ("SPOS", "SNEG") or (not face and dimension(block.kind) < dim):
            found.append(block)
        elif not face:
            found += [_common(a, b) for a in outside for b in sides if a.kind == b.kind]
        elif face[0] in "SE" and face[1:].isdecimal() and 0 < int(face[1:]) <= len(sides):
            found.append(sides[int(face[1:]) - 1])
        else:
            raise ValueError(f"its surface {name!r} asks for the face {face} of a {block.kind}")
    return found


def _common(one: Block, other: Block) -> Block:
    _, labels = np.unique(np.sort(np.vstack([one.nodes, other.nodes])), axis=0, return_inverse=True)
    own, others = np.split(labels.ravel(), [len(one.nodes)])
    return one._replace(nodes=one.nodes[np.isin(own, others)])
