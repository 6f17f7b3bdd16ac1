"""Noticing that a run gets nowhere, and saying why."""

import collections
import warnings

_MANY = 300  # Tries. A run crawls if so many gain less than
_LITTLE = 1e-3  # this share of the way to the next stop,
_SPEEDING = 3.0  # unless their second half gains this many times more or less than the first.
_FAILURE = 8  # A failed solve takes as long as this many others.


class Crawl:
    """Warns once in a run, with the commonest cause of its short steps."""

    def __init__(self) -> None:
        self._tries: collections.deque[tuple[float, str]] = collections.deque(maxlen=_MANY)
        self._has_warned = False

    def note(self, now: float, stop: float, cause: str, has_failed: bool) -> None:
        """Count a try of a step from a time. No `cause` means that the user chose its length."""
        self._tries.extend([(now, cause)] * (_FAILURE if has_failed else 1))
        if self._has_warned or len(self._tries) < _MANY:
            return
        first, middle = self._tries[0][0], self._tries[_MANY // 2][0]
        gains = middle - first, now - middle
        if now - first >= _LITTLE * (stop - now) or max(gains) > _SPEEDING * min(gains):
            return
        ((commonest, _),) = collections.Counter(why for _, why in self._tries).most_common(1)
        if commonest:
            self._has_warned = True
            warnings.warn(
                f"The run crawls at t = {now:.9g}, and may never end: its last steps have gained "
                f"{now - first:.1e} of the {stop - first:.1e} to the next stop. {commonest}",
                stacklevel=2,
            )
