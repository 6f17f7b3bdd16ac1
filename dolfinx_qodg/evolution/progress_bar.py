"""A line on the terminal that says how far a run has come."""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator

import psutil
from tqdm import tqdm

_LAUNCHERS = "mpirun", "mpiexec", "hydra_pmi_proxy", "prterun", "prted", "orterun", "orted"
_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]"


def is_on_terminal() -> bool:
    """Tell whether a terminal shows the error stream. Under `mpirun` it goes through a pipe."""
    if sys.stderr.isatty():
        return True
    if sys.stderr is not sys.__stderr__:
        return False
    with contextlib.suppress(OSError, psutil.Error):
        launchers = [p for p in psutil.Process().parents() if p.name().startswith(_LAUNCHERS)]
        if launchers:
            return os.readlink(f"/proc/{launchers[-1].pid}/fd/2").startswith(
                ("/dev/pts", "/dev/tty")
            )
    return False


class ProgressBar:
    """Shows the time, the step and what remains, from the start of a run until it is closed."""

    def __init__(self, start: float, until: float, is_shown: bool) -> None:
        self._start = start
        self._until = until
        columns, rows = shutil.get_terminal_size()  # It has a default where a launcher hides them.
        self._bar = tqdm(
            desc=f"t = {start:.6g} of {until:.6g}",
            total=1.0,
            bar_format=_FORMAT,
            ncols=columns - 1,
            nrows=rows,
            disable=not is_shown,
            leave=False,
        )

    def show(self, time: float, step: float) -> None:
        """Note a step."""
        bar = self._bar
        bar.set_description_str(f"t = {time:.6g} of {self._until:.6g}, step {step:.2g}", False)
        bar.update(max(0.0, (time - self._start) / (self._until - self._start)) - bar.n)

    @contextlib.contextmanager
    def hidden(self) -> Iterator[None]:
        """Leave the line to what the user prints."""
        self._bar.clear()
        sys.stderr.flush()
        yield
        self._bar.refresh()

    def close(self) -> None:
        """Wipe the line."""
        self._bar.close()
