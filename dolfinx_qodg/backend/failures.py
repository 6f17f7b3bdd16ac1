"""Errors that reach every rank, so that a failure on one never leaves the others waiting."""

import contextlib
import functools
import math
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from .parallel import lasting_comm

_PATIENCE = 30.0  # Seconds.
_SHARED = "raised_on_all_ranks"
_channels: dict[int, MPI.Comm] = {}


def require(comm: MPI.Comm, condition: bool | np.bool_, message: str) -> None:
    """Raise a ValueError on all ranks unless `condition` holds on all ranks."""
    if not comm.allreduce(bool(condition), op=MPI.LAND):
        raise ValueError(message)


def wait_for_all(comm: MPI.Comm, patience: float = math.inf) -> bool:
    """Wait for all ranks, and tell whether they came within `patience` seconds.

    A long wait sleeps. MPI's own would spin, and take the cores from a rank that compiles.
    """
    request, started = comm.Ibarrier(), time.monotonic()
    while not request.Test():
        waited = time.monotonic() - started
        if waited > patience:
            return False
        time.sleep(0.002 if waited > 0.01 else 0)
    return True


def together[T](comm: MPI.Comm, action: Callable[[], T], patience: float = math.inf) -> T:
    """Run a rank-local action on every rank. If it fails on any, raise that error on all."""
    if comm.size == 1:
        return action()
    channel, failure = _channel(comm), None
    try:
        result = action()
    except BaseException as error:  # Ctrl-C and some of UFL's errors are no Exceptions.
        if hasattr(error, _SHARED):
            raise
        failure = error
    if not wait_for_all(channel, math.inf if failure is None else patience):
        traceback.print_exception(failure)
        print(f"Rank {comm.rank} failed alone in a collective call.", file=sys.stderr, flush=True)
        comm.Abort(1)
    for copy in channel.allgather(_portable(failure)):
        if copy is not None:
            setattr(failure or copy, _SHARED, True)
            raise failure or copy
    return result


def guarded[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run a collective action as `together` does.

    If it fails on one rank while the others wait for that rank inside MPI, nothing can reach
    them. The run is then aborted with the error.
    """
    return together(comm, action, _PATIENCE)


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run an action on rank 0, and give its result or its error to all ranks."""
    return comm.bcast(together(comm, lambda: action() if comm.rank == 0 else None))


def _channel(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator for errors alone, on which a rank that is out of step meets no data."""
    comm = lasting_comm(comm)
    if id(comm) not in _channels:
        _channels[id(comm)] = comm.Dup()
    return _channels[id(comm)]


def _portable(error: BaseException | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class Postponed:
    """Holds back Ctrl-C and the errors of users' callbacks until all ranks can raise them."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._errors: list[BaseException] = []

    def call(self, function: Callable[..., object], *arguments: Any, **keywords: Any) -> None:
        """Call a function that may fail on some ranks only."""
        try:
            function(*arguments, **keywords)
        except BaseException as error:
            if self._comm.size == 1:
                raise
            self._errors.append(error)

    def check(self) -> None:
        """Raise on all ranks what any has held back."""
        errors, self._errors = self._errors, []
        if self._comm.allreduce(len(errors)):
            together(self._comm, lambda: _raise_first(errors))

    @contextlib.contextmanager
    def interrupts(self) -> Iterator[None]:
        """Hold back Ctrl-C, which no two ranks receive at the same point."""
        handler, self._errors = signal.getsignal(signal.SIGINT), []
        is_main = threading.current_thread() is threading.main_thread()
        with contextlib.ExitStack() as stack:
            if self._comm.size > 1 and is_main and callable(handler):
                signal.signal(signal.SIGINT, functools.partial(self.call, handler))
                stack.callback(signal.signal, signal.SIGINT, handler)
            yield
            self.check()


def _raise_first(errors: list[BaseException]) -> None:
    if errors:
        raise errors[0]
