"""Integrals of polynomials over some cells, by a rule that is exact on curved ones too."""

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from ..backend.reference import SIMPLEX, tabulate
from ..meshes.mapping import degree_of, jacobians


class CellMeasures:
    """A rule on some `cells` for the products of two polynomials of a degree.

    Attributes:
        volumes: Those of the cells.
    """

    def __init__(self, mesh: Mesh, cells: np.ndarray, degree: int) -> None:
        dim = mesh.topology.dim
        self._mesh = mesh
        self.cells = cells
        exactness = 2 * degree + dim * (degree_of(mesh) - 1)
        self._points, weights = basix.make_quadrature(SIMPLEX[dim], exactness)
        self._weights = weights * np.abs(np.linalg.det(jacobians(mesh, cells, self._points)))
        self.volumes = self._weights.sum(axis=1)

    def mass(self, element: FiniteElement) -> np.ndarray:
        """Return the mass matrix of each cell."""
        basis = tabulate(element, self._points)
        return np.asarray((basis.T * self._weights[:, None]) @ basis)

    def derivatives(self, tests: FiniteElement, element: FiniteElement) -> np.ndarray:
        """Return ∫ T_i ∂φ_j/∂x by cell, i, x and j."""
        inverses = np.linalg.inv(jacobians(self._mesh, self.cells, self._points))
        slopes = element.tabulate(1, self._points)[1:, :, :, 0]
        reference = np.einsum("qi,Xqj->qXij", tabulate(tests, self._points), slopes)
        weighted = self._weights[:, :, None, None] * inverses
        return np.tensordot(weighted, reference, axes=([1, 2], [0, 1])).swapaxes(1, 2)
