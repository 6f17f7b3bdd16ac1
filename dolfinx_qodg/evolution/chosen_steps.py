"""Steps whose length follows from a tolerance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..solvers.gauge import ratio
from .control import Control, Pace
from .history import DEPTH, Level
from .sizes import FADED
from .stepper import Stepper
from .times import blur

_SOLVER_SHARE = 1e-3  # Of the tolerance. The solver's error must not sway the choice of steps.
_FIRST = 1e-3  # The first step to try, against the way to the next stop.
_LONGEST = 0.1  # Against the way from the start to the next stop.
_SAFETY = 0.9  # The next step aims a little below the tolerance.
_FACTORS = 0.1, 2.0  # The least and the most that a step's length is multiplied with.
_RUNGS = 4  # A factor is a power of 2^(1/4), so rounding and the ranks do not move the times.
_NEAR_ROUNDING = 100  # In the distances that rounding blurs. Two cuts lead from here to an error.
_TRUSTED = 0.03  # Of the size that a rejected step gives. One that ends on a peak overshoots.
_WILD = 0.03  # A component with an error of this share of itself may be rounding.
_HAIR = 1e-7  # Of a step: it changes the last digits of the data, and next to nothing else.
_DIRECT = 5  # After more Newton steps, unlike results may be two roots.
_NOISE_MARGIN = 30.0  # One sample of rounding may be this much smaller than another.
_UNEVEN = 1 / 16  # Where a first step is split, besides in the middle.
_CUT_SHORT = 0.5  # A step that a stop has cut to less than this says little of the next.


class Accuracy(NamedTuple):
    """The arguments of `Clock.run`, which documents them."""

    tolerance: float
    least_size: np.ndarray
    max_step: float | None


class _Rejected(NamedTuple):
    """A step, and the share of the tolerance that it needed."""

    start: float
    length: float
    share: float


class ChosenSteps(Control):
    """Steps as long as their estimated error allows."""

    def __init__(self, stepper: Stepper, accuracy: Accuracy) -> None:
        super().__init__(stepper)
        self._accuracy = accuracy
        self._rejected: _Rejected | None = None
        self._rejections = 0
        self._erring = ""

    def _end(self, now: float, pace: Pace, stop: float) -> float:
        pace.grid_step = 0.0
        if pace.wanted == math.inf:
            pace.wanted = _FIRST * (stop - now)
        pace.wanted = min(pace.wanted, self._accuracy.max_step or _LONGEST * (stop - pace.start))
        # Looking two steps ahead avoids a sliver of a step before the target.
        signals = self._stepper.signals
        horizon = min(stop, now + 2 * pace.wanted)
        event = signals.next_break(now, signals.next_peak(now, horizon))
        self._cause = "" if pace.wanted == self._accuracy.max_step else self._erring
        return self._towards(event, horizon, now, pace.wanted)

    def _try(
        self, end: float, levels: Sequence[Level], pace: Pace, is_safe: bool
    ) -> Sequence[Level] | None:
        last = levels[0]
        length = end - last.time
        take = self._continue if levels[1:] else self._begin
        result, errors = take(end, levels, is_safe)
        share = self._share(errors, result[0], last, pace)
        if share <= 1:
            if length >= _CUT_SHORT * pace.wanted:
                pace.wanted = length * _factor(share, len(levels))
            return result

        # Three kinds of gap do not shrink with the step: rounding, and jumps in it or before it.
        if self._reads_noise() or self._finds_noise(errors, result[0], levels, pace):
            return None
        if levels[1:] and self._is_at_jump(last.time, length, pace):
            across, errors = self._begin(end, levels[:1], is_safe)
            if self._share(errors, across[0], last, pace) <= 1:
                pace.jump = pace.obstacle_end = end
                pace.wanted = pace.obstacle_length
                return across
        if levels[1:] and (longer := self._stagnant(last.time, length, share)):
            pace.jump = last.time
            pace.wanted = longer.length
            return None

        pace.wanted = length * _factor(share, len(levels))
        self._note_rejection(result[0], last, pace)
        return None

    def _share(self, errors: np.ndarray, new: Level, last: Level, pace: Pace) -> float:
        """Return the share of the tolerance that a step uses."""
        least = np.maximum(_foreseen(pace, last.time), self._accuracy.least_size)
        sizes = np.maximum(self._sizes(new, last, pace), least)
        noise = pace.noise + _NOISE_MARGIN * self._stepper.problem.system.blur()
        shares = ratio(errors, self._accuracy.tolerance * sizes + noise)
        worst = int(shares.argmax())
        self._erring = (
            f"The error of {f'component {worst}' if len(shares) > 1 else 'u'} keeps them short, "
            f"against its size of {sizes[worst]:.1e}: take a looser tolerance, or a least_size."
        )
        return float(shares[worst])

    def _reads_noise(self) -> bool:
        """Tell whether the load has turned out to be noisy. That is asked ever more rarely."""
        self._rejections += 1
        return self._rejections.bit_count() == 1 and self._stepper.read_rounding()

    def _finds_noise(
        self, errors: np.ndarray, new: Level, levels: Sequence[Level], pace: Pace
    ) -> bool:
        """Tell whether a component is nothing but rounding, and allow for that from now on.

        Then two steps that end a hair apart give unlike results.
        """
        stepper = self._stepper
        hair = _HAIR * (new.time - levels[0].time)
        is_wild = errors > np.maximum(_WILD * self._sizes(new, levels[0], pace), pace.noise)
        if not is_wild.any() or hair < blur(new.time):
            return False
        a, b = (stepper.solve(new.time - n * hair, levels, 0.0, is_safe=True) for n in (1, 2))
        if stepper.problem.newton_steps > _DIRECT:
            return False
        noise = _NOISE_MARGIN * stepper.norm(stepper.u(a) - stepper.u(b))
        is_noise = is_wild & (noise > errors)
        pace.noise = np.where(is_noise, _NOISE_MARGIN * noise, pace.noise)
        return bool(is_noise.any())

    def _is_at_jump(self, now: float, length: float, pace: Pace) -> bool:
        """Tell whether a rejected step is so short that what it hits must be a jump in u."""
        short = max(self._accuracy.tolerance * pace.obstacle_length, _NEAR_ROUNDING * blur(now))
        return now < pace.obstacle_end and length < short

    def _stagnant(self, now: float, length: float, share: float) -> _Rejected | None:
        """Return the step rejected before this one, if cutting it has hardly lowered the error.

        Then the gap is a jump, and the levels are of no use.
        """
        longer = self._rejected
        self._rejected = _Rejected(now, length, share)
        if longer and longer.start == now and (share / longer.share) ** 2 > length / longer.length:
            return longer
        return None

    def _note_rejection(self, new: Level, last: Level, pace: Pace) -> None:
        if last.time >= pace.obstacle_end:
            pace.obstacle_end = new.time
            pace.obstacle_length = new.time - last.time
        # Against its own size, the error of what starts from rest does not fall with the step.
        sizes = self._sizes(new, last, pace)
        is_waking = self._stepper.range(last).peaks < FADED * sizes
        foreseen = _foreseen(pace, last.time)
        if new.time >= pace.foreseen_end:  # A shorter step to the same time foresees better.
            is_waking |= foreseen > 0
            foreseen = np.zeros_like(foreseen)
        if is_waking.any():
            pace.foreseen = np.maximum(foreseen, _TRUSTED * is_waking * sizes)
            pace.foreseen_end = max(pace.foreseen_end, new.time)

    def _continue(
        self, end: float, levels: Sequence[Level], is_safe: bool
    ) -> tuple[list[Level], np.ndarray]:
        """Take a step of BDF2. Return the new levels, and the error."""
        stepper = self._stepper
        new = stepper.solve(end, levels, _SOLVER_SHARE * self._accuracy.tolerance, is_safe)
        return [new, *levels[:DEPTH]], stepper.error(new, levels)

    def _begin(
        self, end: float, levels: Sequence[Level], is_safe: bool
    ) -> tuple[list[Level], np.ndarray]:
        """Do the same by implicit Euler in two halves, against two uneven parts.

        The first value of u need not suit an equation without a rate, so no step is compared
        with it.
        """
        stepper = self._stepper
        tolerance = _SOLVER_SHARE * self._accuracy.tolerance
        start = levels[0].time

        def split_at(share: float) -> list[Level]:
            middle = stepper.solve(start + share * (end - start), levels, tolerance, is_safe)
            return [stepper.solve(end, [middle], tolerance, is_safe), middle]

        uneven = split_at(_UNEVEN)
        even = split_at(0.5)
        return even, stepper.norm(stepper.u(even[0]) - stepper.u(uneven[0]))


def _foreseen(pace: Pace, now: float) -> np.ndarray:
    return pace.foreseen if now < pace.foreseen_end else np.zeros_like(pace.foreseen)


def _factor(share: float, levels: int) -> float:
    """Return the factor for a step from so many levels that used this share of the tolerance."""
    power = max(levels, 2)  # Of the step's length, in its error.
    ideal = _SAFETY * share ** (-1 / power) if share else math.inf
    return float(2 ** (math.floor(_RUNGS * math.log2(np.clip(ideal, *_FACTORS))) / _RUNGS))
