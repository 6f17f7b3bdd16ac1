"""From curved and non-simplicial elements to straight simplices on their corners."""

import numpy as np

# Gmsh and XDMF list the corners first, and agree on their order.
CORNERS = {
    **{"vertex": 1, "line": 2, "triangle": 3, "quad": 4},
    **{"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8},
}
# Each face runs the same way round when seen from outside.
_FACES = {
    "pyramid": ["0321", "014", "124", "234", "304"],
    "wedge": ["021", "345", "0143", "1254", "2035"],
    "hexahedron": ["0321", "4567", "0154", "1265", "2376", "3047"],
}
_DIGITS = 9  # Angles that agree in these tie, whatever the rounding.


def split(shape: str, nodes: np.ndarray, points: np.ndarray, is_cell: bool) -> np.ndarray:
    """Return the simplices of each element, by element, simplex and vertex.

    A face is cut from its lowest node, and a solid is the cone from its lowest node over the
    faces away from it. So neighbours agree on the face that they share.
    """
    nodes = nodes[:, : CORNERS[shape]]
    if shape == "quad":
        return _fan(nodes, _widest_corner(points[nodes]) if is_cell else nodes.argmin(axis=1))
    if shape not in _FACES:
        return nodes[:, None]
    faces = [nodes[:, list(map(int, face))] for face in _FACES[shape]]
    triangles = np.hstack([_fan(face, face.argmin(axis=1)) for face in faces])
    apex = np.broadcast_to(nodes.min(axis=1)[:, None, None], (*triangles.shape[:2], 1))
    away = (triangles != apex).all(axis=2)
    cones = np.concatenate([apex, triangles], axis=2)[away].reshape(len(nodes), -1, 4)
    volumes = np.linalg.det(points[cones[..., 1:]] - points[cones[..., :1]])
    if np.any(volumes.min(axis=1) * volumes.max(axis=1) < 0):
        raise ValueError(f"a {shape} is too distorted to be split. Mesh with tetrahedra")
    return cones


def _fan(polygons: np.ndarray, first: np.ndarray) -> np.ndarray:
    count = polygons.shape[1]
    turned = np.take_along_axis(polygons, (first[:, None] + np.arange(count)) % count, axis=1)
    return turned[:, [[0, i, i + 1] for i in range(1, count - 1)]]


def _widest_corner(x: np.ndarray) -> np.ndarray:
    """Return the corner of each plane quadrilateral whose diagonal surely lies inside."""
    ahead, behind = (
        (np.roll(x, step, axis=1) - x) @ np.eye(x.shape[2], 2) @ [1, 1j] for step in (-1, 1)
    )
    angles = np.angle(behind * ahead.conj())
    turning = np.sign((behind * ahead.conj()).imag.sum(axis=1, keepdims=True))
    return np.asarray(np.round(turning * angles % (2 * np.pi), _DIGITS).argmax(axis=1))
