"""The earlier values of all that stands under a `rate`, and the formula that differences them.

    rate(e) = w₀ (e - e₁) + w₁ (e₁ - e₂)

e₁ and e₂ are e with each Function, each Constant and the mesh as they were one and two levels back.
The weights make this the slope of the parabola through the three (BDF2), or with w₁ = 0 of the line
through two (implicit Euler). They are Constants, so no step changes a form.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr

from ..backend.compilation.terminals import sharing_values
from ..backend.mpi.ranks import lasting_comm, on_all
from ..backend.private import copied_vector, is_same_vector
from ..operators.identities import components_in
from ..operators.lower_order import Earlier
from .geometry import Geometry, holds_geometry
from .times import blur

type Datum = fem.Function | fem.Constant

DEPTH = 2  # The earlier levels that a rate holds.


def values_of(datum: Datum) -> np.ndarray:
    """Return the array of a Function or a Constant, which may be written to."""
    return datum.x.array if isinstance(datum, fem.Function) else datum.value


def shares_values(a: Datum, b: Datum) -> bool:
    """Tell whether two are the same, or Functions on one array, as u and `u.sub(0)` are."""
    if isinstance(a, fem.Function) and isinstance(b, fem.Function):
        return is_same_vector(a.x, b.x)
    return a is b


class Weights(fem.Constant):
    """The weights of the rates in the clock of some `u`."""

    def __init__(self, u: fem.Function) -> None:
        super().__init__(u.function_space.mesh, np.zeros(DEPTH))
        self.u = u


class Track:
    """A Function or Constant whose earlier values are kept."""

    def __init__(self, datum: Datum) -> None:
        self.datum = datum

    @functools.cached_property
    def earlier(self) -> list[Datum]:
        """What stands for it one and two levels back."""
        datum = self.datum
        if isinstance(datum, fem.Function):
            space = datum.function_space
            return [Earlier(space, copied_vector(datum.x), datum.name) for _ in range(DEPTH)]
        return [fem.Constant(datum.ufl_domain(), datum.value.copy()) for _ in range(DEPTH)]

    def stand_in(self, view: Datum, back: int) -> Datum:
        """Return the same for anything that shares its values."""
        earlier = self.earlier[back]
        return earlier if view is self.datum else fem.Function(view.function_space, earlier.x)


class Level(NamedTuple):
    """The values at one time. They are never changed, so a step can be tried and dropped."""

    time: float
    values: dict[Track, np.ndarray]


class History:
    """What is tracked, and its `levels` from the present backwards.

    Attributes:
        unknown: The track of u.
        unclaimed: The names of the loaded fields that were changing, until a rate holds them.
        geometry: The mesh's coordinates, once a rate depends on them.
    """

    def __init__(self, u: fem.Function, start: float) -> None:
        self.u = u
        self.comm = lasting_comm(u.function_space.mesh.comm)
        self.time = fem.Constant(u.function_space.mesh, np.float64(start))
        self.weights = Weights(u)
        self.tracks: list[Track] = []
        self.levels: Sequence[Level] = ()
        self.unknown = self.track(u)
        self.unclaimed: dict[Track, str] = {}
        self.geometry: Geometry | None = None

    def track(self, datum: Datum) -> Track:
        """Return the track of a Function or Constant. A new one counts as steady until now."""
        for track in self.tracks:
            if shares_values(track.datum, datum):
                return track
        self.tracks.append(track := Track(datum))
        return track

    def track_coordinates(self) -> Track:
        """Return the track of the mesh's coordinates."""
        self.geometry = self.geometry or Geometry(self.u.function_space.mesh)
        return self.track(self.geometry.coordinates)

    def read_coordinates(self) -> None:
        """Take note of where the mesh is now, if a rate depends on that."""
        if self.geometry is not None:
            self.geometry.read()

    def rate(self, e: Expr) -> Expr:
        """Return the formula for de/dt."""
        tracks = {d: self.track(d) for d in [*extract_coefficients(e), *extract_constants(e)]}
        for track in tracks.values():
            self.unclaimed.pop(track, None)

        def earlier(back: int) -> Expr:
            then = ufl.replace(e, {d: track.stand_in(d, back) for d, track in tracks.items()})
            if not holds_geometry(e):
                return then
            coordinates = self.track_coordinates().earlier[back]
            assert self.geometry is not None
            return self.geometry.on_mesh_at(coordinates, then)

        e1, e2 = map(earlier, range(DEPTH))
        return self.weights[0] * (e - e1) + self.weights[1] * (e1 - e2)

    def components_with_rates(self, expressions: Sequence[Expr]) -> np.ndarray:
        """Mark the components of u whose earlier values some expressions depend on."""
        last = self.unknown.earlier[0]
        marks = np.zeros(self.u.x.block_size, dtype=bool)
        for expression in expressions:
            for view in sharing_values(last, expression):
                if path := view.function_space.component():
                    marks[path[0]] = True
                else:
                    marks |= components_in(expression, view)
        return marks

    def has_second_rates(self) -> bool:
        """Tell whether a rate holds another one."""
        return any(track.datum is self.weights for track in self.tracks)

    def present(self, time: float) -> Level:
        """Return a level with the values that all tracks have now."""
        return Level(time, {track: values_of(track.datum).copy() for track in self.tracks})

    def completed(self) -> Sequence[Level]:
        """Return the levels, with the present values for the tracks that are newer than they."""
        known = self.levels[0].values
        new = {track: values_of(track.datum).copy() for track in self.tracks if track not in known}
        return [Level(time, new | values) for time, values in self.levels]

    def has_other_u(self) -> bool:
        """Tell whether u has been changed, on any rank, since the last level."""
        same = np.array_equal(self.u.x.array, self.levels[0].values[self.unknown])
        return not on_all(self.comm, same)

    def carry_along(self) -> None:
        """Change u's stand-ins as the user has changed u, so that this is no part of its rate."""
        change = self.u.x.array - self.levels[0].values[self.unknown]
        for earlier in self.unknown.earlier:
            values_of(earlier)[:] += change

    def look_back(self, time: float, levels: Sequence[Level]) -> None:
        """Let `rate` give the slope at a time, from the levels before it. With none it gives 0."""
        self.time.value = time
        self.weights.value = _weights(time, [level.time for level in levels])
        for back in range(DEPTH if levels else 0):
            for track, values in levels[min(back, len(levels) - 1)].values.items():
                values_of(track.earlier[back])[...] = values

    def look_at_instant(self, level: Level, length: float) -> None:
        """Let `rate` give the change since a level over some length, which the time does not."""
        self.look_back(level.time + length + blur(level.time), [level])
        self.time.value = level.time
        self.weights.value = 1 / length, 0.0

    def go_to(self, levels: Sequence[Level]) -> None:
        """Stand at the first of some levels, with u, the time and the rates that it had."""
        self.levels = levels
        self.u.x.array[:] = levels[0].values[self.unknown]
        self.look_back(levels[0].time, levels[1:])

    def extrapolated(self, time: float, levels: Sequence[Level]) -> np.ndarray:
        """Return u at a time, by the polynomial through some levels."""
        latest = levels[0].values[self.unknown]
        result = latest.copy()
        for level in levels[1:]:
            others = [other.time for other in levels if other is not level]
            basis = np.prod([(time - t) / (level.time - t) for t in others])
            result += basis * (level.values[self.unknown] - latest)
        return result


def _weights(time: float, earlier: list[float]) -> tuple[float, float]:
    if not earlier:
        return 0.0, 0.0
    step = time - earlier[0]
    if len(earlier) == 1:
        return 1 / step, 0.0
    previous = earlier[0] - earlier[1]
    share = step / (step + previous)
    return (1 + share) / step, -share / previous
