"""Tables on the reference simplex."""

import functools

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

SIMPLEX = {1: CellType.interval, 2: CellType.triangle, 3: CellType.tetrahedron}
_ROUNDING = 1e-13  # Entries are of size 1. Exact zeros and ones spare memory and work.


def barycentric(points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of points of the reference simplex."""
    return np.column_stack([1 - points.sum(axis=1), points])


@functools.cache
def lagrange(dim: int, degree: int) -> FiniteElement:
    """Return the Lagrange element with equispaced nodes, which are the paper's."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(
        basix.ElementFamily.P, SIMPLEX[dim], degree, variant, discontinuous=degree == 0
    )


def tabulate(element: FiniteElement, points: np.ndarray) -> np.ndarray:
    """Return the value of each basis function (columns) at each point (rows)."""
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def legendre(degree: int, points: np.ndarray) -> np.ndarray:
    """Return the orthonormal polynomials of the reference cell, by point and rising degree."""
    kind = basix.PolynomialType.legendre
    cell = SIMPLEX[points.shape[1]]
    return basix.tabulate_polynomials(kind, cell, degree, np.ascontiguousarray(points)).T


@functools.cache
def interpolation(target: FiniteElement, source: FiniteElement) -> np.ndarray:
    """Return the functionals of `target` (rows) applied to the basis of `source` (columns)."""
    matrix = target.interpolation_matrix @ tabulate(source, target.points)
    whole = np.rint(matrix)
    return np.where(np.abs(matrix - whole) < _ROUNDING, whole, matrix)


@functools.cache
def mass(element: FiniteElement) -> np.ndarray:
    """Return the mass matrix on a cell of unit volume."""
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
    basis = tabulate(element, points)
    return basis.T * (weights / weights.sum()) @ basis
