"""`curve`: bending a mesh onto a surface."""

import numbers
from collections.abc import Callable
from typing import overload

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import ArrayLike

from ..backend.mpi.ranks import num_cells
from ..backend.reference import lagrange
from .bending import bend, surfaces_in_force
from .conformity import has_passed, let_pass
from .geometry import check_joined_by_us, check_mesh, marked_facets
from .mapping import degree_of, positions
from .shaped import ShapedMesh, Surface, place, shifts_of, unbound_facets
from .tagged import TaggedMesh, checked_domain

type Projection = Callable[[np.ndarray], ArrayLike]


@overload
def curve(
    domain: TaggedMesh, facets: ArrayLike, onto: Projection, degree: int = 2
) -> TaggedMesh: ...
@overload
def curve(domain: Mesh, facets: ArrayLike, onto: Projection, degree: int = 2) -> Mesh: ...
def curve(
    domain: Mesh | TaggedMesh, facets: ArrayLike, onto: Projection, degree: int = 2
) -> Mesh | TaggedMesh:
    """Return a new mesh whose `facets` are bent onto a surface. Collective.

    Call it again for each further surface. `refine` then puts new nodes on all of them. Cells and
    facets keep their indices, and the groups stay. A cell that would be inverted is refused.

    Args:
        domain: A `Mesh` or a `TaggedMesh`. The result is of the same kind.
        facets: This rank's indices of the facets, on the boundary or inside the mesh.
        onto: Takes points to the nearest points of the surface. Its argument and its result have
            3 rows, as in `Function.interpolate`.
        degree: That of the cells, 2 or 3. A mesh of a higher degree keeps its own.
    """
    mesh = checked_domain(domain, "curve")
    check_mesh(mesh)
    check_joined_by_us(mesh, "curved")
    if not isinstance(degree, numbers.Integral) or degree not in (2, 3):
        raise ValueError(f"The degree of curved cells must be 2 or 3, not {degree!r}.")
    if not callable(onto):
        raise TypeError(f"onto must be a function of points, not a {type(onto).__name__}.")
    is_chosen = marked_facets(mesh, facets, "The facets to curve")
    if not mesh.comm.allreduce(bool(is_chosen.any())):
        raise ValueError("curve was given no facet, on any rank: check how they were located.")

    dim = mesh.topology.dim
    degree = max(int(degree), degree_of(mesh))
    curved = ShapedMesh(mesh, degree, shifts_of(mesh))
    place(curved, positions(mesh, slice(num_cells(mesh)), lagrange(dim, degree).points))

    def surface(indices: np.ndarray, projection: Projection) -> Surface:
        return Surface(meshtags(curved, dim - 1, indices.astype(np.int32), 1), projection)

    # On a facet that two surfaces name, the later one holds.
    for earlier, projection in surfaces_in_force(mesh):
        curved.surfaces.append(surface(earlier.indices[~is_chosen[earlier.indices]], projection))
    curved.surfaces.append(surface(np.flatnonzero(is_chosen), onto))
    curved.unbound = np.setdiff1d(unbound_facets(mesh), np.flatnonzero(is_chosen))
    bend(curved)
    if has_passed(mesh):
        let_pass(curved)

    def carry(tags: MeshTags) -> MeshTags:
        return meshtags(curved, tags.dim, tags.indices, tags.values)

    return domain.carried(curved, carry) if isinstance(domain, TaggedMesh) else curved
