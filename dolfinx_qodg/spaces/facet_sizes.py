"""The length h_F that the penalty divides a jump by.

On a shape-regular cell h_F = diam F, as in the paper. On a stretched cell K it is at most

    |F| H / |F_max|        H: the least height of K, which stands on its largest facet F_max

That is H on the large facets, which keeps the schemes stable. It gives the small facets the same
weight |F| / h_F, so that the jumps bound the gradient of E z - z, and a sweep can smooth them.
A curved cell has the sizes of the straight one on its vertices.
"""

import functools
import itertools

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from ..backend.mpi.ranks import local_size, maximum, num_cells, summed
from ..backend.mpi.sharing import new_function
from ..laws.constitutive import at_most
from ..meshes.geometry import cell_corners, cell_entities
from ..meshes.mapping import degree_of
from .facet_geometry import by_side

# The most that diam F may be against the height over F. `ldg` is stable with any penalty. The
# other schemes are delicate: they bear a single cell that thin, but not a whole neighbourhood.
_REGULAR = 5.001
_REGULAR_AROUND = 3.2
_UNBOUNDED = 1e100  # The bound of a regular cell. It is finite, as UFL multiplies it.


class FacetSizes:
    """|F| as `areas` and h_F as `lengths`, by owned cell and facet.

    Args:
        mesh: The mesh.
        slopes: The ∇λ_f of the owned and ghost cells. Their norms are one over the heights.
        volumes: Those of the same cells.
        opposite: The side across each side of an owned cell.
        is_delicate: Whether the scheme is other than `ldg`.
    """

    def __init__(
        self,
        mesh: Mesh,
        slopes: np.ndarray,
        volumes: np.ndarray,
        opposite: np.ndarray,
        is_delicate: bool,
    ) -> None:
        dim = mesh.topology.dim
        owned = num_cells(mesh)
        flatness = _norm(slopes)
        diameters = areas = flatness * (dim * volumes[:, None])
        if dim == 3:
            x = cell_corners(mesh, slice(None))
            edges = {
                pair: _norm(x[:, pair[0]] - x[:, pair[1]])
                for pair in itertools.combinations(range(4), 2)
            }
            diameters = np.column_stack(
                [np.max([e for pair, e in edges.items() if f not in pair], 0) for f in range(4)]
            )
        stretch = functools.reduce(np.maximum, (diameters * flatness).T)
        is_stretched = stretch > _REGULAR
        if is_delicate and maximum(mesh.comm, stretch) > _REGULAR_AROUND:
            is_stretched |= _mean_around(mesh, stretch) > _REGULAR_AROUND
        self.areas = areas[:owned]
        self.lengths = diameters[:owned]
        self._bounds: np.ndarray | float = _UNBOUNDED
        if is_stretched.any():
            self._bounds = bounds = np.where(
                is_stretched, dim * volumes / areas.max(axis=1) ** 2, _UNBOUNDED
            )
            theirs = bounds[opposite // (dim + 1)].reshape(self.areas.shape)
            self.lengths = np.minimum(
                self.lengths, self.areas * np.minimum(bounds[:owned, None], theirs)
            )

    def in_ufl(self, constants: fem.FunctionSpace) -> tuple[Expr, Expr]:
        """Return h_F on the interior facets and on the boundary, given the space DG0."""
        mesh = constants.mesh
        if degree_of(mesh) > 1:  # There UFL knows no sizes.
            lengths = by_side(mesh, self.lengths)
            return lengths("+"), lengths
        bound = new_function(constants)
        bound.x.array[:] = self._bounds
        bound.x.scatter_forward()
        area = ufl.FacetArea(mesh)
        diameter = area if mesh.topology.dim == 2 else ufl.MaxFacetEdgeLength(mesh)
        inner = at_most(diameter("+"), area("+") * at_most(bound("+"), bound("-")))
        return inner, at_most(diameter, area * bound)

    def areas_in_ufl(self, mesh: Mesh) -> tuple[Expr, Expr]:
        """Return |F|, and the factor that turns an integral over F into one over the flat facet."""
        if degree_of(mesh) == 1:
            return ufl.FacetArea(mesh), ufl.as_ufl(1)
        areas = by_side(mesh, self.areas)
        scale = ufl.classes.FacetJacobianDeterminant(mesh) / (mesh.topology.dim - 1)
        return areas, areas / abs(scale)


def _mean_around(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Average values on the cells to the vertices and back."""
    vertices = cell_entities(mesh, 0)
    index_map = mesh.topology.index_map(0)
    owned = vertices[: num_cells(mesh)]
    weights = values[: len(owned)].repeat(owned.shape[1]), None
    sums = [np.bincount(owned.ravel(), w, local_size(index_map)) for w in weights]
    total, count = summed(index_map, np.column_stack(sums)).T
    return (total / count)[vertices].mean(axis=1)


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...j,...j->...", vectors, vectors))
