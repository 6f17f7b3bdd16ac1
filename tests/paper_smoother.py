"""The paper's E = A + B(Id - A), B = B1 + B2(Id - B1), written out slowly on a whole mesh.

A function is a callable (cell, points) -> values. Nothing here comes from the package.
"""

import functools
import itertools

import basix
import numpy as np

SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def indices(count, degree):
    return [a for a in itertools.product(range(degree + 1), repeat=count) if sum(a) == degree]


def lagrange(index, lam):
    """The basis function of the Lagrange node index / |index|, at barycentric coordinates."""
    value = np.ones(len(lam))
    for i, a in enumerate(index):
        for j in range(a):
            value = value * (sum(index) * lam[:, i] - j) / (j + 1)
    return value


def rule(dim, degree):
    x, w = basix.make_quadrature(SIMPLEX[dim], degree)
    return np.column_stack([1 - x.sum(axis=1), x]), w


def projection(values, lam, weights, degree):
    """The bubble-weighted L2 projection Q, as its values at the Lagrange nodes."""
    nodes = indices(lam.shape[1], degree)
    basis = np.array([lagrange(a, lam) for a in nodes])
    gram = basis * weights * lam.prod(axis=1) @ basis.T
    return dict(zip(nodes, np.linalg.solve(gram, basis * weights @ values), strict=True))


def smoother(points, cells, k, averaging, w):
    dim = points.shape[1]
    cells = [tuple(sorted(cell)) for cell in cells]
    sides = {}
    for K, cell in enumerate(cells):
        for F in itertools.combinations(cell, dim):
            sides.setdefault(F, []).append(K)
    height = points[np.array(cells)].mean(axis=1) @ np.sqrt([1, 1 / 2, 1 / 3][:dim])

    def coordinates(K, x):
        corners = np.column_stack([np.ones(dim + 1), points[list(cells[K])]])
        return np.column_stack([np.ones(len(x)), x]) @ np.linalg.inv(corners)

    def minus(f, g):
        return lambda K, x: f(K, x) - g(K, x)

    def A(w):
        @functools.cache
        def average(node):
            vertices = {vertex for vertex, _ in node}
            if any(len(around) == 1 and vertices <= set(F) for F, around in sides.items()):
                return 0.0
            patch = [K for K, cell in enumerate(cells) if vertices <= set(cell)]
            if averaging == "single":
                patch = [min(patch, key=lambda K: height[K])]
            y = sum(a * points[vertex] for vertex, a in node) / k
            return np.mean([w(K, y[None]) for K in patch])

        return lambda K, x: sum(
            average(tuple((v, i) for v, i in zip(cells[K], a, strict=True) if i))
            * lagrange(a, coordinates(K, x))
            for a in indices(dim + 1, k)
        )

    def B1(w):
        @functools.cache
        def Q(F):
            lam, weights = rule(dim - 1, 2 * k + dim)
            mean = np.mean([w(K, lam @ points[list(F)]) for K in sides[F]], axis=0)
            return projection(mean, lam, weights, k - 1)

        def value(K, x):
            total = np.zeros(len(x))
            for F in itertools.combinations(cells[K], dim):
                lam = coordinates(K, x)[:, [cells[K].index(vertex) for vertex in F]]
                if len(sides[F]) == 2:
                    total += lam.prod(axis=1) * sum(q * lagrange(a, lam) for a, q in Q(F).items())
            return total

        return value

    def B2(w):
        def value(K, x):
            if k == 1:
                return 0.0
            lam, weights = rule(dim, 2 * k + dim)
            Q = projection(w(K, lam @ points[list(cells[K])]), lam, weights, k - 2)
            lam = coordinates(K, x)
            return lam.prod(axis=1) * sum(q * lagrange(a, lam) for a, q in Q.items())

        return value

    averaged = A(w)
    rest = minus(w, averaged)
    facets = B1(rest)
    inner = B2(minus(rest, facets))
    return lambda K, x: averaged(K, x) + facets(K, x) + inner(K, x)
