"""The size of each component, against which the error of a step is measured."""

from typing import NamedTuple

import numpy as np

_OFFSET = 1e-3  # However little u varies, its size is this share of its value.
FADED = 1e-6  # A component that decays is followed down to this share of its largest value.


class Range(NamedTuple):
    """The lowest and the highest value of each component."""

    low: np.ndarray
    high: np.ndarray

    def joined(self, other: "Range") -> "Range":
        """Return the range that covers both."""
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def peaks(self) -> np.ndarray:
        """The largest absolute values."""
        return np.asarray(np.maximum(-self.low, self.high))


def sizes(recent: Range, ever: Range) -> np.ndarray:
    """Return the largest recent values, or the width of the range so far if that is less.

    So a few kelvin above 293 K are followed as closely as a few above 0 °C.
    """
    ever = ever.joined(recent)
    size = np.clip(ever.high - ever.low, _OFFSET * recent.peaks, recent.peaks)
    return np.asarray(np.maximum(size, FADED * ever.peaks))
