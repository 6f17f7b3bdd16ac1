"""Trying a step: its solve, and its error. The controls decide which steps to try and to keep."""

from collections.abc import Sequence

import numpy as np

from ..backend.mpi.ranks import extremes
from ..meshes.geometry import bounding_box
from ..problems.problem import Problem
from ..strategy.conservation import conserving_ways, first_conserving_way
from .callables import Callables
from .formulas import Formulas
from .history import History, Level
from .local_means import LocalMeans
from .signals import Signals
from .sizes import Range
from .times import blur

_INSTANT = 1e-13  # Of a step. What happens in so short a time is lost to rounding.


class Stepper:
    """Solves a problem at the times that it is given, within some `span` of time.

    Attributes:
        solves: How many it has begun.
    """

    def __init__(self, history: History, problem: Problem, span: float) -> None:
        self.history = history
        self.problem = problem
        centre = np.mean(bounding_box(history.u.function_space.mesh), axis=0)
        formulas = Formulas(history.time, problem.expressions(), centre)
        self.signals = Signals([formulas, Callables(history.time, problem.system.discrete, span)])
        self._has_rate = history.components_with_rates(problem.expressions())
        self.solves = 0
        self._means = LocalMeans(problem.system)

    def suited(self, level: Level, step: float) -> Level:
        """Return a level to start from, whose u suits the data that follow it.

        A flow must keep its volume at once, and Crouzeix-Raviart take its boundary values. That is
        a step of no length to speak of, which is then no part of any rate.
        """
        history = self.history
        if history.has_second_rates() or not self._has_rate.any():
            return level
        history.go_to([level])
        history.look_at_instant(level, _INSTANT * step)
        if self.signals.jumps_at(level.time, step):
            history.time.value = level.time + blur(level.time, step)
        if self.problem.suits_data():
            return level
        self.solves += 1
        with self.problem.keeping_multipliers():
            self.problem.solve_by(conserving_ways, 0.0)
        return history.present(level.time)

    def solve(self, time: float, levels: Sequence[Level], tolerance: float, is_safe: bool) -> Level:
        """Return the level that follows some others, or raise a `ConvergenceError`.

        The solve starts from the extrapolated u, and goes one way. If it `is_safe`, or has nothing
        to extrapolate from, it starts from the last u, and goes all ways.
        """
        history = self.history
        guides = levels[:1] if is_safe else levels
        history.look_back(time, levels)
        history.u.x.array[:] = history.extrapolated(time, guides)
        step = time - levels[0].time
        if self.signals.jumps_at(time, step):  # The step lies on the near side of that switch.
            history.time.value = time - blur(time, step)
        self.solves += 1
        self.problem.solve_by(first_conserving_way if guides[1:] else conserving_ways, tolerance)
        return history.present(time)

    def error(self, new: Level, levels: Sequence[Level]) -> np.ndarray:
        """Estimate a step's error in each component, by its gap from the extrapolation.

        Of even steps the gap is the next difference, which they get wrong by 1/2 or 1/3.
        """
        gap = self.u(new) - self.history.extrapolated(new.time, levels)
        return self.norm(gap) / len(levels)

    def norm(self, change: np.ndarray) -> np.ndarray:
        """Return the size of a change in u, by component. One without a rate follows the others."""
        if self._means.system is not self.problem.system:
            self._means = LocalMeans(self.problem.system)
        sizes = self._means.largest(change)
        return np.where(self._has_rate, sizes, 0.0) if self._has_rate.any() else sizes

    def read_rounding(self) -> bool:
        """Find out whether the load's rounding matters, which takes time. Tell if that is news."""
        load = self.problem.system.terms.load
        with np.errstate(all="ignore"):
            return not load.blur().any() and load.read_rounding()

    def u(self, level: Level) -> np.ndarray:
        """Return u's array at a level."""
        return level.values[self.history.unknown]

    def range(self, level: Level) -> Range:
        """Return u's range at a level."""
        values = self.u(level).reshape(-1, self.history.u.x.block_size)
        return Range(*extremes(self.history.comm, values))
