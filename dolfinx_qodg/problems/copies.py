"""The values that a problem was solved with, which users may change before they read a result."""

import contextlib
from collections.abc import Iterator

import numpy as np


class Copies:
    """The values that some arrays hold now."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._arrays = arrays
        self._values = [array.copy() for array in arrays]

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Give the arrays these values for a while. Afterwards they are as they were before."""
        present = Copies(self._arrays)
        self._write()
        try:
            yield
        finally:
            present._write()

    def _write(self) -> None:
        for array, values in zip(self._arrays, self._values, strict=True):
            array[...] = values
