"""Where a step must not pass the problem's data by: at their jumps, kinks and peaks in time.

A step sees its data at its end only. So it would miss a short pulse, and blur a switch. The data
are sampled ahead, and the samples close in on whatever stands out.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from .times import blur

_EDGE = np.geomspace(1e-12, 1e-3, 10)  # More samples near a step's ends, or a peak hides there.
_ZOOM = 33  # Samples, each time that an event is narrowed down.
_ZOOMS = 20  # These reach rounding.
_PROMINENT = 0.1  # A peak stands out by this share of its size from what is before and after.
_SLIGHT = 1e-9  # Any peak may trip a switch.
_JUMP = 1e-6  # Against its size. A signal that changes more within rounding of a time jumps there.
_SHARP = 10.0  # At a break, the second difference is this many times those three samples away.
_NOISE = 1e-13  # Against a signal's size. A smaller second difference is rounding.
_NEARBY = 1e-4  # Of a step. A kink that is this near to its start counts as lying there.
_SLIVER = 4  # In the distances that rounding blurs. Nothing is sought in a shorter step.


class Source(Protocol):
    """Some functions of the time. Each method returns a row for each, the same on all ranks."""

    @property
    def has_conditions(self) -> bool:
        """Whether a peak of some part may trip a switch."""

    def samples(self, length: float) -> int:
        """Return how many a stretch of time gets."""

    def data(self, times: np.ndarray) -> np.ndarray:
        """Return those that the problem sees."""

    def switches(self, times: np.ndarray) -> np.ndarray:
        """Return those on whose jumps and kinks a step lands."""

    def parts(self, times: np.ndarray) -> np.ndarray:
        """Return those on whose peaks it lands."""


class Signals:
    """The events in some sources. A break is a jump or a kink."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self._sources = [source for source in sources if source]

    def next_break(self, start: float, end: float) -> float:
        """Return the first one between two times, or else the end."""
        for source in self._sources:
            end = _next_break(source, start, end)
        return end

    def next_peak(self, start: float, end: float) -> float:
        """Return the first peak or trough between two times, or else the end."""
        for source in self._sources:
            end = _next_peak(source, start, end, _PROMINENT)
        return end

    def jumps_at(self, time: float, step: float) -> bool:
        """Tell whether the data jump within rounding of a time."""
        return any(_jumps(source.data(_around(time, step))) for source in self._sources)

    def breaks_at(self, time: float, step: float) -> bool:
        """Tell whether they jump there, or have a kink."""
        times = time + 2 * _NEARBY * step * np.arange(-4, 5)
        bends = (_sharp_bends(source.data(times), times) for source in self._sources)
        return self.jumps_at(time, step) or any(rows[:, 3].any() for rows in bends)


def _next_break(source: Source, start: float, end: float) -> float:
    margin = _NEARBY * (end - start)
    while start < end:  # From peak to peak, no short pulse is missed.
        peak = _next_peak(source, start, end, _SLIGHT) if source.has_conditions else end
        past = first = min(end, peak + _SLIVER * blur(peak, end - start))
        while (earlier := _any_break(source, start, first, margin)) is not None:
            first = earlier
        if first < past:
            return first
        start = peak
    return end


def _any_break(source: Source, start: float, end: float, margin: float) -> float | None:
    """Return one between two times, but no kink within a margin of these."""
    near = blur(max(abs(start), abs(end)), end - start)
    if end - start <= _SLIVER * near:
        return None
    times = np.linspace(start + near, end - near, source.samples(end - start))
    bends = _sharp_bends(source.switches(times), times)
    for place in np.flatnonzero(bends.any(axis=0)):
        row = int(bends[:, place].argmax())
        if (found := _closed_in(source, row, times[place], times[place + 2], near)) is None:
            continue
        time = _roundest(*found)
        around = _around(time, end - start)
        if start + margin < time < end - margin or _jumps(source.switches(around)[[row]]):
            return time if start < time < end else None
    return None


def _closed_in(
    source: Source, row: int, low: float, high: float, near: float
) -> tuple[float, float] | None:
    """Narrow a sharp bend down until rounding hides it, or return None if it turns out smooth."""
    for zoom in range(_ZOOMS):
        times = np.unique(np.linspace(low, high, _ZOOM))
        if high - low < _SLIGHT * near or len(times) < _ZOOM // 2:
            break
        values = source.switches(times)[[row]]
        differences = _second_differences(values, times)
        if not differences.any():
            return (low, high) if zoom else None
        if not (sharp := differences * _sharp_bends(values, times)).any():
            return None
        place = int(sharp.argmax())
        low, high = times[place], times[place + 2]
    return low, high


def _second_differences(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return their sizes at the inner samples, or 0 where the rounding of either explains them."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(values)
        slopes = np.median(np.abs(changes), axis=1, keepdims=True) / (times[1] - times[0])
        noise = _NOISE * np.abs(values[:, 1:-1]) + slopes * blur(np.abs(times).max())
        sizes = np.abs(np.diff(changes))
        return np.where(sizes > noise, sizes, 0.0)


def _sharp_bends(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Mark the inner samples at which a signal bends far more than it does on both sides."""
    sizes = _second_differences(values, times)
    padded = np.pad(sizes, ((0, 0), (3, 3)))
    is_top = (sizes >= padded[:, 2:-4]) & (sizes > padded[:, 4:-2])
    return np.asarray(is_top & (sizes > _SHARP * np.maximum(padded[:, :-6], padded[:, 6:])))


def _around(time: float, step: float) -> np.ndarray:
    """Return the four times that `_jumps` needs, within rounding of one."""
    return time + blur(time, step) * np.array([-3.0, -1.0, 1.0, 3.0])


def _jumps(values: np.ndarray) -> bool:
    """Tell whether any signal does, between the inner two of four samples."""
    with np.errstate(invalid="ignore"):
        before, across, after = np.abs(np.diff(values)).T
        least = np.maximum(_JUMP * np.abs(values).max(axis=1), _SHARP * (before + after))
        return bool((across > least).any())


def _roundest(low: float, high: float) -> float:
    """Return the time with the fewest digits between two: 5.0, and not 4.999999999999999."""
    candidates = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(time for time in (0.0, *candidates) if low <= time <= high)


def _next_peak(source: Source, start: float, end: float, prominence: float) -> float:
    def exceeds(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(a - b > prominence * np.maximum(np.abs(a), np.abs(b)))

    while end - start > _SLIVER * blur(end):
        first, last = start + blur(start, end - start), end - blur(end, end - start)
        shares = np.unique([*np.linspace(0, 1, source.samples(end - start)), *_EDGE, *(1 - _EDGE)])
        times = first + (last - first) * shares
        values = source.parts(times)
        values = np.vstack([values, -values])
        tops = np.maximum.accumulate(values, axis=1)
        with np.errstate(invalid="ignore"):
            is_past = exceeds(tops, values[:, :1]) & exceeds(tops, values)
        if not is_past.any():
            break
        count = 1 + is_past.any(axis=0).argmax()
        row = int(is_past[:, count - 1].argmax())
        end = _top(source, row, times[:count], values[row, :count])
    return end


def _top(source: Source, row: int, times: np.ndarray, values: np.ndarray) -> float:
    """Return when a sampled part is highest. The rows of all parts count on, negated."""
    for _ in range(_ZOOMS):
        place = np.clip(values.argmax(), 1, len(times) - 2)
        if not np.ptp(values[place - 1 : place + 2]):
            break
        times = np.linspace(times[place - 1], times[place + 1], _ZOOM)
        parts = source.parts(times)
        values = np.vstack([parts, -parts])[row]
    top = float(times[values.argmax()])
    return _roundest(top - blur(top) / 4, top + blur(top) / 4)
