"""What a list of conditions comes to on each facet: the fixed directions, and their data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .dirichlet import Condition, Slip, fixes_all

NONE = -1
_DEPENDENT = 1e-12  # The square of what is left of a direction that others have fixed already.

type Holders = tuple[int, ...]  # The condition that holds each component and then u·n, or NONE.


class Combined(NamedTuple):
    """The conditions on one facet, as H u = H value.

    Attributes:
        value: Has u's shape, and is 0 in the free directions.
        frame: H, whose rows are the orthonormal fixed directions or 0. It is None if all are fixed.
    """

    value: Expr
    frame: Expr | None


def holders(conditions: Sequence[Condition], marks: np.ndarray, width: int) -> np.ndarray:
    """Return the `Holders` of some facets, in rows. `marks` says which each condition names."""
    table = np.full((marks.shape[1], width + 1), NONE)
    whole = [i for i, condition in enumerate(conditions) if fixes_all(condition)]
    for i, (condition, is_named) in enumerate(zip(conditions, marks, strict=True)):
        if isinstance(condition, Slip):
            table[is_named[:, None] & np.isin(table, whole)] = NONE
            table[is_named, width] = i
        elif condition.component is None:
            table[is_named] = holders_of_whole(i, width)
        else:
            table[is_named, condition.component] = i
    return table


def holders_of_whole(index: int, width: int) -> Holders:
    """Return those of a facet on which one condition fixes all components."""
    return (*[index] * width, NONE)


def combined(mesh: Mesh, held: Holders, values: Sequence[Expr]) -> Combined:
    """Add up the conditions on a facet, given the value of each condition."""
    *components, slip = held
    if NONE not in components and slip != NONE:
        raise ValueError(
            "A facet has a Slip, and a Dirichlet condition on each component too: leave one out."
        )
    if len(set(components)) == 1 and components[0] != NONE:
        return Combined(values[components[0]], None)

    def value_of(a: int) -> Expr:
        value = values[components[a]]
        return value[a] if value.ufl_shape else value

    width = len(components)
    if NONE not in components:
        return Combined(ufl.as_vector([value_of(a) for a in range(width)]), None)
    axes = fem.Constant(mesh, np.eye(width))
    rows = [(i, axes[a, :], value_of(a)) for a, i in enumerate(components) if i != NONE]
    if slip != NONE:
        rows.append((slip, ufl.FacetNormal(mesh), values[slip]))
    rows.sort(key=lambda row: -row[0])
    return _orthonormal([row[1:] for row in rows], width)


def _orthonormal(equations: list[tuple[Expr, Expr]], width: int) -> Combined:
    """Run Gram-Schmidt on direction · u = number. Of two for one direction the first holds."""
    frame: list[Expr] = []
    value = ufl.zero(width)
    for direction, number in equations:
        rest = direction
        for row in frame:
            rest = rest - ufl.dot(row, direction) * row
        square = ufl.dot(rest, rest)
        scale = ufl.conditional(ufl.gt(square, _DEPENDENT), 1 / ufl.sqrt(square), 0)
        frame.append(scale * rest)
        value = value + scale * (number - ufl.dot(direction, value)) * frame[-1]
    frame += [ufl.zero(width)] * (width - len(frame))
    return Combined(value, ufl.as_tensor(frame))
