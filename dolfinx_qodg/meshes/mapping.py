"""The polynomial that maps the reference cell to each cell, which is affine unless it is bent.

Points are those of the reference cell. A Jacobian runs over cells, points, the directions in space
and those on the reference cell.
"""

import functools

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from ..backend.mpi.failures import together
from ..backend.mpi.ranks import num_cells
from ..backend.reference import SIMPLEX, barycentric, lagrange, tabulate

_ROUNDING = 16 * np.finfo(np.float64).eps  # Against its coordinates, a node this far off is not.
_LATTICE = 4  # The intervals on an edge, for each degree of the map, at which its sign is sought.
_FOLDED = -1e-9  # Against its mean. A determinant may vanish at a corner, as it does at a crack.
_NEWTON_STEPS = 30  # Enough for a point at a corner where the determinant vanishes.
_FOUND = 1e-13  # Against the cell's width.
_INSIDE = 0.05  # In barycentric coordinates: how far inside a search starts,
_NEARBY = 0.25  # and how far outside it may go.
_CHUNK = 4096  # The cells whose lattices are in memory at once.


def degree_of(mesh: Mesh) -> int:
    """Return the degree of the maps. Above 1 the mesh counts as curved."""
    return int(mesh.geometry.cmaps[0].degree)


def element_of(mesh: Mesh) -> FiniteElement:
    """Return the scalar element of the maps."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def cell_nodes(mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
    """Return the coordinates by cell, node of that element and direction."""
    return mesh.geometry.x[:, : mesh.geometry.dim].take(mesh.geometry.dofmaps[0][cells], axis=0)


def positions(mesh: Mesh, cells: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
    """Return the images of some points, by cell, point and direction."""
    return np.asarray(tabulate(element_of(mesh), points) @ cell_nodes(mesh, cells))


def jacobians(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the derivatives of the maps at some points."""
    slopes = element_of(mesh).tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0]
    nodes = cell_nodes(mesh, cells)
    return np.tensordot(nodes - nodes[:, :1], slopes, axes=(1, 2)).transpose(0, 3, 1, 2)


def pulled_back(mesh: Mesh, cells: np.ndarray, x: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return the point that each cell maps to its x, or NaN if there is none near the cell."""
    element = element_of(mesh)
    nodes = cell_nodes(mesh, cells)
    x = x - nodes[:, 0]
    nodes = nodes - nodes[:, :1]
    # Outside the cell its map may fold, so the search starts inside, and stays near.
    points = np.clip(guess, _INSIDE, None)
    points /= np.maximum(points.sum(axis=1, keepdims=True) + _INSIDE, 1)
    bounds = _FOUND * np.abs(nodes).max(axis=(1, 2))
    result = np.full_like(points, np.nan)
    left = np.arange(len(cells))
    for _ in range(_NEWTON_STEPS):
        table = (element.tabulate(1, points)[..., 0].swapaxes(0, 1) @ nodes[left]).swapaxes(1, 2)
        misfits = x[left] - table[:, :, 0]
        is_found = np.abs(misfits).max(axis=1) <= bounds[left]
        result[left[is_found]] = points[is_found]
        is_open = ~is_found & (np.linalg.det(table[:, :, 1:]) != 0)
        steps = np.linalg.solve(table[is_open, :, 1:], misfits[is_open, :, None])[..., 0]
        points = np.clip(points[is_open] + steps, -_NEARBY, 1 + _NEARBY)
        left = left[is_open]
        if len(left) == 0:
            break
    return result


def area_vectors(mesh: Mesh, cells: np.ndarray, facet: int, points: np.ndarray) -> np.ndarray:
    """Return n ds at points of one facet of some cells, for a rule whose weights add up to 1."""
    dim = mesh.topology.dim
    J = jacobians(mesh, cells, points)
    slope = np.vstack([-np.ones(dim), np.eye(dim)])[facet]  # Of λ_facet on the reference cell.
    scale = np.abs(np.linalg.det(J)) / (dim - 1)
    return np.asarray(-scale[..., None] * (slope @ np.linalg.inv(J)))


def bulges(mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
    """Return how far each cell's nodes lie from those of a straight one, or 0 if it is straight."""
    nodes = cell_nodes(mesh, cells)
    straight = barycentric(element_of(mesh).points) @ nodes[:, : mesh.topology.dim + 1]
    gaps = np.linalg.norm(nodes - straight, axis=2).max(axis=1)
    return np.where(gaps > _ROUNDING * np.abs(nodes).max(axis=(1, 2)), gaps, 0.0)


def bent_cells(mesh: Mesh) -> np.ndarray:
    """Return the owned cells whose map is not affine."""
    if degree_of(mesh) == 1:
        return np.zeros(0, dtype=int)
    return np.flatnonzero(bulges(mesh, slice(num_cells(mesh))))


def orientations(mesh: Mesh) -> np.ndarray:
    """Return the sign of the straight cell on each owned cell's vertices."""
    corners = cell_nodes(mesh, slice(num_cells(mesh)))[:, : mesh.topology.dim + 1]
    return np.asarray(np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1])))


def check_not_inverted(mesh: Mesh, signs: np.ndarray | None = None) -> None:
    """Raise on all ranks if a curved cell is folded over, or has lost the orientation `signs`."""
    if degree_of(mesh) == 1:
        return
    own = orientations(mesh)
    signs = own if signs is None else signs
    points, to_lattice = _determinant_tables(mesh.topology.dim, degree_of(mesh))

    def check() -> None:
        is_inverted = own != signs
        bent = bent_cells(mesh)
        for cells in np.array_split(bent, 1 + len(bent) // _CHUNK):
            values = signs[cells, None] * np.linalg.det(jacobians(mesh, cells, points))
            values = values @ to_lattice.T
            is_inverted[cells] |= ~(values.min(axis=1) > _FOLDED * np.abs(values).mean(axis=1))
        if is_inverted.any():
            place = cell_nodes(mesh, np.flatnonzero(is_inverted)[:1])[0].mean(axis=0)
            raise ValueError(
                f"The curved cell near {spelled(place)} is inverted: its Jacobian changes sign. "
                "Use a finer mesh there, or thicker cells along the curved surface."
            )

    together(mesh.comm, check)


@functools.cache
def _determinant_tables(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points that fix a map's determinant, and the matrix from them to a fine lattice."""
    element = lagrange(dim, dim * (degree - 1))
    kind = basix.LatticeType.equispaced
    lattice = basix.create_lattice(SIMPLEX[dim], _LATTICE * degree, kind, True)
    return element.points, tabulate(element, lattice)


def spelled(point: np.ndarray) -> str:
    """Return a point as a message gives it."""
    return "(" + ", ".join(f"{x + 0.0:.6g}" for x in point) + ")"
