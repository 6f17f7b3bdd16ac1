"""`periodic`: a mesh whose topology joins opposite sides, over the geometry that it had."""

from typing import overload

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import ArrayLike

from ..backend.compilation.terminals import current_numbers
from ..backend.mpi.failures import require, together
from ..backend.mpi.ranks import num_cells
from ..backend.reference import SIMPLEX, lagrange
from .conformity import has_passed, let_pass
from .creation import distributed, global_vertices
from .geometry import (
    boundary_sides,
    cell_corners,
    cell_entities,
    check_joined_by_us,
    check_mesh,
    simplex_slopes,
    tags_by_cell,
    tags_from_cells,
    vertex_points,
)
from .incidence import components
from .mapping import cell_nodes, degree_of, element_of, positions, spelled
from .matching import Rim, paired_vertices
from .origins import Origins
from .shaped import ShapedMesh, place, shifts_of, surfaces_of, unbound_facets
from .tagged import TaggedMesh, bare, checked_domain

_DEPENDENT = 1e-6  # Shifts of length 1 whose least singular value is smaller span no more.
_SAME_EDGE = 0.5  # Against the shortest shift. Two edges that differ by less are one.


@overload
def periodic(domain: TaggedMesh, shifts: ArrayLike) -> TaggedMesh: ...
@overload
def periodic(domain: Mesh, shifts: ArrayLike) -> Mesh: ...
def periodic(domain: Mesh | TaggedMesh, shifts: ArrayLike) -> Mesh | TaggedMesh:
    """Return a new mesh in which the boundary facets that a shift matches are joined. Collective.

    They become interior facets, so every function on the mesh is periodic. The cells stay where
    they were, but are numbered and partitioned anew. The groups stay, and a joined facet is in
    those of both of its sides. Opposite sides must be meshed alike, with three cells between them.

    Args:
        domain: A `Mesh` or a `TaggedMesh`. The result is of the same kind.
        shifts: One to d vectors, one in each row. Their sums and differences join facets too.
    """
    checked_domain(domain, "periodic")
    return joined(domain, shifts)


def joined[M: (Mesh, TaggedMesh)](
    domain: M, shifts: ArrayLike, among: np.ndarray | None = None
) -> M:
    """Do the same, and if `among` marks some vertices, only for the facets of these."""
    mesh = bare(domain)
    check_mesh(mesh)
    check_joined_by_us(mesh, "joined")
    dim = mesh.topology.dim
    owned = num_cells(mesh)
    given = _as_shifts(mesh, shifts)
    every = np.vstack([shifts_of(mesh), given])
    if not are_independent(every):
        raise ValueError(
            f"The shifts {every.tolist()} are not independent: give 1 to {dim} that are, and none "
            "that is zero. Their sums and differences are joined too."
        )
    cells, is_joined = _with_joined_vertices(
        mesh, paired_vertices(_rim(mesh, among), every, len(given))
    )
    _check_fine_enough(mesh, cells, is_joined, every)

    points = vertex_points(mesh)[: mesh.topology.index_map(0).size_local]
    result = ShapedMesh(distributed(mesh.comm, cells, points), degree_of(mesh), every)
    origins = Origins(result, owned)
    nodes = positions(mesh, slice(owned), lagrange(dim, degree_of(mesh)).points)
    place(result, origins.fetch(nodes))
    if has_passed(mesh):
        let_pass(result)

    def carry(tags: MeshTags) -> MeshTags:
        values = origins.fetch(tags_by_cell(mesh, tags))
        return tags_from_cells(result, tags.dim, values, tags.values.dtype)

    result.surfaces = [s._replace(facets=carry(s.facets)) for s in surfaces_of(mesh)]
    result.unbound = carry(meshtags(mesh, dim - 1, unbound_facets(mesh), 1)).indices.copy()
    return domain.merged(result, carry) if isinstance(domain, TaggedMesh) else result


def are_independent(shifts: np.ndarray) -> bool:
    """Tell whether no row is a combination of the others."""
    lengths = np.linalg.norm(shifts, axis=1, keepdims=True)
    if not lengths.all():
        return False
    return bool(np.linalg.matrix_rank(shifts / lengths, tol=_DEPENDENT) == len(shifts))


def _as_shifts(mesh: Mesh, shifts: ArrayLike) -> np.ndarray:
    """Return the user's shifts as rows of d numbers, or raise on all ranks."""
    dim = mesh.topology.dim

    def rows() -> np.ndarray:
        x = np.atleast_2d(current_numbers(shifts, "The shifts"))
        has_shape = x.ndim == 2 and x.size and x.shape[1] in (dim, 3) and not x[:, dim:].any()
        if not (has_shape and np.isfinite(x).all()):
            raise ValueError(f"Give 1 to {dim} shifts, each as a row of {dim} finite numbers.")
        return x[:, :dim]

    x = together(mesh.comm, rows)
    require(mesh.comm, np.array_equal(x, mesh.comm.bcast(x)), "Give all ranks the same shifts.")
    return x


def _rim(mesh: Mesh, among: np.ndarray | None) -> Rim:
    """Return the boundary facets of all ranks."""
    dim = mesh.topology.dim
    cells, sides = boundary_sides(mesh)
    closures = np.array(element_of(mesh).entity_closure_dofs[dim - 1])[sides]
    if among is not None:
        is_named = among[cell_entities(mesh, 0)[cells[:, None], closures[:, :dim]]].all(axis=1)
        cells = cells[is_named]
        sides = sides[is_named]
        closures = closures[is_named]
    rows = np.arange(len(cells))
    inwards = simplex_slopes(cell_corners(mesh, cells))[rows, sides]
    own = Rim(
        vertices=global_vertices(mesh)[cells[:, None], closures[:, :dim]],
        nodes=cell_nodes(mesh, cells)[rows[:, None], closures],
        normals=-inwards / np.linalg.norm(inwards, axis=1, keepdims=True),
    )
    return Rim(*map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True)))


def _with_joined_vertices(mesh: Mesh, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned cells with one number for each set of joined vertices, and mark those."""
    numbers, links = np.unique(pairs, return_inverse=True)
    sets = components(len(numbers), links.reshape(-1, 2))
    firsts = numbers[np.unique(sets, return_index=True)[1]]
    cells = global_vertices(mesh)
    is_joined = np.isin(cells, numbers)
    cells[is_joined] = firsts[sets[np.searchsorted(numbers, cells[is_joined])]]
    return cells, is_joined


def _check_fine_enough(
    mesh: Mesh, cells: np.ndarray, is_joined: np.ndarray, shifts: np.ndarray
) -> None:
    """Raise if an edge would join a vertex to itself, or two edges the same two vertices."""
    ends = np.array(basix.topology(SIMPLEX[mesh.topology.dim])[1])
    near, edges = np.nonzero(is_joined[:, ends].any(axis=2))
    local = ends[edges]
    local = np.take_along_axis(local, np.argsort(cells[near[:, None], local]), axis=1)
    own = (
        cells[near[:, None], local],
        cell_corners(mesh, near)[np.arange(len(near))[:, None], local],
    )
    vertices, x = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
    _, first, same = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
    vectors = x[:, 1] - x[:, 0]
    gaps = np.linalg.norm(vectors - vectors[first[same.ravel()]], axis=1)
    is_wrong = gaps > _SAME_EDGE * np.linalg.norm(shifts, axis=1).min()
    is_wrong |= vertices[:, 0] == vertices[:, 1]
    if is_wrong.any():
        start, end = map(spelled, x[is_wrong.argmax()])
        raise ValueError(
            f"The mesh is too coarse to join at the edge from {start} to {end}: it needs three "
            "cells across each period. Refine it first."
        )
