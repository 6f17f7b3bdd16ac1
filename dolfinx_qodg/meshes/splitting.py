"""From curved and non-simplicial elements to straight simplices on their corners."""

import numpy as np

# Gmsh and XDMF list the corners first, and agree on their order.
CORNERS = {
    **{"vertex": 1, "line": 2, "triangle": 3, "quad": 4},
    **{"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8},
}
# Each face runs the same way round when seen from outside.
_FACES = {
    "triangle": ["012"],
    "tetra": ["021", "013", "123", "203"],
    "pyramid": ["0321", "014", "124", "234", "304"],
    "wedge": ["021", "345", "0143", "1254", "2035"],
    "hexahedron": ["0321", "4567", "0154", "1265", "2376", "3047"],
}
_SPLIT_SOLIDS = {"pyramid", "wedge", "hexahedron"}
_UPWARDS = np.sqrt([1, 1 / 2, 1 / 3])  # No two nodes of a usual cell are level along this.
_FLAT = 1e-6  # Against the largest of a solid. A smaller cone is a sliver, or rounding.
_DIGITS = 9  # Angles that agree in these tie, whatever the rounding.


class Splitter:
    """Splits the elements of one mesh, so that neighbours agree on the face that they share.

    A quadrilateral face is cut along a side of a neighbour's triangle if it holds one, and else
    from its lowest corner. So a face and its translate, as on periodic sides, are cut alike.
    An element that repeats a node, as a collapsed brick does, is the shape that is left.

    Args:
        points: Those of the mesh.
        elements: The shape and the nodes of each of its blocks.
    """

    def __init__(self, points: np.ndarray, elements: list[tuple[str, np.ndarray]]) -> None:
        self._points = points
        self._has_solids = any(shape in _SPLIT_SOLIDS | {"tetra"} for shape, _ in elements)
        self._centres: dict[tuple[int, ...], int] = {}  # The number of each, by its corners.
        self._ranks = self._sides = np.zeros(0, dtype=np.int64)
        if self._has_solids and any(shape in _SPLIT_SOLIDS | {"quad"} for shape, _ in elements):
            heights = (points * _UPWARDS[: points.shape[1]]).sum(axis=1)
            self._ranks = heights.argsort(kind="stable").argsort()
            faces = [face for shape, nodes in elements for face in _faces(shape, nodes)]
            self._sides = np.unique(np.concatenate([self._triangles_sides(f) for f in faces]))

    def points(self) -> np.ndarray:
        """Return the given ones, and then those that splitting has added."""
        centres = [self._points[list(corners)].mean(axis=0) for corners in self._centres]
        return np.vstack([self._points, *centres])

    def split(self, shape: str, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the simplices of some elements, and the element that each is a part of."""
        nodes = nodes[:, : CORNERS[shape]]
        if shape in _SPLIT_SOLIDS:
            parts = self._cones(shape, nodes)
        elif shape != "quad":
            return nodes, np.arange(len(nodes))
        elif self._has_solids:
            parts = self._cut(nodes)
        else:
            parts = _fan(nodes, _widest_corner(self._points[nodes]))
        is_proper = _is_proper(parts)
        return parts[is_proper], np.nonzero(is_proper)[0]

    def _edges(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return one number for each pair of nodes."""
        low = np.minimum(starts, ends).astype(np.int64)
        return np.asarray(low * len(self._points) + np.maximum(starts, ends))

    def _triangles_sides(self, faces: np.ndarray) -> np.ndarray:
        triangles = faces if faces.shape[1] == 3 else faces[~_is_proper(faces)]
        return self._edges(triangles, np.roll(triangles, 1, axis=1)).ravel()

    def _cut(self, faces: np.ndarray) -> np.ndarray:
        """Return the triangles of faces of solids, by face, triangle and vertex."""
        first = self._ranks[faces].argmin(axis=1)
        if faces.shape[1] == 4:
            is_side = np.isin(self._edges(faces[:, :2], faces[:, 2:]), self._sides)
            first = np.where(is_side.any(axis=1), is_side.argmax(axis=1), first)
        return _fan(faces, first)

    def _cones(self, shape: str, nodes: np.ndarray) -> np.ndarray:
        """Return the cones over the solids' triangles, from the lowest corner or else the centre.

        A corner serves if all of its own faces are cut through it, and if it sees the others.
        """
        faces = _faces(shape, nodes)
        cuts = [self._cut(face) for face in faces]
        triangles = np.hstack(cuts)
        apexes = np.take_along_axis(nodes, self._ranks[nodes].argmin(axis=1)[:, None], axis=1)
        serves = self._sees(self._points[apexes], triangles, (triangles != apexes[:, None]).all(2))
        for face, cut in zip(faces, cuts, strict=True):
            is_through = (cut == apexes[:, None]).any(axis=2) | ~_is_proper(cut)
            serves &= is_through.all(axis=1) | (face != apexes).all(axis=1)
        for i in np.flatnonzero(~serves):
            corners = tuple(np.unique(nodes[i]).tolist())
            centre = self._points[list(corners)].mean(axis=0)
            if not self._sees(centre[None, None], triangles[i, None], np.array(True))[0]:
                raise ValueError(
                    f"the {shape} at {centre.tolist()} is flat, or too distorted to be split. Mesh "
                    "with tetrahedra"
                )
            apexes[i] = self._centres.setdefault(corners, len(self._points) + len(self._centres))
        return np.dstack([np.broadcast_to(apexes, triangles.shape[:2]), triangles])

    def _sees(self, apexes: np.ndarray, triangles: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Tell by solid whether a point lies on one side of all of the triangles that count."""
        a, b, c = (self._points[triangles[..., i]] - apexes for i in range(3))
        volumes = np.einsum("stx,stx->st", np.cross(a, b), c)
        counts = counts & _is_proper(triangles)
        margin = _FLAT * np.abs(volumes).max(axis=1, keepdims=True)
        above, below = (((sign * volumes > margin) | ~counts).all(axis=1) for sign in (1, -1))
        return np.asarray(above != below)


def _faces(shape: str, nodes: np.ndarray) -> list[np.ndarray]:
    return [nodes[:, list(map(int, face))] for face in _FACES.get(shape, [])]


def _is_proper(nodes: np.ndarray) -> np.ndarray:
    """Mark the rows that repeat no node."""
    return np.asarray(np.diff(np.sort(nodes)).all(axis=-1))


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
