"""Meshes of a few uneven cells on a side: boxes at any angle, periodic strips and rings."""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.creation import distributed

_UNEVEN = 0.2  # Of a cell's width. The inner vertices move by up to this.


class Shape(NamedTuple):
    """A `kind` of domain: "box", "strip", which is periodic along its first axis, or "ring".

    Attributes:
        cells: Those on a side.
        angle: By which a box or a strip is turned.
        ramp: The angle of the right half of a box's floor.
        metre: The length of its sides, or a ring's inner radius.
    """

    kind: str
    dim: int
    cells: int
    angle: float
    ramp: float
    metre: float


class Domain:
    """The mesh of a shape.

    Attributes:
        x: The coordinates in UFL, before the turn and in units of the metre.
        axes: The turned axes, as the rows of a Constant.
    """

    def __init__(self, shape: Shape, seed: int) -> None:
        self.shape = shape
        dim = shape.dim
        self._axes = np.eye(dim)
        if shape.kind != "ring":
            cos, sin = np.cos(shape.angle), np.sin(shape.angle)
            self._axes[:2, :2] = [[cos, sin], [-sin, cos]]
        self.mesh = _ring(shape) if shape.kind == "ring" else self._box(seed)
        if shape.kind == "strip":
            self.mesh = qodg.periodic(self.mesh, [shape.metre * self._axes[0]])
        self.axes = self.constant(self._axes)
        self.x = self.axes * ufl.SpatialCoordinate(self.mesh) / self.constant(shape.metre)

    def constant(self, value: object) -> fem.Constant:
        """Return a Constant, so that all draws share their forms."""
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def side(self, axis: int, end: int) -> np.ndarray:
        """Return the facets at one end of an axis. A floor may have a ramp."""

        def is_there(x: np.ndarray) -> np.ndarray:
            own = self._axes @ x[: self.shape.dim] / self.shape.metre
            lift = np.tan(self.shape.ramp) * np.maximum(own[0] - 0.5, 0) * ((axis, end) == (1, 0))
            return np.isclose(own[axis], end + lift, rtol=0, atol=1e-9)

        return mesh.locate_entities_boundary(self.mesh, self.shape.dim - 1, is_there)

    def boundary(self) -> np.ndarray:
        """Return all of its facets."""
        self.mesh.topology.create_connectivity(self.shape.dim - 1, self.shape.dim)
        return mesh.exterior_facet_indices(self.mesh.topology)

    def integral(self, form: ufl.Form) -> float:
        """Return a functional over all ranks."""
        return float(self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))))

    def norm(self, field: Expr) -> float:
        """Return a root mean square."""
        dx = ufl.dx(self.mesh, degree=10)
        return (self.integral(ufl.inner(field, field) * dx) / self.integral(1 * dx)) ** 0.5

    def _box(self, seed: int) -> mesh.Mesh:
        dim, n = self.shape.dim, self.shape.cells
        index = np.array(list(itertools.product(range(n + 1), repeat=dim)))
        strides = (n + 1) ** np.arange(dim)[::-1]
        cells = [
            corner + np.cumsum([0, *strides[list(order)]])
            for corner in np.flatnonzero((index < n).all(axis=1))
            for order in itertools.permutations(range(dim))
        ]
        is_inner = ((index > 0) & (index < n)).all(axis=1, keepdims=True)
        noise = np.random.default_rng(seed).uniform(-_UNEVEN, _UNEVEN, index.shape)
        x = (index + is_inner * noise) / n
        x[:, 1] += (1 - x[:, 1]) * np.tan(self.shape.ramp) * np.maximum(x[:, 0] - 0.5, 0)
        return _created(self.shape.metre * x @ self._axes, np.array(cells))


def _ring(shape: Shape) -> mesh.Mesh:
    around, across = 4 * max(shape.cells, 3), (shape.cells + 2) // 3
    radii = shape.metre * np.linspace(1, 2, across + 1)
    z = (np.exp(2j * np.pi * np.arange(around) / around) * radii[:, None]).ravel()
    a = np.arange(around * across)
    b = a - a % around + (a + 1) % around
    cells = np.vstack([np.c_[a, b, b + around], np.c_[a, b + around, a + around]])
    straight = _created(np.c_[z.real, z.imag], cells)

    def on_circles(x: np.ndarray) -> np.ndarray:
        r = np.linalg.norm(x, axis=0)
        return x / r * np.where(r < 1.5 * shape.metre, *radii[[0, -1]])

    rim = mesh.locate_entities_boundary(straight, 1, lambda x: np.full(x.shape[1], True))
    return qodg.curve(straight, rim, on_circles, 2)


def _created(points: np.ndarray, cells: np.ndarray) -> mesh.Mesh:
    comm = MPI.COMM_WORLD
    return distributed(comm, *((cells[:0], points[:0]) if comm.rank else (cells, points)))
