"""The domain of a draw: a box whose walls are bent, which is then turned, scaled and joined.

Points have 3 rows, and are in natural units unless a length is given.
"""

import functools

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from drawn_features import Side
from drawn_problems import Draw

import dolfinx_qodg as qodg

# Along each axis, by dimension: more than the cells, and unequal so as to miss their diagonals.
_SAMPLES = {2: (26, 22), 3: (10, 8, 6)}
_MARGIN = 0.03  # Of the height. It keeps the samples inside every mesh of a bent wall.
_PROJECTION_STEPS = 40  # Each gains a digit or so.


def samples(draw: Draw) -> tuple[np.ndarray, np.ndarray]:
    """Return the images of the box's Gauss points, in rows, and weights that add up to 1."""
    rules = map(np.polynomial.legendre.leggauss, _SAMPLES[draw.dim])
    axes, weights = zip(*rules, strict=True)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, draw.dim)
    weight = functools.reduce(np.multiply.outer, weights).ravel()
    points[:, 1] *= 1 - 2 * _MARGIN * any(draw.features.bends)
    in_box = np.pad((points + 1) / 2 * draw.grid.extent, ((0, 0), (0, 3 - draw.dim)))
    return _from_box(draw, in_box.T)[: draw.dim].T, weight / weight.sum()


def create_mesh(draw: Draw, comm: MPI.Comm, cells: tuple[int, ...], length: float) -> mesh.Mesh:
    """Return a mesh of the domain, in some unit of length. Collective."""
    features = draw.features
    corners = [np.zeros(draw.dim), np.array(draw.grid.extent)]
    create = mesh.create_rectangle if draw.dim == 2 else mesh.create_box
    domain = create(comm, corners, cells, ghost_mode=mesh.GhostMode.shared_facet)
    domain.geometry.x[:] = length * _from_box(draw, domain.geometry.x.T).T
    for end in np.flatnonzero(features.bends):
        facets = side_facets(draw, domain, length)[1, end]
        onto = functools.partial(_nearest_on_wall, draw, end, length)
        domain = qodg.curve(domain, facets, onto, features.cell_degree)
    if features.periodic:
        edges = length * features.rotation[: draw.dim, : draw.dim] * draw.grid.extent
        domain = qodg.periodic(domain, edges.T[list(features.periodic)])
    return domain


def side_facets(draw: Draw, domain: mesh.Mesh, length: float) -> dict[Side, np.ndarray]:
    """Return this rank's boundary facets on each side. A joined side has none."""
    domain.topology.create_connectivity(draw.dim - 1, draw.dim)
    facets = mesh.exterior_facet_indices(domain.topology)
    x = draw.features.rotation.T @ mesh.compute_midpoints(domain, draw.dim - 1, facets).T / length
    gaps = {}
    for axis, size in enumerate(draw.grid.extent):
        for end in 0, 1:
            gaps[axis, end] = abs(
                x[axis] - (_wall(draw, end, x[0])[0] if axis == 1 else end * size)
            )
    nearest = np.argmin(list(gaps.values()), axis=0)
    return {side: facets[nearest == i] for i, side in enumerate(gaps)}


def normal(draw: Draw, side: Side, x: np.ndarray) -> np.ndarray:
    """Return the exact unit normal of a side, of either sign, in d rows."""
    rotation = draw.features.rotation
    n = np.zeros_like(x)
    n[side[0]] = 1
    if side[0] == 1:
        n[0] = -_wall(draw, side[1], rotation[:, 0] @ x)[1]
    return (rotation @ n / np.linalg.norm(n, axis=0))[: draw.dim]


def _wall(draw: Draw, end: int, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the height and the slope of the lower or upper wall, before the turn."""
    height = draw.grid.extent[1]
    amplitude = height * draw.features.bends[end]
    k = np.pi * (2 if 0 in draw.features.periodic else 1)
    return end * height + amplitude * np.cos(k * s), -amplitude * k * np.sin(k * s)


def _from_box(draw: Draw, x: np.ndarray) -> np.ndarray:
    lower, upper = (_wall(draw, end, x[0])[0] for end in (0, 1))
    y = lower + x[1] * ((upper - lower) / draw.grid.extent[1])
    return draw.features.rotation @ np.array([x[0], y, x[2]])


def _nearest_on_wall(draw: Draw, end: int, length: float, points: np.ndarray) -> np.ndarray:
    rotation = draw.features.rotation
    x, y, z = rotation.T @ points / length
    s = x
    for _ in range(_PROJECTION_STEPS):
        height, slope = _wall(draw, end, s)
        s = s + (x - s + (y - height) * slope) / (1 + slope**2)
    return length * rotation @ np.array([s, _wall(draw, end, s)[0], z])
