"""Errors that reach every rank, so that a failure on one never leaves the others waiting."""

import contextlib
import dataclasses
import math
import os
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

from .interrupts import repeat_lost_interrupts
from .ranks import lasting_comm, on_all

_PATIENCE = 30.0  # Seconds: long for ranks to be apart, and short for a job that only waits.
_PATIENCE_VARIABLE = "DOLFINX_QODG_PATIENCE"
_SPIN = 0.01  # Seconds: ranks that are in step meet sooner, and should not sleep.
_NAP = 0.002  # Seconds: frees the core, and adds little to a wait that is long already.
_FORWARDING = 1.0  # Seconds: for mpirun to pass a message on, which an abort would cut off.
_channels: dict[int, "_Channel"] = {}
_interrupts: list[BaseException] = []  # The Ctrl-C that is being held back, if any.


def require(comm: MPI.Comm, condition: bool | np.bool_, message: str) -> None:
    """Raise a ValueError on all ranks unless `condition` holds on all ranks."""
    if not on_all(lasting_comm(comm), condition):
        raise ValueError(message)


def wait_for_all(comm: MPI.Comm, patience: float = math.inf) -> bool:
    """Wait for all ranks, and tell whether they came within `patience` seconds.

    A long wait sleeps. MPI's own would spin, and take the cores from a rank that compiles.
    """
    request = comm.Ibarrier()
    started = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - started
        if waited > patience:
            return False
        time.sleep(_NAP if waited > _SPIN else 0)
    return True


def together[T](comm: MPI.Comm, action: Callable[[], T], patience: float = math.inf) -> T:
    """Run a rank-local action on every rank. If it fails on any, raise that error on all."""
    repeat_lost_interrupts()
    if comm.size == 1:
        return action()
    channel = _channel(comm)
    failure: BaseException | None = None
    with channel.entered() as call:
        try:
            result = action()
        except BaseException as error:  # Ctrl-C and some of UFL's errors are no Exceptions.
            failure = error
        if call.outcome is None:
            with _interrupts_held():
                channel.agree(failure, patience)
    if call.outcome is not None:
        raise call.outcome
    return result


def guarded[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run a collective action as `together` does.

    If it fails on one rank while the others wait for that rank inside MPI, nothing can reach
    them. So the run is aborted with the error if they do not come within the patience.
    """
    return together(comm, action, _patience())


@contextlib.contextmanager
def uninterrupted(comm: MPI.Comm) -> Iterator[None]:
    """Hold back Ctrl-C, which no two ranks receive at the same point, until a `together`."""
    if comm.size == 1:
        yield
        return
    with _interrupts_held():
        yield
        together(comm, lambda: None)


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run an action on rank 0, and give its result or its error to all ranks."""
    return comm.bcast(together(comm, lambda: action() if comm.rank == 0 else None))


def _patience() -> float:
    text = os.getenv(_PATIENCE_VARIABLE) or str(_PATIENCE)
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise ValueError(f"{_PATIENCE_VARIABLE} must be a positive number of seconds, not {text!r}.")


@dataclasses.dataclass
class _Call:
    """A call of `together` that is under way, with its error once all ranks know it."""

    outcome: BaseException | None = None


class _Channel:
    """A communicator for errors alone, on which a rank that is out of step meets no data."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm.Dup()
        self._calls: list[_Call] = []

    @contextlib.contextmanager
    def entered(self) -> Iterator[_Call]:
        """Note a call of `together`, which may lie inside others."""
        self._calls.append(_Call())
        try:
            yield self._calls[-1]
        finally:
            self._calls.pop()

    def agree(self, failure: BaseException | None, patience: float) -> None:
        """Give the innermost call an outcome if any rank has failed.

        A rank that fails early reports from an outer call, and meets the others in an inner one.
        That settles their outer call too, as this rank will not come to it again.
        """
        if not wait_for_all(self._comm, math.inf if failure is None else patience):
            traceback.print_exception(failure)
            print(
                f"Rank {MPI.COMM_WORLD.rank} failed alone in a collective call, and waited "
                f"{patience:g} s for the others. {_PATIENCE_VARIABLE} sets that time.",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(_FORWARDING)
            MPI.COMM_WORLD.Abort(1)
        failure = _interrupts.pop() if _interrupts else failure
        if on_all(self._comm, failure is None):
            return
        depths, copies = zip(
            *self._comm.allgather((len(self._calls), _portable(failure))), strict=True
        )
        errors = [error for error in (failure, *copies) if error is not None]
        # Ctrl-C also ends the C compiler, whose error is then not the cause.
        causes = [error for error in errors if isinstance(error, KeyboardInterrupt)]
        if causes:
            _interrupts.clear()
        for call in self._calls[min(depths) - 1 :]:
            call.outcome = (causes or errors)[0]


def _channel(comm: MPI.Comm) -> _Channel:
    comm = lasting_comm(comm)
    if id(comm) not in _channels:
        _channels[id(comm)] = _Channel(comm)
    return _channels[id(comm)]


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Keep what the handler of Ctrl-C raises in `_interrupts`, and raise any that is left over."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or not callable(handler) or isinstance(handler, _Holder):
        yield
        return
    signal.signal(signal.SIGINT, _Holder(handler))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if _interrupts:
            raise _interrupts.pop()


@dataclasses.dataclass
class _Holder:
    """A handler of signals that keeps what another one raises."""

    handler: Callable[..., object]

    def __call__(self, *arguments: object) -> None:
        try:
            self.handler(*arguments)
        except BaseException as error:
            _interrupts[:] = [error]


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
        errors = self._errors
        self._errors = []
        if not on_all(self._comm, not (errors or _interrupts)):
            together(self._comm, lambda: _raise_first(errors))

    @contextlib.contextmanager
    def interrupts(self) -> Iterator[None]:
        """Hold back Ctrl-C until the next `check`, of which one ends the block."""
        self._errors = []
        with uninterrupted(self._comm):
            yield
            self.check()


def _raise_first(errors: list[BaseException]) -> None:
    if errors:
        raise errors[0]
