"""What the penalty's loops and their twins read."""

from typing import NamedTuple

import numpy as np

# A chord to a flux this close to the present one is the tangent, and its formula would be 0 / 0.
SAME_FLUX = 1e-6
# A chord is at least this part of the tangent, so that a step is at most four of Newton's.
FLATTEST_CHORD = 0.25


class Facets(NamedTuple):
    """The sides, with a rule on them.

    Attributes:
        on: As in `Sizes`.
        across: As in `SideTables`.
        slots: Likewise.
        weights: Those of the points, which add up to 1.
        basis: By point, the value of each node's function.
        lengths: h_F by cell and facet.
        areas: |F| by cell and facet, or 0 on a natural side.
    """

    on: np.ndarray
    across: np.ndarray
    slots: np.ndarray
    weights: np.ndarray
    basis: np.ndarray
    lengths: np.ndarray
    areas: np.ndarray


class VertexField(NamedTuple):
    """A continuous, piecewise linear vector.

    Attributes:
        values: By vertex and component.
        vertices: Those of each cell.
        corners: The barycentric coordinates of the points on a facet.
    """

    values: np.ndarray
    vertices: np.ndarray
    corners: np.ndarray


class JumpLaw(NamedTuple):
    """The viscosity gain · ((offset + max(slope, floor)) / reference)^power.

    The tuples run over the components. `Parameters` has the meaning of the other names.
    """

    power: float
    lift: float
    delta: float
    gain: tuple[float, ...]
    offset: tuple[float, ...]
    reference: tuple[float, ...]
    floor: tuple[float, ...]
    give: tuple[float, ...]
    pivot: tuple[float, ...]
    metric: tuple[float, ...]  # Row a has the weight of each component in the norm that a sees.


class LastStep(NamedTuple):
    """What a chord needs of the Newton step before. If that began at the same u, it is a tangent.

    Attributes:
        u: Where that step began.
        shares: Its derivative along the jump over the viscosity, by cell, facet, point and
            component.
    """

    u: np.ndarray
    shares: np.ndarray
