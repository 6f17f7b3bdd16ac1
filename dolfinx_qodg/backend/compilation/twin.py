"""When NumPy stands in for a loop that is not compiled yet.

A solve's loops take some seconds to compile, and on a small mesh their twins take far less to run.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .fixed import Fixed

_MOST_ENTRIES = 2**19  # In one array. With more, a twin's temporaries would show in the memory.
_TICK = 0.05  # Seconds. A run that spends less in each twin would lose by starting Numba.
_MOST_TICKS = 20  # About what a loop takes to compile.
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


def run_twin(twin: Callable[..., None], arguments: tuple[Any, ...]) -> float:
    """Call it as its loop is called, and return its seconds. A NaN passes without a warning."""
    started = time.thread_time()
    with np.errstate(all="ignore"):
        twin(*(a.numbers if isinstance(a, Fixed) else a for a in arguments))
    return time.thread_time() - started


class Account:
    """The time that a twin has taken, in this run and in earlier ones.

    A file in the cache holds one byte for each tick of it, and is full once the loop is compiled.

    Args:
        path: That file.
        is_keeper: Whether this rank writes to it.
    """

    def __init__(self, path: Path, is_keeper: bool) -> None:
        self._path = path
        self._is_keeper = is_keeper
        self._ticks = 0.0
        with contextlib.suppress(OSError):
            self._ticks = path.stat().st_size

    def charge(self, seconds: float) -> None:
        """Add the time of a call."""
        before = int(self._ticks)
        self._ticks += seconds / _TICK
        if self._is_keeper and (new := int(self._ticks) - before):
            with contextlib.suppress(OSError), self._path.open("ab") as file:
                file.write(bytes(new))

    def close(self) -> None:
        """Note that the loop is in the cache."""
        if self._ticks < _MOST_TICKS:
            self.charge(_TICK * (_MOST_TICKS + 1))

    def calls_for_loop(self, arguments: tuple[Any, ...]) -> bool:
        """Tell whether this rank should leave a call to the loop."""
        return (
            self._ticks >= _MOST_TICKS
            or any(_insisting)
            or os.getenv(_VARIABLE, "") not in ("", "0")
            or any(isinstance(a, np.ndarray) and a.size > _MOST_ENTRIES for a in arguments)
        )
