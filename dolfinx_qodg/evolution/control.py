"""Getting one step further: what fixed steps and steps to a tolerance have in common."""

import dataclasses
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..solvers.continuation import ConvergenceError
from ..solvers.gauge import ratio
from .crawl import Crawl
from .history import Level
from .sizes import Range, sizes
from .stepper import Stepper
from .times import blur

_log = logging.getLogger(__name__)
SLACK = 1e-9  # A step may be stretched by this share of itself, to spare another one.
_MOST_GROWTH = 5.0  # Against the step before. Beyond it BDF2 would magnify the solver's error.
_LEAST_BLURS = 4  # The shortest step, in the distances that rounding blurs.
_LEAST_SHARE = 1e-30  # The same against the way to the next stop, as nothing blurs the time 0.
_CUTS = 0.5, 0.25, 0.25, 0.1, 0.01  # Of a step whose solve fails, for the first time and again.
_FAILING = (
    "Their solves fail. A condition on u that switches back and forth does that, as in a "
    "thermostat without hysteresis: round it off with ufl.tanh."
)
_SIGNALLED = "They land on the switches or peaks of the data: smooth these, or take their mean."


@dataclasses.dataclass
class Pace:
    """All that the next step depends on, besides the levels. A checkpoint holds it.

    Attributes:
        start: The time at which the levels began.
        ever: u's range since then.
        noise: The error that rounding explains, in a component that holds nothing else.
        wanted: The length of the next step, where nothing else limits it.
        last_step: That of the last one.
        error: The relative error of the last fixed step.
        grid_step: The length of fixed steps,
        grid_origin: and the time from which they count.
        data: The `Data.summary` in the last fixed step,
        data_move: and whether it differed from the one before.
        obstacle_end: The end of a rejected step that the accepted ones have yet to pass,
        obstacle_length: and its length.
        jump: The last time at which u or the data jumped.
        foreseen: The size that a rejected step gave to components at rest,
        foreseen_end: and the time until which that counts.
    """

    start: float
    ever: Range
    noise: np.ndarray
    foreseen: np.ndarray
    wanted: float = math.inf
    last_step: float = 0.0
    error: float = 0.0
    grid_step: float = 0.0
    grid_origin: float = 0.0
    data: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    data_move: bool = False
    obstacle_end: float = -math.inf
    obstacle_length: float = 0.0
    jump: float = -math.inf
    foreseen_end: float = -math.inf


class Control(ABC):
    """Chooses steps, and takes each again until it is good enough."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._crawl = Crawl()
        self._cause = ""  # Why the last step that was tried is short, unless the user chose that.

    def advance(self, levels: Sequence[Level], pace: Pace, stop: float) -> Sequence[Level]:
        """Return the levels after one step towards a stop, or raise a `ConvergenceError`."""
        stepper = self._stepper
        now = levels[0].time
        least = max(_LEAST_BLURS * blur(now), _LEAST_SHARE * (stop - now))
        if stepper.signals.breaks_at(now, pace.last_step):
            pace.jump = now
        failures = 0
        is_suited = False
        while True:
            end = self._end(now, pace, stop)
            if pace.jump == now:  # What went before says nothing of what follows.
                levels = levels[:1]
            try:
                if not (levels[1:] or is_suited):
                    levels = [stepper.suited(levels[0], end - now)]
                    is_suited = True
                result = self._try(end, _spaced(levels, end - now), pace, is_safe=failures > 0)
                self._crawl.note(now, stop, self._cause, has_failed=False)
                reason = "its error is above the tolerance"
            except ConvergenceError as error:
                result = None
                reason = str(error).rstrip(".")
                pace.wanted = _CUTS[min(failures, len(_CUTS) - 1)] * (end - now)
                failures += 1
                self._crawl.note(now, stop, _FAILING, has_failed=True)
            if result is not None:
                pace.ever = pace.ever.joined(stepper.range(result[0]))
                return result
            if stepper.history.comm.rank == 0:
                _log.info("No step of %.3g from t = %.9g: %s.", end - now, now, reason)
            if pace.wanted < least:
                pace.wanted = math.inf
                raise ConvergenceError(
                    f"No step leads on from t = {now:.15g}, not even one of {end - now:.1e}, which "
                    f"is near rounding, so the solution may blow up or cease to exist: {reason}."
                )

    def _towards(self, event: float, target: float, now: float, longest: float) -> float:
        """Return the end of a step towards a target, or towards an event of the data before it."""
        if event < target:
            self._cause = _SIGNALLED
        return towards(event, now, longest)

    @abstractmethod
    def _end(self, now: float, pace: Pace, stop: float) -> float:
        """Return the end of the step to try next."""

    @abstractmethod
    def _try(
        self, end: float, levels: Sequence[Level], pace: Pace, is_safe: bool
    ) -> Sequence[Level] | None:
        """Return the levels after a step, or None if it is rejected. Note the next one's length."""

    def _sizes(self, new: Level, last: Level, pace: Pace) -> np.ndarray:
        """Return the sizes in a step, but none that the solver could not resolve."""
        stepper = self._stepper
        own = sizes(stepper.range(new).joined(stepper.range(last)), pace.ever)
        return np.asarray(np.maximum(own, stepper.problem.least_sizes(own)))


def relative(errors: np.ndarray, sizes: np.ndarray) -> float:
    """Return the largest error of a component, against its size."""
    return float(ratio(errors, sizes).max())


def towards(target: float, now: float, longest: float) -> float:
    """Return the end of the first of the fewest equal steps that land on a target."""
    count = math.ceil((target - now - blur(target)) / longest - SLACK)
    return target if count <= 1 else now + (target - now) / count


def _spaced(levels: Sequence[Level], step: float) -> list[Level]:
    """Leave out the levels that lie too near a later one, as those at two close stops do."""
    kept = [levels[0]]
    for level in levels[1:]:
        gap = kept[-1].time - level.time
        if _MOST_GROWTH * gap >= step:
            kept.append(level)
            step = gap
    return kept
