"""Round and periodic domains, and the rate of a problem on their refinements."""

import itertools

import numpy as np
import ufl
from helpers import boundary, grid, make_mesh

import dolfinx_qodg as qodg


def sphere(radius=1.0):
    return lambda x: radius * x / np.linalg.norm(x, axis=0)


def polyhedron(dim):
    """A hexagon or an octahedron around its centre, with its corners on the unit sphere."""
    if dim == 3:
        cells = [[0, *corners] for corners in itertools.product([1, 4], [2, 5], [3, 6])]
        return make_mesh(np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]), np.array(cells))
    angles = np.arange(6) * np.pi / 3
    points = np.vstack([np.zeros(2), np.column_stack([np.cos(angles), np.sin(angles)])])
    return make_mesh(points, np.array([[0, 1 + i, 1 + (i + 1) % 6] for i in range(6)]))


def ball(dim, degree=2, levels=1, radius=1.0):
    coarse = polyhedron(dim)
    coarse.geometry.x[:] *= radius
    return qodg.refine(qodg.curve(coarse, boundary(coarse), sphere(radius), degree), levels)


def circle(msh, radius):
    return boundary(msh, lambda x: np.isclose(np.linalg.norm(x, axis=0), radius))


def annulus(degree=2, levels=0, radii=(1.0, 2.0)):
    rings = np.exp(2j * np.pi * np.arange(12) / 12) * np.linspace(*radii, 3)[:, None]
    a = np.arange(24)
    b = a - a % 12 + (a + 1) % 12
    cells = np.vstack([np.column_stack([a, b, b + 12]), np.column_stack([a, b + 12, a + 12])])
    msh = make_mesh(np.column_stack([rings.real.ravel(), rings.imag.ravel()]), cells)
    for radius in radii:
        msh = qodg.curve(msh, circle(msh, radius), sphere(radius), degree)
    return qodg.refine(msh, levels)


def torus(dim, n=3, count=None):
    """The unit square or cube with uneven cells, joined along its first `count` axes."""
    return qodg.periodic(make_mesh(*grid(dim, n)), np.eye(dim)[:count])


def turned(dim, n):
    """The same, not joined but turned about the origin, and the matrix that turned it."""
    Q = np.linalg.qr(np.random.default_rng(3).normal(size=(dim, dim)))[0]
    points, cells = grid(dim, n)
    return make_mesh(points @ Q.T, cells), Q


def side(msh, Q, axis, place):
    return boundary(msh, lambda x: np.isclose(Q[:, axis] @ x[: len(Q)], place, atol=1e-9))


def hooke(lam=1.0, mu=1.0):
    return lambda A: 2 * mu * ufl.sym(A) + lam * ufl.tr(A) * ufl.Identity(A.ufl_shape[0])


def rate(errors):
    return np.log2(errors[-2] / errors[-1])
