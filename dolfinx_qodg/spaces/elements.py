"""Custom basix elements: the range of the smoother, and the dual basis of broken polynomials."""

import functools
import itertools
import math

import basix
import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement
from scipy.linalg import block_diag

from ..backend.reference import SIMPLEX, barycentric, lagrange, legendre, tabulate

type _Functional = tuple[np.ndarray, np.ndarray]  # The points and weights on one sub-entity.

_DEPENDENT = 1e-10  # Against the largest singular value. The others are rounding.


@functools.cache
def shaped(element: basix.ufl._ElementBase, shape: tuple[int, ...]) -> basix.ufl._ElementBase:
    """Return an element with values of some shape. Making one anew takes a millisecond."""
    return basix.ufl.blocked_element(element, shape) if shape else element


@functools.cache
def polynomials(dim: int, degree: int, is_broken: bool) -> basix.ufl._ElementBase:
    """Return DOLFINx's Lagrange element, continuous or not."""
    return basix.ufl.element("DG" if is_broken else "Lagrange", SIMPLEX[dim], degree)


@functools.cache
def check_nodes(element: FiniteElement) -> None:
    """Raise unless the values at the nodes on a facet give the trace there, as jumps assume."""
    dim = element.points.shape[1]
    on_facets = np.isclose(barycentric(element.points), 0).sum(axis=0)
    needed = math.comb(element.degree + dim - 1, dim - 1)
    if not element.interpolation_is_identity or np.any(on_facets != needed):
        raise ValueError(
            f"V has the Lagrange variant {element.lagrange_variant.name}, which has no nodes on "
            'the facets: use ("DG", k), or the variant equispaced or gll_warped.'
        )


@functools.cache
def smoother_element(dim: int, k: int, is_broken: bool = False) -> basix.ufl._ElementBase:
    """Return W_k = P_k + Σ_F φ_F P_{k-1}, with the functionals that define the smoother.

    They are the values at the Lagrange nodes of vertices (and of edges in 3D), the moments on
    facets against P_{k-1}, and the moments on the cell against P_{k-2}. Moments against
    Lagrange polynomials make the transformations of the degrees of freedom permutations.
    """
    cell = SIMPLEX[dim]
    top = k + dim - 1
    points, weights = basix.make_quadrature(cell, 2 * top)
    lam = barycentric(points)
    bubbles = [np.delete(lam, facet, axis=1).prod(axis=1) for facet in range(dim + 1)]
    lower = tabulate(lagrange(dim, k - 1), points)
    span = np.hstack([tabulate(lagrange(dim, k), points), *(b[:, None] * lower for b in bubbles)])
    moments = legendre(top, points).T * weights @ span
    _, singular_values, basis = np.linalg.svd(moments.T, full_matrices=False)
    basis = basis[singular_values > _DEPENDENT * singular_values[0]]

    functionals = [[(x, np.eye(len(x))) for x in lagrange(dim, k).x[d]] for d in range(dim - 1)]
    functionals.append(_moments(dim, lagrange(dim - 1, k - 1), top))
    functionals.append(_moments(dim, lagrange(dim, k - 2), top) if k > 1 else [_nothing(dim)])
    if is_broken:  # The same functionals in the same order, all of them the cell's own.
        points, matrices = zip(*itertools.chain(*functionals), strict=True)
        functionals = [[_nothing(dim)] * len(row) for row in functionals[:-1]]
        functionals.append([(np.vstack(points), block_diag(*matrices))])
    return _custom_element(dim, basis, functionals, k, top, discontinuous=is_broken)


@functools.cache
def gauss_element(k: int) -> basix.ufl._ElementBase:
    """Return P_k on a triangle for odd k, with its nodes at the k Gauss points of each edge."""
    roots = (np.polynomial.legendre.leggauss(k)[0][:, None] + 1) / 2
    vertices = basix.geometry(SIMPLEX[2])
    edges = basix.topology(SIMPLEX[2])[1]
    (inside,) = lagrange(2, k).x[2]
    functionals = [
        [_nothing(2)] * 3,
        [(barycentric(roots) @ vertices[edge], np.eye(k)) for edge in edges],
        [(inside, np.eye(len(inside)))],
    ]
    return _custom_element(2, np.eye(math.comb(k + 2, 2)), functionals, k, k, discontinuous=False)


@functools.cache
def dual_element(dim: int, degree: int) -> basix.ufl._ElementBase:
    """Return broken P_degree in the basis dual to that of DOLFINx's DG element.

    The cell means of f against this basis are the nodal values of the L² projection of f, so
    testing with it inverts the mass matrix.
    """
    functionals = [[_nothing(dim)] * math.comb(dim + 1, d + 1) for d in range(dim)]
    primal = basix.ufl.element("DG", SIMPLEX[dim], degree).basix_element
    functionals.append(_moments(dim, primal, degree))
    basis = np.eye(math.comb(dim + degree, dim))
    return _custom_element(dim, basis, functionals, degree, degree, discontinuous=True)


def fields_element(
    coefficients: np.ndarray, degree: int, mapping: basix.MapType
) -> basix.ufl._ElementBase:
    """Return the broken element whose basis are some polynomial vector fields.

    Their coefficients in the orthonormal polynomials run over direction, polynomial and field.
    """
    dim, _, count = coefficients.shape
    nodes = lagrange(dim, degree).points
    span = np.linalg.qr(coefficients.reshape(-1, count))[0].T
    functionals = np.linalg.pinv((legendre(degree, nodes) @ coefficients).reshape(-1, count))
    entities = [range(math.comb(dim + 1, d + 1)) for d in range(dim)]
    points = [[np.zeros((0, dim)) for _ in row] for row in entities]
    matrices = [[np.zeros((0, dim, 0, 1)) for _ in row] for row in entities]
    return basix.ufl.custom_element(
        SIMPLEX[dim],
        (dim,),
        np.ascontiguousarray(span),
        [*points, [nodes]] + [[]] * (3 - dim),
        [*matrices, [functionals.reshape(count, dim, -1, 1).copy()]] + [[]] * (3 - dim),
        0,
        mapping,
        basix.SobolevSpace.L2,
        True,
        -1,
        degree,
    )


def _moments(dim: int, tests: FiniteElement, top: int) -> list[_Functional]:
    """Return the means against `tests` on each entity of its shape, exact up to degree `top`."""
    points, weights = basix.make_quadrature(tests.cell_type, top + tests.degree)
    matrix = tabulate(tests, points).T * (weights / weights.sum())
    vertices = basix.geometry(SIMPLEX[dim])
    entities = basix.topology(SIMPLEX[dim])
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
        SIMPLEX[dim],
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
