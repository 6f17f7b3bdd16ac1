"""Quadrature rules that ignore the order of a cell's vertices, graded at singular points."""

import functools
import itertools
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..backend.compilation.signatures import signed_array
from ..backend.mpi.ranks import num_cells
from ..backend.reference import SIMPLEX, barycentric
from ..meshes.descent import Descendant
from ..meshes.geometry import cell_corners
from ..meshes.location import as_points, locate_all

type Rule = tuple[np.ndarray, np.ndarray]
type _Points = tuple[tuple[float, ...], ...]  # The singular points of a cell, in barycentric terms.
type Group = list[tuple[_Points | None, np.ndarray]]  # Cells by their singular points.

# The radius is t⁴ at Gauss points t. With 20 of them r^(-1.6) in 2D is integrated to 2e-5, and
# the nearest point stays 1e-10 cell diameters from the singularity, well clear of rounding.
_GRADING = 4
_RADIAL_POINTS = 20
_FACET_DEGREE = {2: 19, 3: 10}  # Around the singularity, where the integrand is smooth.
_HIGHEST_FITTED = 24  # Above it a fit takes too long, and basix's product rule serves.
_EXACT_FIT = 1e-12  # A smaller misfit of a rule's moments is rounding.
_NO_WEIGHT = 1e-15  # So is a smaller weight.
_EXACT_MOMENT = 1e-9  # The same for a user's rule, which may come with fewer digits.
_ON_SIDE = 1e-9  # A smaller barycentric coordinate is 0.
_DIGITS = 14  # Cells whose points agree in these share a rule.
_NARROWEST = 2e-5  # Against its coordinates. In a narrower cell the graded points are rounded off.


def cell_rule(dim: int, degree: int) -> dict[str, Any]:
    """Return the UFL metadata of a symmetric rule with positive weights on the cell."""
    if dim == 3 and 6 < degree <= _HIGHEST_FITTED:
        return _metadata(_symmetric_tetrahedron_rule(degree))
    return {"quadrature_degree": 4 if (dim, degree) == (3, 3) else degree}


def part_rule(corners: np.ndarray, degree: int) -> dict[str, Any]:
    """Return the same on a simplex within the reference cell."""
    dim = corners.shape[1]
    rule = cell_rule(dim, degree)
    points, weights = (
        basix.make_quadrature(SIMPLEX[dim], rule["quadrature_degree"])
        if "quadrature_degree" in rule
        else (rule["quadrature_points"], rule["quadrature_weights"])
    )
    share = abs(np.linalg.det(corners[1:] - corners[0]))
    return _metadata((barycentric(points) @ corners, share * weights))


@functools.cache
def _symmetric_tetrahedron_rule(degree: int) -> Rule:
    """Fit non-negative weights to orbits of points: above degree 6 basix has no such rule."""
    order = 3 * degree
    seeds = [
        (*seed, order - sum(seed))
        for seed in itertools.combinations_with_replacement(range(order // 2 + 1), 3)
        if order - sum(seed) >= seed[-1]
    ]
    # Below degree 12 the short orbits, those with a repeated coordinate, mostly suffice.
    lattice = [seed for seed in seeds if degree >= 12 or len(set(seed)) < 4]
    rule, misfit = _fit((np.array(lattice) + 0.25) / (order + 1), degree)
    if misfit > _EXACT_FIT:  # The orbits of any exact rule have a fit, though with more points.
        kind = basix.QuadratureType.gauss_jacobi
        points, _ = basix.make_quadrature(basix.CellType.tetrahedron, degree, kind)
        rule, _ = _fit(barycentric(points), degree)
    return rule


def _fit(seeds: np.ndarray, degree: int) -> tuple[Rule, float]:
    from scipy.optimize import nnls  # Slow to import, and rarely needed.

    cell = basix.CellType.tetrahedron
    orbits = [np.array(sorted(set(itertools.permutations(seed))))[:, 1:].copy() for seed in seeds]
    legendre = functools.partial(basix.tabulate_polynomials, basix.PolynomialType.legendre, cell)
    means = np.column_stack([legendre(degree, orbit).mean(axis=1) for orbit in orbits])
    integrals = np.zeros(len(means))
    integrals[0] = means[0, 0] / 6
    weights, misfit = nnls(means, integrals, maxiter=100 * len(orbits))
    used = [(orbit, w) for orbit, w in zip(orbits, weights, strict=True) if w > _NO_WEIGHT]
    points = np.vstack([orbit for orbit, _ in used])
    return (points, np.concatenate([np.full(len(x), w / len(x)) for x, w in used])), misfit


def exactness(points: np.ndarray, weights: np.ndarray) -> int:
    """Return the highest degree that a rule on the reference cell integrates exactly."""
    cell = basix.CellType.triangle if points.shape[1] == 2 else basix.CellType.tetrahedron
    for degree in itertools.count(1):
        legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
        if np.abs(legendre[1:] @ weights).max() > _EXACT_MOMENT:
            break
    return degree - 1


def graded_rule(singular: np.ndarray, simplex: np.ndarray | None = None) -> Rule:
    """Return a rule on the reference cell that is graded towards points in its closure.

    Args:
        singular: The barycentric coordinates of the points, one in each row.
        simplex: The barycentric coordinates of the vertices of the part of the cell to cover.
    """
    dim = singular.shape[1] - 1
    simplex = np.eye(dim + 1) if simplex is None else simplex
    local = singular @ np.linalg.inv(simplex)
    local = local[local.min(axis=1) > -_ON_SIDE]
    at_vertex = local.max(axis=1) > 1 - _ON_SIDE
    apexes = np.unique(local[at_vertex].argmax(axis=1))
    if at_vertex.all() and len(apexes) <= 1:
        return _cone_rule(np.roll(simplex, -apexes.sum(), axis=0))
    # Split at a point that is not yet a vertex, or else between the singular vertices.
    split = local[~at_vertex][0] if not at_vertex.all() else np.eye(dim + 1)[apexes].mean(axis=0)
    parts = []
    for vertex in np.flatnonzero(split > _ON_SIDE):
        part = simplex.copy()
        part[vertex] = split @ simplex
        parts.append(graded_rule(singular, part))
    return np.vstack([x for x, _ in parts]), np.concatenate([w for _, w in parts])


def _cone_rule(simplex: np.ndarray) -> Rule:
    """Return a product rule in the radius from the first vertex and on the opposite facet."""
    dim = len(simplex) - 1
    facet = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    base, base_weights = basix.make_quadrature(facet, _FACET_DEGREE[dim])
    t, t_weights = basix.make_quadrature(basix.CellType.interval, 2 * _RADIAL_POINTS - 1)
    r = t[:, 0] ** _GRADING
    r_weights = t_weights * _GRADING * t[:, 0] ** (_GRADING * dim - 1)
    points = simplex[0] + r[:, None, None] * (barycentric(base) @ simplex[1:] - simplex[0])
    weights = np.outer(r_weights, base_weights) * abs(np.linalg.det(simplex))
    return points.reshape(-1, dim + 1)[:, 1:], weights.ravel()


def _metadata(rule: Rule) -> dict[str, Any]:
    points, weights = map(signed_array, rule)
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


class CellQuadrature:
    """Integration over cells, with graded rules on the cells that touch a singular point."""

    def __init__(self, mesh: Mesh, singular_points: ArrayLike | None) -> None:
        self._mesh = mesh
        self._graded: list[tuple[_Points, np.ndarray]] = []
        dim = mesh.topology.dim
        points = as_points([] if singular_points is None else singular_points, mesh)
        if len(points) == 0:
            return
        _, cells, coordinates, _ = locate_all(mesh, points, "singular point")
        coordinates = np.where(coordinates < _ON_SIDE, 0.0, coordinates)
        coordinates = np.round(coordinates / coordinates.sum(axis=1, keepdims=True), _DIGITS)
        # Far from the origin a small cell has no room for the rule: its points would round onto
        # the singularity. On a locally refined mesh the cells themselves resolve a point that is
        # no vertex, whose rule would have to be compiled for each mesh.
        x = cell_corners(mesh, cells)
        is_graded = np.ptp(x, axis=1).max(axis=1) > _NARROWEST * np.abs(x).max(axis=(1, 2))
        if isinstance(mesh, Descendant) and mesh.is_local:
            is_graded &= (coordinates.max(axis=1) == 1) & (np.bincount(cells)[cells] == 1)
        groups: dict[_Points, list[int]] = {}
        for cell in np.unique(cells[is_graded]):
            key = tuple(sorted(map(tuple, coordinates[cells == cell].tolist())))
            groups.setdefault(key, []).append(cell)
        # The rules for all vertices are always there, so that every level has the same form.
        vertices = sorted((tuple(vertex),) for vertex in np.eye(dim + 1).tolist())
        others = sorted(set().union(*mesh.comm.allgather(set(groups))).difference(vertices))
        for key in vertices + others:
            self._graded.append((key, np.array(groups.get(key, []), np.int32)))

    def groups(self, cells: np.ndarray | None = None) -> list[Group]:
        """Sort `cells`, by default all, by their rules.

        The first group is the same on every mesh, and ends with the cells that need no grading.
        """
        dim = self._mesh.topology.dim
        is_left = np.full(num_cells(self._mesh), cells is None)
        is_left[[] if cells is None else cells] = True
        parts: Group = []
        for key, members in self._graded:
            parts.append((key, members[is_left[members]]))
            is_left[members] = False
        groups = (
            [*parts[: dim + 1], (None, np.flatnonzero(is_left).astype(np.int32))],
            parts[dim + 1 :],
        )
        return [group for group in groups if group]

    def integral(self, integrand: Expr, degree: int, group: Group) -> ufl.Form:
        """Return the integral over a group, with a rule of `degree` away from the points."""
        data = [(i, cells) for i, (_, cells) in enumerate(group)]
        (whole,) = (
            integrand * ufl.Measure("dx", domain=self._mesh, subdomain_data=data)
        ).integrals()
        rules = [
            _graded_metadata(key) if key else cell_rule(self._mesh.topology.dim, degree)
            for key, _ in group
        ]
        return ufl.Form(
            [whole.reconstruct(subdomain_id=i, metadata=r) for i, r in enumerate(rules)]
        )

    def integrals(self, integrand: Expr, degree: int) -> list[ufl.Form]:
        """Return forms that add up to the integral over all cells."""
        return [self.integral(integrand, degree, group) for group in self.groups()]


@functools.lru_cache(maxsize=64)
def _graded_metadata(singular: _Points) -> dict[str, Any]:
    return _metadata(graded_rule(np.array(singular)))
