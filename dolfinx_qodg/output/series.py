"""A series of solutions that ParaView plays."""

import math
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

from ..backend.mpi.failures import on_root
from ..evolution.times import blur
from ..problems.problem import Problem
from .files import PathLike, check_writable, remove_drafts, write_on_root
from .vtk import write_vtk

type Entry = dict[str, str]  # The attributes of a DataSet.

_FILE = '<VTKFile type="Collection" version="1.0"><Collection>\n{}</Collection></VTKFile>\n'


class TimeSeries:
    """A .pvd file that lists a .vtu file for each time. These go to a folder of the same name.

    Args:
        path: The .pvd file.
        append: Whether to continue the series in that file, if there is one. Each `write` then
            drops the entries at or after its time, and keeps all before. Otherwise the series
            starts afresh, and its first `write` moves an earlier one to `name.previous.pvd`, in
            place of any that is there.
    """

    def __init__(self, path: PathLike, *, append: bool = False) -> None:
        self._path = Path(path)
        self._appends = append
        self._entries: list[Entry] | None = None  # Until the first write.
        if self._path.suffix != ".pvd":
            raise ValueError(f"A TimeSeries is a PVD file: end the name {path} with .pvd.")

    def write(self, problem: Problem, time: float) -> None:
        """Add the current solution. The series is whole after every call. Collective."""
        if not math.isfinite(time := float(time)):
            raise ValueError(f"The time must be finite, not {time}.")
        comm = problem.u.function_space.mesh.comm
        if self._entries is None:
            self._entries = on_root(comm, self._start)
        kept = self._entries
        if self._appends:
            kept = [entry for entry in kept if float(entry["timestep"]) < time - blur(time)]
        if len(kept) < len(self._entries):  # A dropped entry's file is about to be used again.
            self._list(comm, kept)
        name = f"{self._path.stem}/{_next_number(kept):05}.vtu"
        write_vtk(self._path.parent / name, problem)
        self._list(comm, [*kept, {"timestep": repr(time), "file": name}])

    def _start(self) -> list[Entry]:
        """Clear up after an earlier run, and return the entries to go on from."""
        check_writable(MPI.COMM_SELF, self._path)
        remove_drafts(_folder(self._path))
        if self._appends:
            return _read(self._path)
        _set_aside(self._path)
        return []

    def _list(self, comm: MPI.Comm, entries: list[Entry]) -> None:
        _write_index(comm, self._path, _index(entries))
        self._entries = entries


def _set_aside(path: Path) -> None:
    """Move a series to the previous one's place. If that is cut short, the next call ends it."""
    previous = path.with_suffix(".previous.pvd")
    if path.exists() and path.read_bytes() != _index([]):
        check_writable(MPI.COMM_SELF, previous)
        for frame in _frames(previous):
            frame.unlink()
        _write_index(MPI.COMM_SELF, previous, _moved_index(path, previous))
        shutil.copymode(path, previous)
        _write_index(MPI.COMM_SELF, path, _index([]))
    for frame in _frames(path):
        _folder(previous).mkdir(exist_ok=True)
        if not (moved := _folder(previous) / frame.name).exists():
            shutil.move(frame, moved)


def _moved_index(path: Path, target: Path) -> bytes:
    """Return the index of a series for another name, or as it is if it cannot be read."""
    try:
        entries = _read(path)
    except ValueError:
        return path.read_bytes()
    names = {f"{path.stem}/{f.name}": f"{target.stem}/{f.name}" for f in _frames(path)}
    return _index([entry | {"file": names.get(entry["file"], entry["file"])} for entry in entries])


def _folder(path: Path) -> Path:
    return path.with_suffix("")


def _frames(path: Path) -> list[Path]:
    """Return the files of a series. Its folder may hold others too."""
    return [file for file in _folder(path).glob("*.vtu") if re.fullmatch(r"\d{5,}", file.stem)]


def _write_index(comm: MPI.Comm, path: Path, index: bytes) -> None:
    write_on_root(comm, path, lambda draft: draft.write_bytes(index))


def _index(entries: list[Entry]) -> bytes:
    return _FILE.format("".join(map(_line, entries))).encode()


def _line(entry: Entry) -> str:
    attributes = " ".join(f"{name}={quoteattr(value)}" for name, value in entry.items())
    return f"<DataSet {attributes}/>\n"


def _next_number(entries: list[Entry]) -> int:
    """Return a number above those of all listed files."""
    matches = (re.search(r"(\d+)\.vtu$", entry["file"]) for entry in entries)
    return 1 + max((int(match[1]) for match in matches if match), default=-1)


def _read(path: Path) -> list[Entry]:
    if not path.exists():
        return []
    try:
        collection = ElementTree.parse(path).find("Collection")
        if collection is None:
            raise ValueError("it has no Collection")
        entries = [dict(dataset.attrib) for dataset in collection.iter("DataSet")]
        if not all("file" in e and math.isfinite(float(e.get("timestep", "nan"))) for e in entries):
            raise ValueError("an entry lacks its time or its file")
    except (ElementTree.ParseError, ValueError) as error:
        raise ValueError(
            f"Cannot append to {path}, which is no whole PVD series: {error}. Mend it, or start "
            "afresh without append=True."
        ) from error
    return entries
