"""Where compiled code is kept, on machines whose home folder may be read-only."""

import contextlib
import fcntl
import functools
import logging
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def writable(folder: Path) -> Path:
    """Return `folder` if it can be written to, and else a stand-in among the temporary files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = _private_folder() / folder.name
        folder.mkdir(exist_ok=True)
    return folder


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock, which dies with this process. On a disk without locks, go on without one."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(open(path, "a")), fcntl.LOCK_EX)
        yield


@functools.cache
def announce() -> None:
    """Explain the wait, once. Without a handler of the user's, logging prints this to stderr."""
    if MPI.COMM_WORLD.rank == 0:
        message = "dolfinx_qodg is compiling, which takes some seconds. Later runs use the cache."
        logging.getLogger(__name__).warning(message)


@functools.cache
def _private_folder() -> Path:
    """Code is loaded from here, so a folder that others can write to will not do."""
    folder = Path(tempfile.gettempdir(), f"dolfinx_qodg-{os.getuid()}")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=stat.S_IRWXU, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & _OTHERS_WRITE:
            return folder
    return Path(tempfile.mkdtemp(prefix="dolfinx_qodg-"))
