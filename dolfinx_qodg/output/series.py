"""A series of solutions that ParaView plays."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

from ..backend.mpi.failures import on_root
from ..evolution.times import blur
from ..problems.problem import Problem
from .files import PathLike, write_on_root
from .vtk import write_vtk

type Entry = dict[str, str]  # The attributes of a DataSet.

_FILE = '<VTKFile type="Collection" version="1.0"><Collection>\n{}</Collection></VTKFile>\n'


class TimeSeries:
    """A .pvd file that lists a .vtu file for each time. These go to a folder of the same name.

    Args:
        path: The .pvd file.
        append: Whether to continue the series in that file, if there is one. Each `write` then
            drops the entries at or after its time, and keeps all before. Otherwise the series
            starts afresh.
    """

    def __init__(self, path: PathLike, *, append: bool = False) -> None:
        self._path = Path(path)
        self._appends = append
        self._entries: list[Entry] | None = None if append else []  # None until the file is read.
        if self._path.suffix != ".pvd":
            raise ValueError(f"A TimeSeries is a PVD file: end the name {path} with .pvd.")

    def write(self, problem: Problem, time: float) -> None:
        """Add the current solution. The series is whole after every call. Collective."""
        if not math.isfinite(time := float(time)):
            raise ValueError(f"The time must be finite, not {time}.")
        comm = problem.u.function_space.mesh.comm
        if self._entries is None:
            self._entries = on_root(comm, lambda: _read(self._path))
        kept = self._entries
        if self._appends:
            kept = [entry for entry in kept if float(entry["timestep"]) < time - blur(time)]
        if len(kept) < len(self._entries):  # A dropped entry's file is about to be used again.
            self._list(comm, kept)
        name = f"{self._path.stem}/{_next_number(kept):05}.vtu"
        write_vtk(self._path.parent / name, problem)
        self._list(comm, [*kept, {"timestep": repr(time), "file": name}])

    def _list(self, comm: MPI.Comm, entries: list[Entry]) -> None:
        def write(draft: Path) -> None:
            draft.write_text(_FILE.format("".join(map(_line, entries))), encoding="utf-8")

        write_on_root(comm, self._path, write)
        self._entries = entries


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
