"""A series of solutions that ParaView plays."""

import math
from pathlib import Path
from xml.sax.saxutils import quoteattr

from ..problems.problem import Problem
from .files import PathLike, write_on_root
from .vtk import write_vtk

_FILE = '<VTKFile type="Collection" version="1.0"><Collection>\n{}</Collection></VTKFile>\n'


class TimeSeries:
    """A .pvd file that lists a .vtu file for each time. These go to a folder of the same name."""

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        self._entries = ""
        self._count = 0
        if self._path.suffix != ".pvd":
            raise ValueError(f"A TimeSeries is a PVD file: end the name {path} with .pvd.")

    def write(self, problem: Problem, time: float) -> None:
        """Add the current solution. The series is whole after every call. Collective."""
        if not math.isfinite(time := float(time)):
            raise ValueError(f"The time must be finite, not {time}.")
        name = f"{self._path.stem}/{self._count:05}.vtu"
        write_vtk(self._path.parent / name, problem)
        entries = f'{self._entries}<DataSet timestep="{time!r}" file={quoteattr(name)}/>\n'
        text = _FILE.format(entries)
        comm = problem.u.function_space.mesh.comm
        write_on_root(comm, self._path, lambda draft: draft.write_text(text, encoding="utf-8"))
        self._entries = entries
        self._count = self._count + 1
