"""Where boundary facets lie against the mesh, which only their places can show.

To the topology, a facet with one cell is boundary. It is in contact if there is a cell just outside
it, or if other facets close a sliver of a hole with it, as on a curved side with hanging nodes.
"""

from collections.abc import Iterable
from typing import NamedTuple

import basix
import numpy as np
import scipy  # It imports a part at its first use.
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from ..backend.mpi.ranks import lasting_comm
from ..backend.reference import SIMPLEX, barycentric, tabulate
from .creation import global_vertices
from .geometry import boundary_sides, cell_corners, simplex_slopes
from .incidence import components, row_keys
from .location import locate
from .mapping import cell_nodes, element_of
from .pieces import solid_pieces

_ROUNDING = 1e-4  # Against the thickness of a cell. A narrower gap is the rounding of a file.
# Against a facet's shortest edge: how far apart the corners of matching facets may be, and how far
# from its rim a facet is probed.
_MARGIN = 1e-2
_LATTICE = {2: 9, 3: 3}  # The intervals along an edge that give a facet ten probes.
_SLIVER = -np.cos(np.radians(20))  # Normals whose product is less close too sharp a hole.
# Against the thickness. A facet that is further off bounds a hole as wide as a cell, or the same
# thin solid.
_NEAR = 0.2


class Contacts(NamedTuple):
    """Boundary facets that are in contact.

    Attributes:
        places: Their centres.
        is_matched: Whether the other side has a facet with the same corners.
        is_between_pieces: Whether that side is another piece of the mesh.
        is_stitched: Whether all vertices belong to that side too. A slit has nodes of its own.
        is_buried: Whether the centre of the facet's cell lies within another piece.
    """

    places: np.ndarray
    is_matched: np.ndarray
    is_between_pieces: np.ndarray
    is_stitched: np.ndarray
    is_buried: np.ndarray


class _Facets(NamedTuple):
    """Boundary facets, one in each row.

    Attributes:
        cells: The global number of its cell.
        pieces: The piece of the mesh that this belongs to.
        vertices: Their global numbers.
        corners: Their coordinates.
        normals: Point outwards, and have the length 1.
        thicknesses: The cell's height over the facet, or the facet's shortest edge if that is less.
        probes: A point just outside its centre. If there are several pieces, such points all over
            it follow, and last the centre of its cell.
    """

    cells: np.ndarray
    pieces: np.ndarray
    vertices: np.ndarray
    corners: np.ndarray
    normals: np.ndarray
    thicknesses: np.ndarray
    probes: np.ndarray

    def rows(self, chosen: np.ndarray) -> "_Facets":
        return _Facets(*(field[chosen] for field in self))


def contacts(mesh: Mesh) -> Contacts:
    """Return those of the whole mesh, on all ranks. Collective."""
    comm = lasting_comm(mesh.comm)
    count, piece = solid_pieces(mesh)
    cells, sides = boundary_sides(mesh)
    own = _boundary_facets(mesh, cells, sides, piece, has_pieces=count > 1)
    near = _joined(comm.alltoall([own.rows(marks) for marks in _by_rank(mesh, own)]))
    # Only another piece can lie wholly inside the mesh, away from its boundary.
    findings = [_probed(mesh, near, piece, cells if count == 1 else None), _slivers(near, count)]
    everyones = [finding for of_rank in comm.allgather(findings) for finding in of_rank]
    vertices, places, *marks = map(np.concatenate, zip(*everyones, strict=True))
    _, first, same = np.unique(row_keys(vertices), return_index=True, return_inverse=True)
    return Contacts(places[first], *(np.bincount(same, mark) > 0 for mark in marks))


def _boundary_facets(
    mesh: Mesh, cells: np.ndarray, sides: np.ndarray, piece: np.ndarray, has_pieces: bool
) -> _Facets:
    dim = mesh.topology.dim
    rows = np.arange(len(cells))
    x = cell_corners(mesh, cells)
    inwards = simplex_slopes(x)[rows, sides]
    heights = 1 / np.linalg.norm(inwards, axis=1)
    normals = -heights[:, None] * inwards
    local = np.array(basix.topology(SIMPLEX[dim])[dim - 1])
    corners = x[rows[:, None], local[sides]]
    thicknesses = np.minimum(heights, _shortest_edges(corners))

    weights = np.full((1, dim), 1 / dim)
    if has_pieces:
        shape = basix.CellType.interval if dim == 2 else basix.CellType.triangle
        lattice = basix.create_lattice(shape, _LATTICE[dim], basix.LatticeType.equispaced, True)
        weights = np.vstack([weights, barycentric(lattice) * (1 - dim * _MARGIN) + _MARGIN])
    reference = basix.geometry(SIMPLEX[dim])
    tables = np.array([tabulate(element_of(mesh), weights @ reference[face]) for face in local])
    nodes = cell_nodes(mesh, cells)
    probes = tables[sides] @ nodes + (_ROUNDING * thicknesses[:, None] * normals)[:, None]
    if has_pieces:
        centres = tabulate(element_of(mesh), reference.mean(axis=0, keepdims=True)) @ nodes
        probes = np.hstack([probes, centres])
    vertices = global_vertices(mesh)[cells[:, None], local[sides]]
    numbers = cells + _first_cell(mesh)
    return _Facets(numbers, piece[cells], vertices, corners, normals, thicknesses, probes)


def _by_rank(mesh: Mesh, facets: _Facets) -> list[np.ndarray]:
    """Mark, for each rank, the facets that reach the box around its cells."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    box = x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)
    margins = np.ptp(facets.corners, axis=1).max(axis=1, keepdims=True)
    lows = facets.corners.min(axis=1) - margins
    highs = facets.corners.max(axis=1) + margins
    boxes = lasting_comm(mesh.comm).allgather(box)
    return [((lows <= high) & (low <= highs)).all(axis=1) for low, high in boxes]


def _probed(
    mesh: Mesh, facets: _Facets, piece: np.ndarray, among: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Return the vertices and the `Contacts` of the facets with a probe in an owned cell."""
    _, count, dim = facets.probes.shape
    found, cells, _ = locate(mesh, facets.probes.reshape(-1, dim), among=among)
    rows, probes = np.divmod(found, count)
    is_between = facets.pieces[rows] != piece[cells]
    counts = is_between | ((probes == 0) & (facets.cells[rows] != cells + _first_cell(mesh)))
    hit = facets.rows(rows[counts])
    others = cell_corners(mesh, cells[counts])
    gaps = np.linalg.norm(hit.corners[:, :, None] - others[:, None], axis=3).min(axis=2).max(axis=1)
    is_matched = gaps < _MARGIN * _shortest_edges(hit.corners)
    is_buried = (probes[counts] == count - 1) & (count > 1)
    marks = is_matched, is_between[counts], np.zeros_like(is_matched), is_buried
    return hit.vertices, hit.corners.mean(axis=1), *marks


def _slivers(facets: _Facets, pieces: int) -> tuple[np.ndarray, ...]:
    """Return the same of the facets that another one faces at each of their corners."""
    count, dim = facets.vertices.shape
    corner, other = _facing_corners(facets, pieces)
    own, facing = corner // dim, other // dim

    def by_corner(marks: np.ndarray | slice) -> np.ndarray:
        return np.bincount(corner[marks], minlength=count * dim).reshape(count, dim) > 0

    _, same, shared = np.unique(own * count + facing, return_inverse=True, return_counts=True)
    marks = (
        by_corner(shared[same] == dim).any(axis=1),
        by_corner(facets.pieces[own] != facets.pieces[facing]).any(axis=1),
        by_corner(facets.vertices.flat[corner] == facets.vertices.flat[other]).all(axis=1),
        np.zeros(count, dtype=bool),
    )
    is_enclosed = by_corner(slice(None)).all(axis=1)
    centres = facets.corners.mean(axis=1)
    return tuple(field[is_enclosed] for field in (facets.vertices, centres, *marks))


def _facing_corners(facets: _Facets, pieces: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of corners at one place, of which the second's facet covers the first's."""
    dim = facets.vertices.shape[1]
    x = facets.corners.reshape(-1, dim)
    _, first, spots = np.unique(facets.vertices.ravel(), return_index=True, return_inverse=True)
    if pieces > 1 and len(x):  # Each may have its own vertex there.
        radius = _ROUNDING * facets.thicknesses.min()
        pairs = scipy.spatial.KDTree(x[first]).query_pairs(radius, output_type="ndarray")
        spots = components(len(first), pairs)[spots]
    entries = np.ones(len(x), dtype=bool), (np.arange(len(x)), spots)
    at_spots = csr_array(entries, shape=(len(x), len(first)))
    corner, other = (at_spots @ at_spots.T).nonzero()
    normals = facets.normals.repeat(dim, axis=0)
    is_opposite = np.einsum("px,px->p", normals[corner], normals[other]) < _SLIVER
    corner, other = corner[is_opposite], other[is_opposite]

    centres = facets.corners.mean(axis=1).repeat(dim, axis=0)
    gaps = np.einsum("px,px->p", centres[other] - centres[corner], normals[corner])
    is_near = np.abs(gaps) < _NEAR * facets.thicknesses[corner // dim]
    # On a chessboard opposite facets lie side by side, and neither within the other's angle.
    edges = facets.corners[other // dim] - x[other, None]
    shares = np.einsum("px,pxe->pe", centres[corner] - x[other], np.linalg.pinv(edges))
    is_within = shares.min(axis=1) > -_MARGIN * shares.sum(axis=1)
    return corner[is_near & is_within], other[is_near & is_within]


def _shortest_edges(corners: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1))


def _joined(parts: Iterable[_Facets]) -> _Facets:
    return _Facets(*map(np.concatenate, zip(*parts, strict=True)))


def _first_cell(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).local_range[0])
