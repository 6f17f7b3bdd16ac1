"""One file to which each rank writes its own bytes, on a disk that may be another machine's.

NFS caches whole pages on each machine, so that a rank could write stale bytes over those of its
neighbour. A lock makes it forget its cache, and the lock's release makes it write.
"""

import contextlib
import fcntl
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mpi4py import MPI

from ..backend.mpi.failures import together
from .files import PathLike, naming, replacing

_CHUNK = 2**24  # The bytes that are in memory at once while a checksum is taken.


class Share(NamedTuple):
    """Some `data`, and their `offset` in the file."""

    offset: int
    data: bytes | memoryview


def write_shares(
    comm: MPI.Comm, path: PathLike, shares: Sequence[Share], *, waits_for_disk: bool = False
) -> None:
    """Write a file, which replaces an earlier one once all ranks have read their shares back."""
    shares = [share for share in shares if share.data]
    with replacing(comm, path) as draft:

        def write() -> None:
            with naming(path):
                _write(draft, shares, waits_for_disk)

        def verify() -> None:
            with naming(path):
                _verify(draft, shares)

        together(comm, write)
        together(comm, verify)


def checksum(file: BinaryIO, offset: int, size: int) -> int:
    """Return the CRC-32 of a part of a file."""
    file.seek(offset)
    found = 0
    for done in range(0, size, _CHUNK):
        found = zlib.crc32(file.read(min(_CHUNK, size - done)), found)
    return found


def _write(path: Path, shares: Sequence[Share], waits_for_disk: bool) -> None:
    with path.open("r+b") as file:
        for share in shares:
            with _locked(file, share, fcntl.LOCK_EX):
                file.seek(share.offset)
                file.write(share.data)
                file.flush()
        if waits_for_disk:
            os.fsync(file.fileno())


def _verify(path: Path, shares: Sequence[Share]) -> None:
    with path.open("rb") as file:
        for share in shares:
            with _locked(file, share, fcntl.LOCK_SH):
                if checksum(file, share.offset, len(share.data)) != zlib.crc32(share.data):
                    raise OSError("the disk does not hold what was written, as a checksum differs")


@contextlib.contextmanager
def _locked(file: BinaryIO, share: Share, kind: int) -> Iterator[None]:
    """Lock a share's bytes. On a disk without locks, as Lustre may be, the checksums must do."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.lockf(file, kind, len(share.data), share.offset)
            stack.callback(fcntl.lockf, file, fcntl.LOCK_UN, len(share.data), share.offset)
        yield
