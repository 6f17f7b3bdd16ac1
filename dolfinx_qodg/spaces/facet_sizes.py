"""The length h_F that the penalty divides a jump by.

On a shape-regular cell h_F = diam F, as in the paper. On a stretched cell K it is at most

    |F| H / |F_max|        H: the least height of K, which stands on its largest facet F_max

That is H on the large facets, which keeps the schemes stable. It gives the small facets the same
weight |F| / h_F, so that the jumps bound the gradient of E z - z, and a sweep can smooth them.
"""

import itertools

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from ..backend.parallel import local_size, num_cells, summed
from ..laws.constitutive import at_most
from ..meshes.geometry import cell_corners, cell_entities, simplex_volumes

# The most that diam F may be against the height over F. `ldg` is stable with any penalty. The
# other schemes are delicate: they bear a single cell that thin, but not a whole neighbourhood.
_REGULAR, _REGULAR_AROUND = 5.001, 3.2


def facet_sizes(constants: fem.FunctionSpace, is_delicate: bool) -> tuple[Expr, Expr]:
    """Return h_F on the interior facets and on the boundary, given the space DG0."""
    mesh = constants.mesh
    dim, corners = mesh.topology.dim, cell_corners(mesh, slice(None))
    volumes = simplex_volumes(corners)
    stretch = largest = np.zeros(len(volumes))
    for first, *others in itertools.combinations(corners.transpose(1, 0, 2), dim):
        edges = [x - first for x in others]
        area = _norm(edges[0]) if dim == 2 else _norm(np.cross(*edges)) / 2
        diameter = area if dim == 2 else np.max([*map(_norm, [*edges, edges[0] - edges[1]])], 0)
        stretch = np.maximum(stretch, diameter * area / (dim * volumes))
        largest = np.maximum(largest, area)
    is_stretched = stretch > _REGULAR
    if is_delicate:
        is_stretched |= _mean_around(mesh, stretch) > _REGULAR_AROUND

    bound = fem.Function(constants)
    bound.x.array[:] = np.where(is_stretched, dim * volumes / largest**2, 1e100)
    bound.x.scatter_forward()
    area = ufl.FacetArea(mesh)
    diameter = area if dim == 2 else ufl.MaxFacetEdgeLength(mesh)
    inner = at_most(diameter("+"), area("+") * at_most(bound("+"), bound("-")))
    return inner, at_most(diameter, area * bound)


def _mean_around(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Average values on the cells to the vertices and back."""
    vertices, index_map = cell_entities(mesh, 0), mesh.topology.index_map(0)
    owned = vertices[: num_cells(mesh)]
    weights = values[: len(owned)].repeat(owned.shape[1]), None
    sums = [np.bincount(owned.ravel(), w, local_size(index_map)) for w in weights]
    total, count = summed(index_map, np.column_stack(sums)).T
    return (total / count)[vertices].mean(axis=1)


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
