"""The check that cells meet face to face, which only their places can show.

To the topology, a facet with one cell is boundary. That is true if there is no cell just outside
it. If there is one, the two lie on the sides of a slit, or the mesh has a crack that nobody meant.
"""

import warnings
import weakref
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from ..backend.mpi.ranks import lasting_comm, on_all
from ..backend.reference import tabulate
from .creation import global_vertices
from .descent import Descendant
from .geometry import boundary_sides, cell_corners, simplex_slopes
from .location import locate
from .mapping import cell_nodes, element_of, spelled
from .pieces import solid_pieces
from .refinement import RefinedMesh

_OUTSIDE = 1e-4  # In heights of its cell. A narrower gap before a facet is the rounding of a file.
_SAME_CORNER = 1e-2  # Against the shortest edge, for facets that are known to touch.
_FACING = -0.5  # The most that the product of two normals may be, on the two sides of a crack.

_checked: weakref.WeakSet[Mesh] = weakref.WeakSet()


class _Facets(NamedTuple):
    """Boundary facets, one in each row.

    Attributes:
        cells: The global number of its cell.
        pieces: The piece of the mesh that this belongs to.
        vertices: Their global numbers.
        corners: Their coordinates.
        normals: Point outwards, and have the length 1.
        probes: A point just outside its centre.
    """

    cells: np.ndarray
    pieces: np.ndarray
    vertices: np.ndarray
    corners: np.ndarray
    normals: np.ndarray
    probes: np.ndarray

    def rows(self, chosen: np.ndarray) -> "_Facets":
        return _Facets(*(field[chosen] for field in self))


def check_conforming(mesh: Mesh) -> None:
    """Raise on all ranks if cells touch without meeting face to face, or warn if that may be meant.

    A mesh is checked once. Our refinements are not, as their parents have passed.
    """
    comm = lasting_comm(mesh.comm)
    if isinstance(mesh, RefinedMesh | Descendant) or on_all(comm, mesh in _checked):
        return
    facets, is_matched, is_between_pieces = _touching(mesh)
    if (is_misfit := ~is_matched & is_between_pieces).any():
        raise ValueError(
            f"Two parts of the mesh touch or overlap at {_place(facets, is_misfit)}, where their "
            "cells do not meet face to face: mesh them together, with common nodes."
        )
    misfits = facets.rows(~is_matched)
    if (is_stitched := _is_stitched(misfits)).any():
        raise ValueError(
            f"The cells at {_place(misfits, is_stitched)} do not meet face to face, as at a "
            "hanging node or at diagonals that cross: mesh again without these."
        )
    if is_between_pieces.any():
        warnings.warn(
            f"Two parts of the mesh touch at {_place(facets, is_between_pieces)}, each with its "
            "own nodes, so nothing passes between them. If they are one body, merge those nodes.",
            stacklevel=2,
        )
    elif not is_matched.all():
        warnings.warn(
            f"The mesh touches itself at {_place(facets, ~is_matched)}, where its cells do not "
            "meet face to face. That counts as a slit, through which nothing passes.",
            stacklevel=2,
        )
    _checked.add(mesh)


def _touching(mesh: Mesh) -> tuple[_Facets, np.ndarray, np.ndarray]:
    """Return, on all ranks, the boundary facets that have a cell just outside them.

    Also tell for each whether that cell has the same corners, and whether it is another piece's.
    """
    comm = lasting_comm(mesh.comm)
    count, piece = solid_pieces(mesh)
    cells, sides = boundary_sides(mesh)
    own = _boundary_facets(mesh, cells, sides, piece)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    boxes = comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    within = [((low <= own.probes) & (own.probes <= high)).all(axis=1) for low, high in boxes]
    asked = _joined(comm.alltoall(list(map(own.rows, within))))

    # Only another piece can lie wholly inside the mesh, away from its boundary.
    found, outer, _ = locate(mesh, asked.probes, among=cells if count == 1 else None)
    is_other = asked.cells[found] != outer + _first_cell(mesh)
    hit = asked.rows(found[is_other])
    outer = outer[is_other]
    gaps = np.linalg.norm(hit.corners[:, :, None] - cell_corners(mesh, outer)[:, None], axis=3)
    edges = np.linalg.norm(hit.corners - np.roll(hit.corners, 1, axis=1), axis=2)
    fits = gaps.min(axis=2).max(axis=1) < _SAME_CORNER * edges.min(axis=1)
    marks = np.vstack(comm.allgather(np.column_stack([fits, hit.pieces != piece[outer]])))
    hit = _joined(comm.allgather(hit))

    _, first, same = np.unique(hit.vertices, axis=0, return_index=True, return_inverse=True)
    is_matched, is_between_pieces = (np.bincount(same.ravel(), mark) > 0 for mark in marks.T)
    return hit.rows(first), is_matched, is_between_pieces


def _boundary_facets(
    mesh: Mesh, cells: np.ndarray, sides: np.ndarray, piece: np.ndarray
) -> _Facets:
    dim = mesh.topology.dim
    rows = np.arange(len(cells))
    corners = cell_corners(mesh, cells)
    inwards = simplex_slopes(corners)[rows, sides]
    others = np.array([np.delete(np.arange(dim + 1), side) for side in range(dim + 1)])[sides]
    outside = np.where(np.eye(dim + 1), -_OUTSIDE, (1 + _OUTSIDE) / dim)[:, 1:]
    weights = tabulate(element_of(mesh), outside)[sides]
    return _Facets(
        cells=cells + _first_cell(mesh),
        pieces=piece[cells],
        vertices=global_vertices(mesh)[cells[:, None], others],
        corners=corners[rows[:, None], others],
        normals=-inwards / np.linalg.norm(inwards, axis=1, keepdims=True),
        probes=np.einsum("fn,fnx->fx", weights, cell_nodes(mesh, cells)),
    )


def _is_stitched(facets: _Facets) -> np.ndarray:
    """Mark those whose vertices all belong to the other side too. A slit has nodes of its own."""
    count, dim = facets.vertices.shape
    numbers, vertices = np.unique(facets.vertices.ravel(), return_inverse=True)
    entries = np.ones(len(vertices)), (np.arange(len(vertices)), vertices)
    corners = csr_array(entries, shape=(len(vertices), len(numbers)))
    corner, other = (corners @ corners.T).nonzero()
    products = np.einsum("px,px->p", facets.normals[corner // dim], facets.normals[other // dim])
    is_shared = np.bincount(corner[products < _FACING], minlength=len(vertices)) > 0
    return np.asarray(is_shared.reshape(count, dim).all(axis=1))


def _joined(parts: Iterable[_Facets]) -> _Facets:
    return _Facets(*map(np.concatenate, zip(*parts, strict=True)))


def _first_cell(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).local_range[0])


def _place(facets: _Facets, marks: np.ndarray) -> str:
    return spelled(facets.corners[marks.argmax()].mean(axis=0))
