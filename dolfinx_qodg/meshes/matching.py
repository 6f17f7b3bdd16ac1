"""Which boundary facets some shifts take onto each other, and what is wrong if they do not.

Every rank holds the whole boundary here, and nothing of the interior. So all find the same pairs,
and raise the same errors.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy  # It imports a part at its first use.

from .mapping import spelled

# Against the width of a facet. Nodes this near are one: files round them, and users their shifts.
SAME_NODE = 1e-4
_ON_FACET = 0.1  # A point this near a facet lies on the surface that the facet stands for.
_INSIDE = -1e-3  # And it lies over the facet, if no barycentric coordinate is less.
_FACING = -0.5  # The most that the product of two normals may be, on sides that could be joined.
_NEIGHBOURS = 8  # The facets around a point, among which one may lie under it.


class Rim(NamedTuple):
    """The boundary facets.

    Attributes:
        vertices: Their global numbers, by facet.
        nodes: The coordinates by facet and node. The vertices come first.
        normals: Point outwards, and have the length 1.
    """

    vertices: np.ndarray
    nodes: np.ndarray
    normals: np.ndarray


def paired_vertices(rim: Rim, shifts: np.ndarray, new: int) -> np.ndarray:
    """Return the pairs of vertices to join. Each of the last `new` shifts must join some.

    Sums and differences of the shifts count too: a hexagon has three pairs of sides.
    """
    sides = _Sides(rim)
    pairs = []
    for factors in itertools.product((0, 1, -1), repeat=len(shifts)):
        if not any(factors):
            continue
        shift = np.array(factors) @ shifts
        pairs.append(sides.pairs(shift))
        is_new = np.abs(factors).sum() == 1 and 1 in factors[len(shifts) - new :]
        if is_new and len(pairs[-1]) == 0:
            raise ValueError(sides.why_no_match(shift))
    return np.concatenate(pairs)


class _Sides:
    """Searches a rim."""

    def __init__(self, rim: Rim) -> None:
        self._rim = rim
        self._corners = rim.nodes[:, : rim.vertices.shape[1]]
        self._centres = self._corners.mean(axis=1)
        self._widths = np.linalg.norm(np.ptp(self._corners, axis=1), axis=1)
        self._tree = scipy.spatial.KDTree(self._centres)

    def pairs(self, shift: np.ndarray) -> np.ndarray:
        """Return the vertices that a shift matches, or raise if it takes a facet onto a misfit."""
        rim = self._rim
        first, second = self._covered(shift)
        moved = rim.nodes[first] + shift
        gaps = np.linalg.norm(moved[:, :, None] - rim.nodes[second][:, None], axis=3)
        is_same = gaps.min(axis=2).max(axis=1) <= SAME_NODE * self._widths[first]
        if len(lonely := np.flatnonzero(~np.isin(first, first[is_same]))):
            i = lonely[0]
            node = gaps[i].min(axis=1).argmax()
            raise ValueError(
                f"The sides that the shift {spelled(shift)} should join do not match: it takes the "
                f"facet at {spelled(self._centres[first[i]])} onto another, but its node "
                f"{spelled(rim.nodes[first[i], node])} ends {gaps[i, node].min():.3g} from any "
                "node of that one. Mesh both sides alike, and give the shift with all its digits."
            )
        count = rim.vertices.shape[1]
        places = gaps[is_same, :count, :count].argmin(axis=2)
        theirs = np.take_along_axis(rim.vertices[second[is_same]], places, axis=1)
        return np.column_stack([rim.vertices[first[is_same]].ravel(), theirs.ravel()])

    def why_no_match(self, shift: np.ndarray) -> str:
        """Say that a shift joins nothing."""
        message = f"The shift {spelled(shift)} matches no two boundary facets that face each other"
        if len(self._centres) == 0:
            return f"{message}: no boundary is left."
        nodes = self._rim.nodes.reshape(-1, len(shift))
        span = f"{spelled(nodes.min(axis=0))} to {spelled(nodes.max(axis=0))}"
        return f"{message}. The boundary reaches from {span}: check the shift and its unit."

    def _covered(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of facing facets where the shifted centre of one lies on the other."""
        normals = self._rim.normals
        count = min(_NEIGHBOURS, len(normals))
        if count == 0:
            return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        second = self._tree.query(self._centres + shift, count)[1].ravel()
        first = np.arange(len(normals)).repeat(count)
        offsets = self._centres[first] + shift - self._corners[second, 0]
        heights = np.abs(np.einsum("px,px->p", offsets, normals[second]))
        is_near = heights <= _ON_FACET * np.minimum(self._widths[first], self._widths[second])
        is_near &= np.einsum("px,px->p", normals[first], normals[second]) < _FACING
        first = first[is_near]
        second = second[is_near]
        edges = self._corners[second, 1:] - self._corners[second, :1]
        along = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ offsets[is_near, :, None])
        is_over = np.minimum(along.min(axis=(1, 2)), 1 - along.sum(axis=(1, 2))) > _INSIDE
        return first[is_over], second[is_over]
