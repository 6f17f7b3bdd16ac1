"""The unknowns that a draw fixes in a conforming space, on one rank.

Slip is imposed strongly: the unknowns of a node are turned so that one lies along the exact normal.
"""

import functools
import itertools
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from drawn_domains import normal
from drawn_equations import Equations
from scipy import sparse

_DEPENDENT = 1e-8  # Unit vectors with a smaller singular value fix no further direction.


def constraints(
    equations: Equations, W: fem.FunctionSpace, part: Callable[[fem.Function], fem.Function]
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return an orthogonal matrix, and the indices of its columns along which w is fixed.

    Args:
        equations: The draw, in natural units.
        W: The space of w.
        part: Takes w to u.
    """
    draw = equations.draw
    field = fem.Function(W)
    V = part(field).function_space
    spaces = [V.sub(i) for i in range(draw.components)] if draw.components > 1 else [V]
    frame = sparse.eye_array(field.x.array.size, format="lil")

    def dofs(i: int, facets: np.ndarray) -> np.ndarray:
        return fem.locate_dofs_topological(spaces[i], draw.dim - 1, facets)

    is_fixed = np.zeros(field.x.array.size, dtype=bool)
    for i in range(draw.components):
        is_fixed[dofs(i, equations.fixed)] = True
    if draw.boundary == "floating":
        is_fixed[_pins(equations, spaces)] = True
    nodes = np.unique(np.column_stack([space.dofmap.list.ravel() for space in spaces]), axis=0)
    normals: dict[int, list[np.ndarray]] = {}
    for support in draw.features.supports:
        facets = equations.sides[support.side]
        if support.component is not None:
            is_fixed[dofs(support.component, facets)] = True
            continue
        part(field).interpolate(functools.partial(normal, draw, support.side))
        for node in np.flatnonzero(np.isin(nodes[:, 0], dofs(0, facets))):
            normals.setdefault(node, []).append(field.x.array[nodes[node]])
    for node, directions in normals.items():
        own = nodes[node]
        _, sizes, axes = np.linalg.svd(np.vstack([*directions, np.eye(draw.dim)[is_fixed[own]]]))
        frame[np.ix_(own, own)] = axes.T
        is_fixed[own] = np.arange(draw.dim) < np.sum(sizes > _DEPENDENT)
    return frame.tocsr(), np.flatnonzero(is_fixed).astype(PETSc.IntType)


def free_turns(equations: Equations) -> list[tuple[int, int]]:
    """Return the planes in which a floating body can turn."""
    draw = equations.draw
    axes = [axis for axis in range(draw.dim) if axis not in draw.features.periodic]
    return list(itertools.combinations(axes, 2)) if draw.is_solid else []


def _pins(equations: Equations, spaces: list[fem.FunctionSpace]) -> np.ndarray:
    """Return as few unknowns as pin a floating body down."""
    draw = equations.draw
    geometry = equations.mesh.geometry
    # A joined vertex has several positions, but a cell's corner has one.
    corners = geometry.x[geometry.dofmaps[0], : draw.dim]

    def dof(i: int, point: np.ndarray) -> int:
        cell, corner = np.argwhere(np.isclose(corners, point).all(axis=2))[0]
        return spaces[i].dofmap.list[cell, corner]

    pins = [dof(i, np.zeros(draw.dim)) for i in range(draw.components)]
    ends = np.diag(draw.grid.extent)
    return np.array(pins + [dof(j, ends[i]) for i, j in free_turns(equations)])
