"""Writing a file so that it is either whole and new, or as it was."""

import contextlib
import os
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

from ..backend.mpi.failures import on_root
from ..meshes.reading import PathLike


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


def remove_drafts(path: PathLike) -> None:
    """Delete what writes of a file have left that were killed halfway."""
    for draft in Path(os.path.realpath(path)).parent.glob(f"{_mark(Path(path))}*"):
        draft.unlink(missing_ok=True)


def _mark(path: Path) -> str:
    """Return how the names of a file's drafts begin. Its own name may be too long to add to."""
    return f".draft-{zlib.crc32(os.fsencode(path.name)):08x}-"


def _draft(path: Path) -> Path:
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    draft = Path(os.path.realpath(path)).with_name(f"{_mark(path)}{uuid.uuid4().hex}{path.suffix}")
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}.") from error
    return draft
