"""A Ctrl-C that arrives while Python runs a finaliser, where it would be printed and dropped."""

import _thread
import dataclasses
import os
import signal
import sys
from collections.abc import Callable
from typing import Any


def repeat_lost_interrupts() -> None:
    """Send such a signal again from now on, whatever hook a test runner or a shell has set."""
    if not isinstance(sys.unraisablehook, _Repeater):
        sys.unraisablehook = _Repeater(sys.unraisablehook)


@dataclasses.dataclass
class _Repeater:
    """A hook for the errors of finalisers, which leaves all others to the `usual` one."""

    usual: Callable[[Any], object]

    def __call__(self, unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            # Sent from this thread, the signal would be lost again at once.
            _thread.start_new_thread(os.kill, (os.getpid(), signal.SIGINT))
        else:
            self.usual(unraisable)
