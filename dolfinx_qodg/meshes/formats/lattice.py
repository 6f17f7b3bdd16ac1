"""VTK's order of the nodes of curved simplices, and the way to it from another order.

A node's place is its barycentric coordinates times the degree, which are whole numbers.
"""

import itertools
import math

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from ...backend.reference import SIMPLEX, barycentric, lagrange

_SAMPLE = 1000  # Cells: enough for the nearly straight ones to outvote the others.


def places(dim: int, count: int) -> np.ndarray | None:
    """Return the place of each node in VTK's order, if a simplex can have so many nodes."""
    degree = next(k for k in itertools.count(1) if math.comb(k + dim, dim) >= count)
    if math.comb(degree + dim, dim) != count:
        return None
    order = np.argsort(cell_perm_vtk(CellType[SIMPLEX[dim].name], count))
    return np.rint(degree * barycentric(lagrange(dim, degree).points[order])).astype(int)


def stated_order(own: np.ndarray) -> list[int] | None:
    """Return the columns that put nodes with these places in VTK's order, if any do."""
    wanted = places(own.shape[1] - 1, len(own))
    listed = own.tolist()
    if wanted is None or sorted(wanted.tolist()) != sorted(listed):
        return None
    return [listed.index(place) for place in wanted.tolist()]


def measured_order(points: np.ndarray, nodes: np.ndarray, dim: int) -> list[int] | None:
    """Return the same from where the nodes lie in most cells. The corners must come first."""
    wanted = places(dim, nodes.shape[1])
    x = points.take(nodes[:: 1 + len(nodes) // _SAMPLE], axis=0, mode="clip").astype(np.float64)
    if wanted is None or not np.isfinite(x).all():
        return None
    x -= x[:, :1]
    local = np.median(x @ np.linalg.pinv(x[:, 1 : dim + 1]), axis=0)
    return stated_order(np.rint(wanted.max() * barycentric(local)).astype(int))
