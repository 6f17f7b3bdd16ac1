"""Numbers that are read in turn. No count is trusted beyond what the file has left."""

from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from .text import whole


def check_count(count: int, left: int) -> None:
    """Raise unless a count that the file announces is possible."""
    if not 0 <= count <= left:
        raise ValueError(f"it announces {count} values where at most {left} follow")


class TextNumbers:
    """The numbers of a text."""

    def __init__(self, values: np.ndarray) -> None:
        self._rest = values

    def take(self, dtype: DTypeLike, count: int) -> np.ndarray:
        """Return the next numbers. The type only tells integers from reals."""
        check_count(count, len(self._rest))
        values, self._rest = self._rest[:count], self._rest[count:]
        return values if np.dtype(dtype).kind == "f" else whole(values)

    def is_spent(self) -> bool:
        """Tell whether all have been taken."""
        return not len(self._rest)


class BinaryNumbers:
    """The numbers in bytes of one order, from the position `at` on."""

    def __init__(self, data: bytes, order: Literal["<", ">", "="] = "=", at: int = 0) -> None:
        self.at = at
        self._data = data
        self._order = order

    def take(self, dtype: DTypeLike, count: int) -> np.ndarray:
        """Return the next numbers."""
        stored = np.dtype(dtype).newbyteorder(self._order)
        check_count(count, max(len(self._data) - self.at, 0) // stored.itemsize)
        values = np.frombuffer(self._data, stored, count, self.at)
        self.at += values.nbytes
        return values.astype(dtype, copy=False)

    def is_spent(self) -> bool:
        """Tell whether only white space is left."""
        return not self._data[self.at :].strip()


type Numbers = TextNumbers | BinaryNumbers
