"""Steps of a length that the user gives."""

import math
from collections.abc import Sequence

import numpy as np

from .control import SLACK, Control, Pace, relative
from .data import Data
from .history import DEPTH, Level
from .stepper import Stepper
from .times import blur

_SOLVER_SHARE = 1e-4  # Of the last step's error: so little does not show in the order.
_LOOSEST = 1e-6  # A fixed step's error may be far smaller than that of the step before.
_SAME = 1e-12  # Sums over other ranks differ by less.
_REGROWTH = 2.0  # Of the steps that follow a failure.


class FixedSteps(Control):
    """Steps that end on a grid. Stops, switches and failures add times, and move none."""

    def __init__(self, stepper: Stepper, step: float) -> None:
        super().__init__(stepper)
        self._step = step
        self._data = Data(stepper.history, stepper.problem.expressions())

    def advance(self, levels: Sequence[Level], pace: Pace, stop: float) -> Sequence[Level]:
        """Do so, afresh if data that were steady have changed. No estimate would notice that."""
        data = self._data.summary()
        is_same = len(data) == len(pace.data) and np.allclose(data, pace.data, _SAME, atol=0)
        if not (is_same or pace.data_move):
            pace.jump = levels[0].time
        pace.data = data
        pace.data_move = not is_same
        return super().advance(levels, pace, stop)

    def _end(self, now: float, pace: Pace, stop: float) -> float:
        step = self._step
        if pace.grid_step != step:
            pace.grid_step = pace.wanted = step
            pace.grid_origin = now
        margin = SLACK * min(step, stop - pace.grid_origin) + blur(now)
        count = math.floor((now + margin - pace.grid_origin) / step) + 1
        target = pace.grid_origin + count * step
        if stop <= target + margin + blur(stop):
            target = stop
        self._cause = ""
        return self._towards(
            self._stepper.signals.next_break(now, target), target, now, pace.wanted
        )

    def _try(
        self, end: float, levels: Sequence[Level], pace: Pace, is_safe: bool
    ) -> Sequence[Level]:
        stepper = self._stepper
        new = stepper.solve(end, levels, min(_SOLVER_SHARE * pace.error, _LOOSEST), is_safe)
        pace.error = relative(stepper.error(new, levels), self._sizes(new, levels[0], pace))
        pace.wanted = min(self._step, pace.wanted * (1.0 if is_safe else _REGROWTH))
        return [new, *levels[:DEPTH]]
