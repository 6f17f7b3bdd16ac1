"""Writing a file so that it is either whole and new, or as it was."""

import contextlib
import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

from ..backend.mpi.failures import on_root
from ..meshes.reading import PathLike

_DRAFT = ".draft-"
_ANYONE_WRITES = 0o222


@contextlib.contextmanager
def replacing(comm: MPI.Comm, path: PathLike) -> Iterator[Path]:
    """Yield a new empty file, which takes the place of `path` if the block ends without error.

    Collective: the block must fail on all ranks or on none.
    """
    draft = on_root(comm, lambda: _draft(Path(path)))
    try:
        yield draft
        on_root(comm, lambda: draft.replace(os.path.realpath(path)))
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def write_on_root(comm: MPI.Comm, path: PathLike, write: Callable[[Path], object]) -> None:
    """Have rank 0 write a file, whole or not at all. Errors are raised on all ranks."""
    with replacing(comm, path) as draft:
        on_root(comm, lambda: write(draft) is None)


def check_writable(comm: MPI.Comm, path: PathLike) -> None:
    """Raise now if `path` cannot be written later."""
    on_root(comm, lambda: _draft(Path(path)).unlink())


def remove_drafts(folder: Path, mark: str = _DRAFT) -> None:
    """Delete what writes that were killed halfway have left in a folder."""
    for draft in folder.glob(f"{mark}*"):
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Let the system's errors name the user's file, and not a draft."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror or error}.") from error


def _draft(path: Path) -> Path:
    """Return a new file beside `path` and with its permissions, in place of its older drafts."""
    target = Path(os.path.realpath(path))
    # The file's own name may be too long to add to.
    mark = f"{_DRAFT}{zlib.crc32(os.fsencode(path.name)):08x}-"
    draft = target.with_name(f"{mark}{uuid.uuid4().hex}{path.suffix}")
    with naming(path):
        if target.is_dir():
            raise IsADirectoryError("it is a folder")
        status = target.stat() if target.exists() else None
        # A rename would ask only for the right to write to the folder.
        if status and not (status.st_mode & _ANYONE_WRITES and os.access(target, os.W_OK)):
            raise PermissionError("it is read-only")
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_drafts(target.parent, mark)
        draft.touch()
        if status:
            with contextlib.suppress(PermissionError):  # Not all users or disks can set these.
                shutil.copymode(target, draft)
                os.chown(draft, -1, status.st_gid)
    return draft
