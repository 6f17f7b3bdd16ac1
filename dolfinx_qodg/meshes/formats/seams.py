"""One mesh from parts that each have their own copies of the points between them."""

import numpy as np
import scipy  # It imports a part at its first use.

from ..contents import Block, dimension
from ..incidence import components

_NEAR = 1e-4  # Against the shortest side: far below the spacing of nodes, even in thin cells.
_ROUNDING = 1e-15  # Against the largest coordinate: each cell may have computed its own copy.


def shared_numbers(
    points: np.ndarray, blocks: list[Block], vertices: np.ndarray | None
) -> np.ndarray:
    """Return for each point the first that coincides with it, where unconnected parts meet.

    Points that coincide within one part stay apart, since they are the two sides of a slit. So do
    points with different numbers in `vertices`.
    """
    numbers = np.arange(len(points))
    dim = max((dimension(block.kind) for block in blocks), default=0)
    if dim < 2 or not np.isfinite(points).all():
        return numbers
    cells = [block.nodes for block in blocks if dimension(block.kind) == dim]
    part = components(len(points), *cells)
    used = np.unique(np.concatenate([b.nodes.ravel() for b in blocks if dimension(b.kind)]))
    if np.ptp(part[used]) == 0:
        return numbers

    sides = np.concatenate([points[c[:, :3]] - points[c[:, [1, 2, 0]]] for c in cells])
    radius = max(_NEAR * np.linalg.norm(sides, axis=2).min(), _ROUNDING * np.abs(points).max())
    distinct, copies = np.unique(points[used], axis=0, return_inverse=True)
    pairs = scipy.spatial.KDTree(distinct).query_pairs(radius, output_type="ndarray")
    spot = components(len(distinct), pairs)[copies.ravel()]
    if vertices is not None:
        spot = np.unique(np.column_stack([spot, vertices[used]]), axis=0, return_inverse=True)[1]
    first = used[np.unique(spot, return_index=True)[1]][spot]
    is_seam = np.isin(spot, spot[part[used] != part[first]])
    numbers[used[is_seam]] = first[is_seam]
    return numbers
