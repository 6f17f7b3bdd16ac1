"""The fields w_j by which a load is asked for the pressure that P_(k-1) cannot hold.

The q_j are an orthonormal basis of those polynomials of degree k + d - 2 that are orthogonal to
P_(k-1). The cell is split at its centre into d + 1 parts. On these w_j is a continuous field of
degree k + d - 1 that vanishes on the cell's boundary, has no moments against P_(k-2), has
div w_j = q_j, and the least ‖∇w_j‖. That norm is the regular simplex's, which knows no order of
the vertices.

On curved cells div E z sees more of a pressure, and both degrees have an extra part.
"""

import functools
import math
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
from scipy.linalg import null_space

from ..backend.reference import SIMPLEX, barycentric, lagrange, legendre, tabulate
from .elements import fields_element

_DIGITS = 10  # Nodes of two parts that agree in these are one.
_RANK = 1e-10  # Against the largest. A smaller singular value belongs to a repeated condition.
_MET = 1e-9  # A condition that is missed by more cannot be met.


class Bubbles:
    """The w_j on the reference cell, for a velocity of degree k.

    Attributes:
        parts: The corners of each part.
        degree: That of the fields.
        count: Their number.
    """

    def __init__(self, dim: int, k: int, extra: int = 0) -> None:
        self._dim = dim
        self._k = k
        self.degree = k + dim - 1 + extra
        self._scalar = lagrange(dim, self.degree)
        self.count = _size(dim, self.degree - 1) - _size(dim, k - 1)
        self.parts = np.array([basix.geometry(SIMPLEX[dim])] * (dim + 1))
        self.parts[range(dim + 1), range(dim + 1)] = 1 / (dim + 1)
        self._at_nodes = self._solve()  # By part, node, direction and j.

    def divergences(self, points: np.ndarray) -> np.ndarray:
        """Return the q_j by point and j."""
        return legendre(self.degree - 1, points)[:, -self.count :]

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the w_j by point, direction and j, at some barycentric coordinates."""
        parts = coordinates.argmin(axis=1)
        least = coordinates.min(axis=1, keepdims=True)
        within = coordinates - least
        within[range(len(parts)), parts] = (self._dim + 1) * least[:, 0]
        basis = tabulate(self._scalar, within[:, 1:])
        return np.asarray(np.einsum("pn,pnxj->pxj", basis, self._at_nodes[parts]))

    @functools.cached_property
    def element(self) -> basix.ufl._ElementBase:
        """One element for each part, whose basis are the polynomials that the w_j are there."""
        return basix.ufl.mixed_element([self._extended(part) for part in range(self._dim + 1)])

    def _extended(self, part: int) -> basix.ufl._ElementBase:
        nodes = barycentric(self._scalar.points) @ self.parts[part]
        at_nodes = self._at_nodes[part].swapaxes(0, 1)
        coefficients = np.linalg.solve(legendre(self.degree, nodes), at_nodes)
        return fields_element(coefficients, self.degree, basix.MapType.contravariantPiola)

    def _solve(self) -> np.ndarray:
        """Find the fields of least energy that meet the conditions."""
        dim = self._dim
        nodes = barycentric(self._scalar.points) @ self.parts
        rounded = nodes.reshape(-1, dim).round(_DIGITS)
        places, numbers = np.unique(rounded, axis=0, return_inverse=True)
        is_inside = barycentric(places).min(axis=1) > 10 * 10.0**-_DIGITS
        spread = np.eye(len(places))[numbers.reshape(nodes.shape[:2])][:, :, is_inside]
        parts = [self._on_part(*pair) for pair in zip(self.parts, spread, strict=True)]
        conditions = np.vstack([*(p.divergence for p in parts), sum(p.moments for p in parts)])
        wanted = np.vstack([part.wanted for part in parts])
        wanted = np.pad(wanted, [(0, len(conditions) - len(wanted)), (0, 0)])
        fields = np.linalg.lstsq(conditions, wanted, _RANK)[0]
        if np.abs(conditions @ fields - wanted).max() > _MET * np.abs(wanted).max():
            raise ValueError(
                f"A flow in {dim}D cannot have the degree {self._k}: take a lower one."
            )
        free = null_space(conditions, _RANK)
        energy = sum(part.energy for part in parts)
        fields -= free @ np.linalg.solve(free.T @ energy @ free, free.T @ energy @ fields)
        return np.asarray(np.einsum("snm,mxj->snxj", spread, fields.reshape(-1, dim, self.count)))

    def _on_part(self, corners: np.ndarray, spread: np.ndarray) -> "_Part":
        """Integrate over a part, whose nodes are `spread` from those inside the cell."""
        dim = self._dim
        points, weights = basix.make_quadrature(SIMPLEX[dim], 2 * self.degree)
        x = barycentric(points) @ corners
        basis, *slopes = self._scalar.tabulate(1, points)[..., 0] @ spread
        gradients = np.einsum("xX,Xqm->qmx", np.linalg.inv(corners[1:] - corners[0]), slopes)
        tests = legendre(self.degree - 1, points).T * weights
        lower = legendre(self._k, x)[:, : _size(dim, self._k - 2)].T * weights
        metric = np.eye(dim) + 1  # Of the map to the regular simplex.
        products = np.einsum(
            "q,qmx,xy,qny->mn", weights, gradients, np.linalg.inv(metric), gradients
        )
        return _Part(
            divergence=tests @ gradients.reshape(len(points), -1),
            wanted=tests @ self.divergences(x),
            moments=np.kron(lower @ basis, np.eye(dim)),
            energy=np.kron(products, metric),
        )


class _Part(NamedTuple):
    """Matrices on the values at the inner nodes, and the `divergence` that is `wanted`."""

    divergence: np.ndarray
    wanted: np.ndarray
    moments: np.ndarray
    energy: np.ndarray


bubbles = functools.cache(Bubbles)


def _size(dim: int, degree: int) -> int:
    return math.comb(degree + dim, dim)
