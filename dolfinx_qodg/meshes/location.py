"""Finding the cells that contain given points."""

import itertools
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh, create_geometry
from numpy.typing import ArrayLike

from ..backend.compilation.terminals import current_numbers
from ..backend.mpi.failures import require, together
from ..backend.mpi.ranks import num_cells
from ..backend.private import mesh_with_geometry
from ..backend.reference import barycentric
from .geometry import cell_corners, simplex_slopes
from .mapping import bulges, degree_of, pulled_back
from .shaped import shifts_of

_TOLERANCE = 1e-9  # In barycentric coordinates, and so in no unit of length.
# Against the coordinates: a point and the vertices beside it have each been rounded a few times.
_ROUNDING = 4 * np.finfo(np.float64).eps
_REACH = 2.0  # A bent cell lies within this many of its bulges of the straight one.
# The true surface is nearer to a bent cell than this share of its bulge. A point on it is taken in.
_SURFACE = 0.1
_BATCH = 2048  # The points whose candidate cells are in memory at once.
_SAMPLE = 1000  # Cells: enough to tell which way the thin ones lie.


def as_points(points: ArrayLike, mesh: Mesh) -> np.ndarray:
    """Return points that all ranks hold alike as rows of d coordinates, or raise on all ranks."""
    dim = mesh.geometry.dim

    def rows() -> np.ndarray:
        x = current_numbers(points, "Points")
        x = np.atleast_2d(x) if x.size else np.zeros((0, dim))
        if x.ndim != 2 or x.shape[1] not in (dim, 3) or not np.isfinite(x).all():
            raise ValueError(f"Give each point as a row of {dim} finite coordinates.")
        if x[:, dim:].any():
            raise ValueError("A point with z != 0 lies outside the plane mesh: set z = 0.")
        return x[:, :dim]

    x = together(mesh.comm, rows)
    require(mesh.comm, np.array_equal(x, mesh.comm.bcast(x)), "Give all ranks the same points.")
    return x


def locate(
    mesh: Mesh, points: np.ndarray, slack: float = 0.0, among: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find every pair of a point and an owned cell, of all or `among` some, that contains it.

    A bent cell also contains the points that are nearer than `slack` times its bulge.

    Returns:
        For each pair the point's index, the cell, and the point's barycentric coordinates in it.
    """
    cells = np.arange(num_cells(mesh)) if among is None else np.unique(among)
    bulge = np.zeros(num_cells(mesh))
    searches = [(cells, 0.0)]
    if degree_of(mesh) > 1:  # A search has one margin, so cells of unlike bulge are searched apart.
        bulge[cells] = bulges(mesh, cells)
        with np.errstate(divide="ignore"):
            margins = _REACH * 4 ** np.ceil(np.log2(bulge[cells]) / 2)
        searches = [(cells[margins == margin], margin) for margin in np.unique(margins)]
    parts = [(cells[:0], cells[:0], np.zeros((0, mesh.topology.dim + 1)))]
    for searched, margin in searches:
        for pairs in _near_pairs(mesh, points, searched, margin):
            parts.append(_containing(mesh, points, *pairs, bulge, slack))
    found, cells, coordinates = map(np.concatenate, zip(*parts, strict=True))
    return found, cells, coordinates


def _containing(
    mesh: Mesh,
    points: np.ndarray,
    found: np.ndarray,
    cells: np.ndarray,
    bulge: np.ndarray,
    slack: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep those pairs of a point and a cell in which the cell contains the point."""
    x = cell_corners(mesh, cells)
    edges = (x[:, 1:] - x[:, :1]).transpose(0, 2, 1)
    coordinates = barycentric(np.linalg.solve(edges, (points[found] - x[:, 0])[..., None])[..., 0])
    slopes = np.abs(simplex_slopes(x))

    def is_within(reach: float) -> np.ndarray:
        # Far from the origin the rounding of the coordinates is a larger part of a cell.
        blur = _ROUNDING * np.abs(x).max(axis=1) + reach * bulge[cells, None]
        return np.all(coordinates > -_TOLERANCE - np.einsum("cvx,cx->cv", slopes, blur), axis=1)

    is_bent = bulge[cells] > 0
    if is_bent.any() and len(near := np.flatnonzero(is_bent & is_within(_REACH))):
        guess = coordinates[near, 1:]
        coordinates[near] = barycentric(pulled_back(mesh, cells[near], points[found[near]], guess))
    is_inside = is_within(slack)
    return found[is_inside], cells[is_inside], coordinates[is_inside]


def _near_pairs(
    mesh: Mesh, points: np.ndarray, cells: np.ndarray, margin: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, in batches, the pairs of a point and a cell whose box, with a margin, contains it."""
    dim = mesh.topology.dim
    coordinates = mesh.geometry.x[:, :dim]
    ends = np.array([[x.min(), x.max()] if len(x) else [0.0, 0.0] for x in coordinates.T])
    padding = margin + _TOLERANCE * np.diff(ends).max() + dim**2 * _ROUNDING * np.abs(ends).max()
    # A search tree is costly, so it leaves out the cells wholly to one side of all the points.
    sides = np.zeros(len(mesh.geometry.x), dtype=np.uint8)
    for axis in range(dim):
        x = mesh.geometry.x[:, axis]
        sides[x < points[:, axis].min(initial=np.inf) - padding] |= 1 << axis
        sides[x > points[:, axis].max(initial=-np.inf) + padding] |= 8 << axis
    nodes = mesh.geometry.dofmaps[0][: num_cells(mesh)]
    cells = cells[np.bitwise_and.reduce([sides[c] for c in nodes.T])[cells] == 0]
    if len(cells) < 2:  # DOLFINx's search reads beyond the end of a tree with one leaf.
        yield np.arange(len(points)).repeat(len(cells)), cells.repeat(len(points))
        return
    axes = _principal_axes(mesh, cells)
    entities = cells.astype(np.int32)
    tree = geometry.bb_tree(_turned(mesh, axes), dim, padding=padding, entities=entities)
    turned = np.pad(points @ axes, ((0, 0), (0, 3 - dim)))
    for first in range(0, len(points), _BATCH):
        boxes = geometry.compute_collisions_points(tree, turned[first : first + _BATCH])
        counts = np.diff(boxes.offsets)
        yield np.repeat(first + np.arange(len(counts)), counts), np.array(boxes.array)


def _principal_axes(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Return, as columns, those of the thinnest cells. A box along others would hold many cells."""
    x = cell_corners(mesh, cells[:: 1 + len(cells) // _SAMPLE])
    widths = np.linalg.norm(x - x[:, :1], axis=2).max(axis=1)
    slopes = widths[:, None, None] * simplex_slopes(x)
    return np.linalg.eigh(np.einsum("cvx,cvy->xy", slopes, slopes))[1]


def _turned(mesh: Mesh, axes: np.ndarray) -> Mesh:
    """Return this rank's part of a mesh in other coordinates."""
    old = mesh.geometry
    x = old.x[:, : old.dim] @ axes
    new = create_geometry(
        old.index_map(), old.dofmaps[0], old.cmaps[0], x, old.input_global_indices
    )
    return Mesh(mesh_with_geometry(mesh, new, MPI.COMM_SELF), None)


def locate_all(mesh: Mesh, points: np.ndarray, name: str) -> tuple[np.ndarray, ...]:
    """Return what `locate` does, and the number of cells at each point, which must not be 0.

    A point on joined sides is found in the cells of both.
    """
    searches = [locate(mesh, points)]

    def hits() -> np.ndarray:
        found = np.concatenate([search[0] for search in searches])
        return np.asarray(mesh.comm.allreduce(np.bincount(found, minlength=len(points))))

    if degree_of(mesh) > 1 and len(missed := np.flatnonzero(hits() == 0)):
        among, cells, coordinates = locate(mesh, points[missed], _SURFACE)
        searches.append((missed[among], cells, coordinates))
    if not (counts := hits()).all():
        raise ValueError(
            f"The {name} {points[counts.argmin()].tolist()} lies outside the mesh: "
            "check its coordinates and their unit."
        )
    if len(shifts := shifts_of(mesh)):
        factors = np.array(list(itertools.product((0, 1, -1), repeat=len(shifts)))[1:])
        images = points + (factors @ shifts)[:, None]
        among, cells, coordinates = locate(mesh, images.reshape(-1, points.shape[1]))
        searches.append((among % len(points), cells, coordinates))
        counts = hits()
    return *map(np.concatenate, zip(*searches, strict=True)), counts
