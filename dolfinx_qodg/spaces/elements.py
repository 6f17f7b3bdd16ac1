"""Custom basix elements: the range of the smoother, and the dual basis of broken polynomials."""

import functools
import math

import basix
import basix.ufl
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

type _Functional = tuple[np.ndarray, np.ndarray]  # The points and weights on one sub-entity.

_SIMPLEX = {1: CellType.interval, 2: CellType.triangle, 3: CellType.tetrahedron}


def barycentric(points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of points of the reference simplex."""
    return np.column_stack([1 - points.sum(axis=1), points])


@functools.cache
def lagrange(dim: int, degree: int) -> FiniteElement:
    """Return the Lagrange element with equispaced nodes, which are the paper's."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(
        basix.ElementFamily.P, _SIMPLEX[dim], degree, variant, discontinuous=degree == 0
    )


def tabulate(element: FiniteElement, points: np.ndarray) -> np.ndarray:
    """Return the value of each basis function (columns) at each point (rows)."""
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def interpolation(target: FiniteElement, source: FiniteElement) -> np.ndarray:
    """Return the functionals of `target` (rows) applied to the basis of `source` (columns)."""
    matrix = target.interpolation_matrix @ tabulate(source, target.points)
    return np.where(np.abs(matrix) < 1e-13, 0.0, matrix)


def facet_support(element: FiniteElement) -> np.ndarray:
    """Mark, for each facet, the basis functions that do not vanish on it."""
    kind, order = basix.LatticeType.equispaced, element.embedded_superdegree + 1
    points = basix.create_lattice(element.cell_type, order, kind, True)
    values = np.abs(tabulate(element, points))
    return np.array([values[lam < 1e-12].max(axis=0) > 1e-10 for lam in barycentric(points).T])


def mass(element: FiniteElement) -> np.ndarray:
    """Return the mass matrix on a cell of unit volume."""
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
    basis = tabulate(element, points)
    return basis.T * (weights / weights.sum()) @ basis


@functools.cache
def smoother_element(dim: int, k: int) -> basix.ufl._ElementBase:
    """Return W_k = P_k + Σ_F φ_F P_{k-1}, with the functionals that define the smoother.

    They are the values at the Lagrange nodes of vertices (and of edges in 3D), the moments on
    facets against P_{k-1}, and the moments on the cell against P_{k-2}. Moments against
    Lagrange polynomials make the transformations of the degrees of freedom permutations.
    """
    cell, top = _SIMPLEX[dim], k + dim - 1
    points, weights = basix.make_quadrature(cell, 2 * top)
    lam = barycentric(points)
    bubbles = [np.delete(lam, facet, axis=1).prod(axis=1) for facet in range(dim + 1)]
    lower = tabulate(lagrange(dim, k - 1), points)
    span = np.hstack([tabulate(lagrange(dim, k), points), *(b[:, None] * lower for b in bubbles)])
    legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, top, points)
    _, singular_values, basis = np.linalg.svd((legendre * weights @ span).T, full_matrices=False)
    basis = basis[singular_values > 1e-10 * singular_values[0]]

    functionals = [[(x, np.eye(len(x))) for x in lagrange(dim, k).x[d]] for d in range(dim - 1)]
    functionals.append(_moments(dim, lagrange(dim - 1, k - 1), top))
    functionals.append(_moments(dim, lagrange(dim, k - 2), top) if k > 1 else [_nothing(dim)])
    return _custom_element(dim, basis, functionals, k, top, discontinuous=False)


@functools.cache
def dual_element(dim: int, degree: int) -> basix.ufl._ElementBase:
    """Return broken P_degree in the basis dual to that of DOLFINx's DG element.

    The cell means of f against this basis are the nodal values of the L² projection of f, so
    testing with it inverts the mass matrix.
    """
    functionals = [[_nothing(dim)] * math.comb(dim + 1, d + 1) for d in range(dim)]
    primal = basix.ufl.element("DG", _SIMPLEX[dim], degree).basix_element
    functionals.append(_moments(dim, primal, degree))
    basis = np.eye(math.comb(dim + degree, dim))
    return _custom_element(dim, basis, functionals, degree, degree, discontinuous=True)


def _moments(dim: int, tests: FiniteElement, top: int) -> list[_Functional]:
    """Return the means against `tests` on each entity of its shape, exact up to degree `top`."""
    points, weights = basix.make_quadrature(tests.cell_type, top + tests.degree)
    matrix = tabulate(tests, points).T * (weights / weights.sum())
    vertices, entities = basix.geometry(_SIMPLEX[dim]), basix.topology(_SIMPLEX[dim])
    return [(barycentric(points) @ vertices[e], matrix) for e in entities[points.shape[1]]]


def _nothing(dim: int) -> _Functional:
    return np.zeros((0, dim)), np.zeros((0, 0))


def _custom_element(
    dim: int,
    basis: np.ndarray,
    functionals: list[list[_Functional]],
    subdegree: int,
    superdegree: int,
    discontinuous: bool,
) -> basix.ufl._ElementBase:
    functionals = functionals + [[]] * (3 - dim)
    return basix.ufl.custom_element(
        _SIMPLEX[dim],
        (),
        np.ascontiguousarray(basis),
        [[np.array(x, order="C") for x, _ in row] for row in functionals],
        [[np.array(m[:, None, :, None], order="C") for _, m in row] for row in functionals],
        0,
        basix.MapType.identity,
        basix.SobolevSpace.L2 if discontinuous else basix.SobolevSpace.H1,
        discontinuous,
        subdegree,
        superdegree,
    )
