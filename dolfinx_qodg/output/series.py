"""A series of solutions that ParaView plays."""

import contextlib
import math
import re
import shutil
from collections.abc import Iterable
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
        self._first_number = 0
        self._entries: list[Entry] | None = None  # Until the first write.
        if self._path.suffix != ".pvd":
            raise ValueError(f"A TimeSeries is a PVD file: end the name {path} with .pvd.")

    def write(self, problem: Problem, time: float) -> None:
        """Add the current solution. The series is whole after every call. Collective."""
        if not math.isfinite(time := float(time)):
            raise ValueError(f"The time must be finite, not {time}.")
        comm = problem.u.function_space.mesh.comm
        if self._entries is None:
            self._entries, self._first_number = on_root(comm, self._start)
        kept = self._entries
        if self._appends:
            kept = [entry for entry in kept if float(entry["timestep"]) < time - blur(time)]
        if len(kept) < len(self._entries):  # A dropped entry's file is about to be used again.
            self._list(comm, kept)
        name = f"{self._path.stem}/{max(_next_number(kept), self._first_number):05}.vtu"
        write_vtk(self._path.parent / name, problem)
        self._list(comm, [*kept, {"timestep": repr(time), "file": name}])

    def _start(self) -> tuple[list[Entry], int]:
        """Clear up after an earlier run. Return the entries to go on from, and a free number.

        A renamed or copied index still lists frames in this series' folder, and these must stay.
        """
        path = self._path
        check_writable(MPI.COMM_SELF, path)
        remove_drafts(_folder(path))
        others = set(path.parent.glob("*.pvd")) - {path}
        if not self._appends:
            _set_aside(path, _listed(others - {_previous(path)}))
        taken = _listed(others).intersection(_frames(path))
        number = 1 + max((int(frame.stem) for frame in taken), default=-1)
        return _read(path) if self._appends else [], number

    def _list(self, comm: MPI.Comm, entries: list[Entry]) -> None:
        _write_index(comm, self._path, _index(entries))
        self._entries = entries


def _set_aside(path: Path, kept: set[Path]) -> None:
    """Move a series to the previous one's place, but no `kept` frame. It can be cut short."""
    previous = _previous(path)
    frames = [frame for frame in _frames(path) if frame not in kept]
    if path.exists() and path.read_bytes() != _index([]):
        check_writable(MPI.COMM_SELF, previous)
        for frame in set(_frames(previous)) - kept - _listed([path]):
            frame.unlink()
        moved = [frame for frame in frames if not (_folder(previous) / frame.name).exists()]
        _write_index(MPI.COMM_SELF, previous, _moved_index(path, moved))
        shutil.copymode(path, previous)
        _write_index(MPI.COMM_SELF, path, _index([]))
    for frame in frames:
        _folder(previous).mkdir(_folder(path).stat().st_mode, exist_ok=True)
        if not (target := _folder(previous) / frame.name).exists():
            shutil.move(frame, target)


def _moved_index(path: Path, frames: list[Path]) -> bytes:
    """Return an index in which some frames lie in the previous folder."""
    old, new = f"{path.stem}/", f"{_previous(path).stem}/"
    try:
        entries = _read(path)
    except ValueError:  # What is left of it may still be mended by hand.
        return path.read_bytes().replace(f'"{old}'.encode(), f'"{new}'.encode())
    names = {old + frame.name: new + frame.name for frame in frames}
    return _index([entry | {"file": names.get(entry["file"], entry["file"])} for entry in entries])


def _listed(indices: Iterable[Path]) -> set[Path]:
    """Return the frames of some series, as far as these can be read."""
    frames: set[Path] = set()
    for index in indices:
        with contextlib.suppress(OSError, ValueError):
            frames.update(index.parent / entry["file"] for entry in _read(index))
    return frames


def _previous(path: Path) -> Path:
    return path.with_suffix(".previous.pvd")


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
