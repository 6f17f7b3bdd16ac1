"""One file that holds a JSON text and arrays, of which each rank writes and reads its own rows."""

import contextlib
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from ..backend.mpi.failures import require, together
from ..output.files import PathLike
from ..output.shared_files import Share, checksum, write_shares

VERSION = 1
_MAGIC = b"QODGCKPT"
_PREAMBLE = struct.Struct("<8sIIQ")  # The magic, the version, and the text's CRC-32 and length.
_TYPES = {"f": "<f8", "i": "<i8"}


class Writer:
    """Collects arrays, whose rows count on from rank to rank. All methods are collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._arrays: list[dict[str, Any]] = []
        self._own: list[tuple[int, np.ndarray]] = []
        self._size = 0

    def add(self, rows: np.ndarray) -> int:
        """Add an array, and return the number by which the text refers to it."""
        rows = np.ascontiguousarray(rows, dtype=_TYPES[rows.dtype.kind])
        counts, sizes, sums = zip(
            *self.comm.allgather((len(rows), rows.nbytes, zlib.crc32(rows))), strict=True
        )
        self._arrays.append(
            {
                "type": rows.dtype.str,
                "shape": [sum(counts), *rows.shape[1:]],
                "offset": self._size,
                "pieces": list(zip(sizes, sums, strict=True)),
            }
        )
        self._own.append((self._size + sum(sizes[: self.comm.rank]), rows))
        self._size += sum(sizes)
        return len(self._arrays) - 1

    def write(self, path: PathLike, contents: dict[str, Any]) -> None:
        """Write the file. It takes the place of an earlier one only when all is on the disk."""
        comm = self.comm
        text = json.dumps({"size": self._size, "arrays": self._arrays, **contents}).encode()
        head = _PREAMBLE.pack(_MAGIC, VERSION, zlib.crc32(text), len(text)) + text
        start = comm.bcast(len(head))
        shares = [Share(0, head if comm.rank == 0 else b"")]
        shares += [Share(start + at, rows.ravel().view(np.uint8).data) for at, rows in self._own]
        write_shares(comm, path, shares, waits_for_disk=True)


class Reader:
    """A file that has been found whole. All methods are collective.

    Attributes:
        contents: What its text holds.
    """

    def __init__(self, comm: MPI.Comm, file: BinaryIO) -> None:
        self.comm = comm
        self._file = file
        text = together(comm, self._read_text)
        require(
            comm,
            zlib.crc32(text) == comm.bcast(zlib.crc32(text)),
            "the ranks see different files. Keep it on a disk that they share",
        )
        self._start = _PREAMBLE.size + len(text)
        self.contents: dict[str, Any] = json.loads(text)
        together(comm, self._verify)

    def block(self, number: int) -> np.ndarray:
        """Return this rank's even share of an array's rows."""
        array = self.contents["arrays"][number]
        count, *shape = array["shape"]
        first, last = (count * rank // self.comm.size for rank in self.comm.rank + np.arange(2))
        rows = np.empty((last - first, *shape), dtype=_TYPES[array["type"][1]])
        self._file.seek(self._start + array["offset"] + first * math.prod(shape) * rows.itemsize)
        together(self.comm, lambda: self._file.readinto(rows.data))  # type: ignore[attr-defined]
        return rows

    def _read_text(self) -> bytes:
        preamble = self._file.read(_PREAMBLE.size)
        if not _MAGIC.startswith(preamble[: len(_MAGIC)]):
            raise ValueError("it is no checkpoint of dolfinx_qodg. For a mesh file, use read_mesh")
        self._check_size(_PREAMBLE.size)
        _, version, stored, length = _PREAMBLE.unpack(preamble)
        if version > VERSION:
            raise ValueError(
                f"it has the newer format {version}, and this release reads up to format "
                f"{VERSION}. Upgrade dolfinx_qodg"
            )
        self._check_size(_PREAMBLE.size + length)
        text = self._file.read(length)
        if version < 1 or zlib.crc32(text) != stored:
            raise ValueError("it is damaged, as the checksum of its header differs")
        return text

    def _check_size(self, needed: int) -> None:
        if (size := os.fstat(self._file.fileno()).st_size) < needed:
            raise ValueError(f"it is truncated, with {size} bytes of at least {needed}")

    def _verify(self) -> None:
        """Check the length, and this rank's share of the checksums."""
        self._check_size(self._start + self.contents["size"])
        pieces = [piece for array in self.contents["arrays"] for piece in array["pieces"]]
        ends = self._start + np.cumsum([size for size, _ in pieces])
        for i in range(self.comm.rank, len(pieces), self.comm.size):
            size, stored = pieces[i]
            if checksum(self._file, ends[i] - size, size) != stored:
                raise ValueError("it is damaged, as the checksum of an array differs")


@contextlib.contextmanager
def reading(comm: MPI.Comm, path: PathLike) -> Iterator[Reader]:
    """Yield a reader, or raise on all ranks what is wrong with the file."""
    with contextlib.ExitStack() as stack:
        file = together(comm, lambda: stack.enter_context(_opened(Path(path))))
        try:
            yield Reader(comm, file)
        except ValueError as error:
            raise ValueError(f"Cannot load {path}: {str(error).rstrip('.')}.") from error
        except (LookupError, TypeError) as error:
            raise ValueError(f"Cannot load {path}: its header is not as save writes it.") from error


def _opened(path: Path) -> BinaryIO:
    if path.is_dir():
        raise IsADirectoryError(f"Cannot load {path}: it is a folder, and a checkpoint is a file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no checkpoint {path}.")
    return path.open("rb")
