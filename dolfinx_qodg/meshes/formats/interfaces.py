"""Where two surfaces share their faces, and where they only lie against each other."""

import numpy as np
import scipy  # It imports a part at its first use.
from scipy.sparse import csr_array

from ..contents import Block
from .faces import corners, incidence

_AGAINST = 0.1  # Of a face's radius. Two meshes of one curved surface are no further apart.
_INSIDE = 1e-3  # A point lies over a face if no barycentric coordinate is less.
_INWARDS = 0.05  # Of the way from a corner to the centre: off the rim, which neighbours share.


def shared(one: list[Block], other: list[Block], node_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark the faces of each surface that the other has too."""
    a, b = (incidence(faces, node_count) for faces in (one, other))
    pairs = _matches(a, b)
    return np.isin(np.arange(a.shape[0]), pairs[0]), np.isin(np.arange(b.shape[0]), pairs[1])


def doubled(faces: list[Block], node_count: int) -> np.ndarray:
    """Mark the faces that one surface has twice."""
    matrix = incidence(faces, node_count)
    first, second = _matches(matrix, matrix)
    return np.isin(np.arange(matrix.shape[0]), first[first != second])


def overlap(one: list[Block], other: list[Block], points: np.ndarray, reach: float) -> bool:
    """Tell whether a face of either surface lies over one of the other, near or within `reach`."""
    a, b = (_simplices(faces, points) for faces in (one, other))
    return bool(len(a) and len(b)) and (_lies_over(a, b, reach) or _lies_over(b, a, reach))


def _matches(a: csr_array, b: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the pairs of faces of which one has all corners of the other.

    So a quadrilateral matches the two triangles that halve it.
    """
    common = (a @ b.T).tocoo()
    is_match = common.data == np.minimum(a.sum(axis=1)[common.row], b.sum(axis=1)[common.col])
    return common.row[is_match], common.col[is_match]


def _simplices(faces: list[Block], points: np.ndarray) -> np.ndarray:
    """Return the coordinates of lines or of triangles that cover the faces."""
    parts = []
    for rows in map(corners, faces):
        parts += [rows[:, :3], rows[:, [0, 2, 3]]] if rows.shape[1] == 4 else [rows]
    return points[np.vstack(parts)] if parts else np.zeros(0)


def _lies_over(probed: np.ndarray, faces: np.ndarray, reach: float) -> bool:
    middles = probed.mean(axis=1, keepdims=True)
    probes = np.hstack([middles, probed + _INWARDS * (middles - probed)]).reshape(-1, 3)
    centres = faces.mean(axis=1)
    radii = np.linalg.norm(faces - centres[:, None], axis=2).max(axis=1)
    # A larger reach would compare all pairs. Faces that it ties across a wider gap do not touch.
    gaps = np.clip(reach, _AGAINST * radii, radii)
    near = scipy.spatial.KDTree(probes).query_ball_point(centres, radii + gaps)
    face = np.arange(len(faces)).repeat(list(map(len, near)))
    offsets = probes[np.concatenate(near).astype(int)] - faces[face, 0]
    edges = faces[:, 1:] - faces[:, :1]
    local = np.einsum("ij,ijk->ik", offsets, np.linalg.pinv(edges)[face])
    heights = np.linalg.norm(offsets - np.einsum("ik,ikj->ij", local, edges[face]), axis=1)
    is_over = (local > _INSIDE).all(axis=1) & (local.sum(axis=1) < 1 - _INSIDE)
    return bool(np.any(is_over & (heights <= gaps[face])))
