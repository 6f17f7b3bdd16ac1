"""Numba loops, compiled once on one rank and cached."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
import numpy as np
from numba.core import event

from .caches import announce, writable
from .failures import together


class Sizes:
    """Small numbers that a loop reads as `len(sizes[i])`, so that it is compiled for them.

    Unrolled, a loop over the nodes of a cell is several times faster.
    """

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.as_types = tuple((0,) * size for size in sizes)


@functools.cache
def fixed_sizes(*sizes: int) -> Sizes:
    """Return the one `Sizes` of these numbers."""
    return Sizes(sizes)


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        announce()

    def on_end(self, ended: event.Event) -> None:
        pass


class Loop:
    """Decorator for a Numba loop that rank 0 compiles while the other ranks wait for the cache.

    The decorated function takes a `lasting_comm` as an extra first argument, and is collective.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._ready: set[tuple[int, object]] = set()

    def __call__(self, comm: MPI.Comm, *arguments: Any) -> Any:
        """Run the loop."""
        variant = id(comm), arguments[0] if isinstance(arguments[0], Sizes) else None
        if variant[1] is not None:
            arguments = arguments[0].as_types, *arguments[1:]
        if variant not in self._ready:
            types = tuple(numba.typeof(argument) for argument in arguments)
            with event.install_listener("numba:compile", _Announcer()):
                together(comm, lambda: comm.rank or self._compiled.compile(types))
            together(comm, lambda: self._compiled.compile(types))
            self._ready.add(variant)
        return self._compiled(*arguments)

    @functools.cached_property
    def _compiled(self) -> Any:
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(_cache(Path(self._function.__code__.co_filename).parent))
        try:
            return numba.njit(
                cache=True, error_model="numpy", no_cfunc_wrapper=True, fastmath={"contract"}
            )(self._function)
        finally:
            numba.config.CACHE_DIR = usual


@functools.cache
def _cache(sources: Path) -> Path:
    """Name the cache by the text of a folder. Numba itself checks the date of one file only."""
    text = b"".join(path.read_bytes() for path in sorted(sources.glob("*.py")))
    home = os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    base = os.getenv("NUMBA_CACHE_DIR") or Path(home, "dolfinx_qodg")
    return writable(Path(base, hashlib.sha256(text).hexdigest()[:16]))


def read_only(array: np.ndarray) -> np.ndarray:
    """Give a loop one type of array, whatever DOLFINx returned, so that it compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
