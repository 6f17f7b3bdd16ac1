"""Numba loops, compiled once on one rank and cached."""

import contextlib
import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
import numpy as np
from numba.core import caching, event
from numba.extending import register_jitable

from ..mpi.failures import together, uninterrupted
from ..mpi.ranks import on_all
from ..private import WITHOUT_RUNTIME, set_cache
from .caches import announce, locked, writable
from .fixed import Fixed
from .twin import Account, run_twin

type Variant = tuple[object, ...]  # A communicator, and the `_variants` of the arguments.

_OPTIONS = {
    "error_model": "numpy",  # A division by zero gives inf or NaN, and needs no test.
    "fastmath": {"contract"},  # Fused multiply-adds, and nothing that would drop NaN.
    "no_cfunc_wrapper": True,
    **WITHOUT_RUNTIME,
}


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Decorator for a helper that is compiled into each loop that calls it."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        announce()

    def on_end(self, ended: event.Event) -> None:
        pass


class Loop:
    """Decorator for a Numba loop that rank 0 compiles while the other ranks wait for the cache.

    The decorated function takes a `lasting_comm` as an extra first argument, and is collective.
    It cannot allocate arrays. All ranks must pass the same `Fixed`, and None in the same places.
    A `twin` stands in for it until an `Account` calls for the loop.
    """

    def __init__(
        self, function: Callable[..., Any], twin: Callable[..., None] | None = None
    ) -> None:
        self._function = function
        self._twin = twin
        # The text is read at the import, as an upgrade may replace it before the first call.
        self._version = _version(Path(function.__code__.co_filename).parent)
        self._ready: set[Variant] = set()
        self._accounts: dict[Variant, Account] = {}

    def __call__(self, comm: MPI.Comm, *arguments: Any) -> Any:
        """Run the loop."""
        variant = id(comm), *_variants(arguments)
        if variant not in self._ready:
            account = self._account(comm, variant)
            if self._twin is not None and on_all(comm, not account.calls_for_loop(arguments)):
                account.charge(run_twin(self._twin, arguments))
                return None
            self._compile(comm, arguments)
            account.close()
            self._ready.add(variant)
        return self._compiled(*arguments)

    def _account(self, comm: MPI.Comm, variant: Variant) -> Account:
        if variant not in self._accounts:
            name = repr((self._function.__module__, self._function.__name__, variant[1:]))
            path = _folder(self._version) / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.time"
            self._accounts[variant] = Account(path, is_keeper=comm.rank == 0)
        return self._accounts[variant]

    def _compile(self, comm: MPI.Comm, arguments: Any) -> None:
        types = tuple(numba.typeof(argument) for argument in arguments)
        with uninterrupted(comm):
            with event.install_listener("numba:compile", _Announcer()):
                together(comm, lambda: comm.rank or self._compiled.compile(types))
            together(comm, lambda: self._compiled.compile(types))

    @functools.cached_property
    def _compiled(self) -> Any:
        compiled = numba.njit(**_OPTIONS)(self._function)
        # Numba caches only what has a source file, and an upgrade may have removed that.
        if os.path.exists(self._function.__code__.co_filename):
            set_cache(compiled, _SharedCache(self._function, _folder(self._version)))
        return compiled


def twin_of(function: Callable[..., None]) -> Callable[[Callable[..., None]], Loop]:
    """Decorator for a `Loop` that does what a plain function does, and leaves small work to it."""
    return functools.partial(Loop, twin=function)


def _variants(arguments: tuple[Any, ...]) -> list[object]:
    """Return what of each argument asks for other machine code, and is cheaper than its type."""
    return [
        a.ndim if isinstance(a, np.ndarray) else a.name if isinstance(a, Fixed) else a is None
        for a in arguments
    ]


class _SharedCache(caching.FunctionCache):
    """Numba's cache of a function, in a folder that several jobs may fill at once.

    Without a lock two of them would give one file name to different machine code.
    """

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._lock = folder / "qodg.lock"
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            super().__init__(function)
        finally:
            numba.config.CACHE_DIR = usual

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, or None if the cache lacks it or is damaged."""
        with locked(self._lock):
            try:
                result = super().load_overload(signature, context)
                if result is None or result.signature.args == tuple(signature):
                    return result
            except (EOFError, pickle.UnpicklingError):
                pass
            with contextlib.suppress(OSError):
                self.flush()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Add a compiled function, unless the disk is full or the folder has gone."""
        with locked(self._lock), contextlib.suppress(OSError):
            super().save_overload(signature, result)


@functools.cache
def _version(sources: Path) -> str:
    """Return what stands for the text of a folder. Numba checks the date of one file only."""
    text = b"".join(path.read_bytes() for path in sorted(sources.glob("*.py")))
    return hashlib.sha256(text).hexdigest()[:16]


@functools.cache
def _folder(version: str) -> Path:
    home = os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    base = os.getenv("NUMBA_CACHE_DIR") or Path(home, "dolfinx_qodg")
    return writable(Path(base, version))


def read_only(array: np.ndarray) -> np.ndarray:
    """Give a loop one type of array, whatever DOLFINx returned, so that it compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
