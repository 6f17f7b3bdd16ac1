"""From constraints to shared nodes.

A mesh has one way to hold a constraint: two cells share a facet. So nodes are merged where they
coincide, are made equal, and close whole facets. What holds the mesh only to nodes outside the
cells is a boundary condition, which the user poses anew. Anything else is refused.
"""

import numpy as np
import scipy  # It imports a part at its first use.

from ...incidence import components
from ...matching import SAME_NODE
from ..faces import cells_of, corners, renumbered, selected
from ..interfaces import doubled, overlap, shared
from .constraints import DISPLACEMENTS, Link, Tie
from .model import Model

_SCALARS = {0, 8, 9, 11}  # The temperature in CalculiX, pressure, potential and temperature.


def merged_indices(model: Model, ties: list[Tie], links: list[Link]) -> np.ndarray:
    """Return for each node the first of those that it is merged with."""
    if not np.isfinite(model.points).all():
        raise ValueError("a coordinate is NaN or infinite")
    tolerances = _tolerances(model)
    is_inside = np.isfinite(tolerances)
    supports: list[Link] = []
    joints: list[Tie] = []
    for tie in ties:
        sides = tie.secondary.nodes, tie.main.nodes
        if all(is_inside[nodes].any() for nodes in sides):
            joints.append(tie)
        else:
            supports.append(Link(tie.keyword, np.concatenate(sides).tolist()))
    equalities: list[Link] = []
    for link in links:
        (supports if _is_support(link, is_inside) else equalities).append(link)

    _check_equalities(model, equalities, tolerances)
    pairs = [np.array([link.nodes for link in equalities], dtype=int).reshape(-1, 2)]
    pairs += [_coincident(model, tie, tolerances) for tie in joints]
    groups = components(len(model.points), *pairs)
    merged = np.unique(groups, return_index=True)[1][groups]
    for tie in joints:
        _check_tie(model, tie, merged)
    _check_facets_close(model, equalities, merged)
    _check_supports(model, supports, merged, is_inside)
    return np.asarray(merged)


def _tolerances(model: Model) -> np.ndarray:
    """Return how near another node must be to each. It is infinite for those of no cell."""
    sizes = np.full(len(model.points), np.inf)
    for block in cells_of(model.blocks):
        widths = np.ptp(model.points[corners(block)], axis=1).max(axis=1, keepdims=True)
        np.minimum.at(sizes, block.nodes, np.broadcast_to(widths, block.nodes.shape))
    return SAME_NODE * sizes


def _is_support(link: Link, is_inside: np.ndarray) -> bool:
    """Tell whether a constraint holds one node of the cells, or a reference node their mean."""
    own = [i for i, node in enumerate(link.nodes) if is_inside[node]]
    if len({link.nodes[i] for i in own}) < 2:
        return True
    has_reference = len(own) < len(link.nodes)
    return has_reference and bool(link.weights and len({link.weights[i] > 0 for i in own}) == 1)


def _named(model: Model, link: Link) -> str:
    first, second, *others = (model.number(node) for node in dict.fromkeys(link.nodes))
    nodes = f"{first}, {second} and others" if others else f"{first} and {second}"
    return f"its *{link.keyword} ties the nodes {nodes}"


def _check_equalities(model: Model, links: list[Link], tolerances: np.ndarray) -> None:
    """Raise unless each makes two nodes at one place equal, in a whole field."""
    remedy = "Mesh the parts with shared nodes, or remove the keyword"
    unknowns: dict[frozenset[int], set[int]] = {}
    for link in links:
        if not link.equal:
            raise ValueError(f"{_named(model, link)} otherwise than by equality. {remedy}")
        gap = np.linalg.norm(np.subtract(*model.points[link.nodes]))
        if gap > tolerances[link.nodes].min():
            raise ValueError(
                f"{_named(model, link)}, which do not coincide but lie {gap:.3g} apart. {remedy}"
            )
        unknowns.setdefault(frozenset(link.nodes), set()).update(link.equal)
    for link in links:
        equal = unknowns[frozenset(link.nodes)]
        if not (equal & _SCALARS or equal.issuperset(sorted(DISPLACEMENTS)[: model.dim])):
            raise ValueError(
                f"{_named(model, link)} only in the degrees of freedom {sorted(equal)}, so they "
                "can slide. Tie all displacements or the temperature, or remove the keyword"
            )


def _coincident(model: Model, tie: Tie, tolerances: np.ndarray) -> np.ndarray:
    """Return the pairs of a node of each surface that lie at one place."""
    one, other = (n[np.isfinite(tolerances[n])] for n in (tie.secondary.nodes, tie.main.nodes))
    tree = scipy.spatial.KDTree(model.points[other])
    near = tree.query_ball_point(model.points[one], tolerances[one])
    partners = other[np.concatenate(near).astype(int)]
    return np.column_stack([one.repeat(list(map(len, near))), partners])


def _check_tie(model: Model, tie: Tie, merged: np.ndarray) -> None:
    """Raise unless the surfaces share their faces wherever they lie against each other."""
    sides = [renumbered(side.faces, merged) for side in (tie.secondary, tie.main)]
    marks = shared(sides[0], sides[1], len(merged))
    rest = [selected(faces, ~is_shared) for faces, is_shared in zip(sides, marks, strict=True)]
    if not marks[0].any() or overlap(rest[0], rest[1], model.points, tie.reach):
        raise ValueError(
            f"its *{tie.keyword} ties the surfaces {tie.secondary.name!r} and {tie.main.name!r}, "
            "whose nodes do not coincide face by face. Mesh the two alike, or as one part"
        )


def _check_facets_close(model: Model, links: list[Link], merged: np.ndarray) -> None:
    """Raise if two nodes are merged at no facet. Nothing would pass through such a joint."""
    if not links:
        return
    faces = renumbered(model.boundary, merged)
    is_closed = np.zeros(len(merged), dtype=bool)
    for block in selected(faces, doubled(faces, len(merged))):
        is_closed[block.nodes] = True
    for block in renumbered(cells_of(model.blocks), merged):
        own = corners(block)
        is_joined = is_closed[own].sum(axis=1) >= model.dim
        is_closed[block.nodes[is_joined, own.shape[1] :]] = True  # The nodes that curve it.
    for link in links:
        if not is_closed[merged[link.nodes[0]]]:
            raise ValueError(
                f"{_named(model, link)}, but no whole face at them, and cells are joined by faces "
                "only. Tie all nodes of the faces, or remove the keyword"
            )


def _check_supports(
    model: Model, supports: list[Link], merged: np.ndarray, is_inside: np.ndarray
) -> None:
    """Raise if pieces of the mesh hang together only by way of nodes outside the cells."""
    if not supports:
        return
    cells = [block.nodes for block in renumbered(cells_of(model.blocks), merged)]
    pieces = components(len(merged), *cells)[merged]
    pairs = [(link.nodes[0], node) for link in supports for node in link.nodes]
    bodies = components(len(merged), pieces[np.array(pairs, dtype=int).reshape(-1, 2)])
    is_bridged = np.bincount(bodies[np.unique(pieces[is_inside])], minlength=len(merged)) > 1
    for link in supports:
        if is_bridged[bodies[pieces[link.nodes]]].any():
            raise ValueError(
                f"its *{link.keyword} links separate pieces of the mesh by way of nodes that are "
                "in no cell. Tie the pieces to each other, or remove the keyword"
            )
