"""When NumPy stands in for a loop that is not compiled yet.

A solve's loops take some seconds to compile, and on a small mesh their twins take far less to run.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .fixed import Fixed

type Variant = tuple[object, ...]  # What of a call's arguments asks for other machine code.

_MOST_ENTRIES = 2**19  # In one array. With more, a twin's temporaries would show in the memory.
_MOST_SECONDS = 1.0  # About what a loop takes to compile. A twin that has run this long gives way.
_VARIABLE = "DOLFINX_QODG_ALWAYS_COMPILE"
_insisting: list[bool] = []


@contextlib.contextmanager
def compiling(is_wanted: bool = True) -> Iterator[None]:
    """Use no twins, as much work is known to come."""
    _insisting.append(is_wanted)
    try:
        yield
    finally:
        _insisting.pop()


class Twin:
    """A function with the arguments and the effect of a loop, and a record of its work."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._seconds: dict[Variant, float] = {}

    def __call__(self, variant: Variant, arguments: tuple[Any, ...]) -> None:
        """Run it. As in a loop, a NaN passes without a warning."""
        started = time.thread_time()
        with np.errstate(all="ignore"):
            self._function(*(a.numbers if isinstance(a, Fixed) else a for a in arguments))
        self._seconds[variant] = self._seconds.get(variant, 0.0) + time.thread_time() - started

    def is_new(self, variant: Variant) -> bool:
        """Tell whether it has yet to run."""
        return variant not in self._seconds

    def is_outgrown(self, variant: Variant, arguments: tuple[Any, ...]) -> bool:
        """Tell whether this rank should leave a call to the loop."""
        return (
            any(_insisting)
            or os.getenv(_VARIABLE, "") not in ("", "0")
            or self._seconds.get(variant, 0.0) > _MOST_SECONDS
            or any(isinstance(a, np.ndarray) and a.size > _MOST_ENTRIES for a in arguments)
        )
