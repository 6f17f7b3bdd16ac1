"""A convergence study: solve on each level, measure, print, and save."""

import json
import math
import time
from collections.abc import Callable
from typing import Any, NotRequired, TypedDict

from mpi4py import MPI

from dolfinx.mesh import Mesh

from ..accuracy.errors import Errors
from ..accuracy.estimator import Estimate
from ..backend.mpi.numbering import owned_sizes
from ..meshes.geometry import mesh_size
from ..output.files import PathLike, write_on_root
from ..problems.adaptive import solve_adaptive
from ..problems.nested import nested_problems
from ..problems.problem import Problem

_FORMATS = {
    **{"level": "5", "h": "7.4f", "dofs": "9"},
    **dict.fromkeys(["natural", "jumps", "flux", "total", "estimate"], "10.4e"),
    **{"eoc": "6.3f", "expected": "9.3f", "newton_steps": "7", "linear_iterations": "7"},
    "seconds": "8.2f",
}
_TITLES = {"newton_steps": "Newton", "linear_iterations": "Krylov"}


class Level(TypedDict):
    """The record of one level. `seconds` covers refining, posing and solving, not the errors."""

    level: int
    h: float
    dofs: int
    natural: float
    jumps: float
    flux: float
    total: float
    eoc: float | None
    shift: float
    newton_steps: int
    linear_iterations: int
    seconds: float
    estimate: NotRequired[float]


def convergence_study(
    pose: Callable[[Mesh], Problem],
    measure: Callable[[Problem], Errors],
    mesh: Mesh,
    levels: int,
    *,
    expected_rate: float | None = None,
    tolerance: float = 0.0,
) -> list[Level]:
    """Solve on a mesh and on `levels` refinements, and return a record of each. Collective.

    Args:
        pose: Builds the problem on a mesh.
        measure: Returns the errors of a solved problem.
        mesh: Level 0.
        levels: The last level.
        expected_rate: If it is given, rank 0 prints each level as it finishes, beside this rate.
        tolerance: Holds in place of `snes_rtol` if it is looser.
    """
    table = _Table(measure, expected_rate)
    for problem in nested_problems(pose, mesh, levels, lambda *_: tolerance):
        table.add(problem)
        del problem  # Its matrices go before the next level's come.
    return table.records


def adaptive_study(
    pose: Callable[[Mesh], Problem],
    measure: Callable[[Problem], Errors],
    mesh: Mesh,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    *,
    expected_rate: float | None = None,
) -> tuple[list[Level], Problem]:
    """Run `solve_adaptive`, and return a record of each mesh and the last problem. Collective.

    The records also hold the `estimate`, and their rate takes N^(-1/d) for the mesh size.
    """
    table = _Table(measure, expected_rate)
    problem = solve_adaptive(pose, mesh, tolerance, max_dofs, table.add, progress=False)
    return table.records, problem


class _Table:
    """Keeps records. Given a rate, it prints them too, without the columns that start at 0."""

    def __init__(self, measure: Callable[[Problem], Errors], rate: float | None) -> None:
        self._measure = measure
        self._rate = rate
        self._started = time.perf_counter()
        self.records: list[Level] = []

    def add(self, problem: Problem, estimate: Estimate | None = None) -> None:
        V = problem.u.function_space
        seconds = V.mesh.comm.allreduce(time.perf_counter() - self._started, op=MPI.MAX)
        error = self._measure(problem)
        dofs = owned_sizes(V)[1]
        eoc = None
        if self.records and (last := self.records[-1])["total"] > 0 and error.total > 0:
            finer = 2 if estimate is None else (dofs / last["dofs"]) ** (1 / V.mesh.topology.dim)
            eoc = math.log2(last["total"] / error.total) / math.log2(finer)
        record = Level(
            level=len(self.records),
            h=mesh_size(V.mesh),
            dofs=dofs,
            natural=error.natural,
            jumps=error.jumps,
            flux=error.flux,
            total=error.total,
            eoc=eoc,
            shift=problem.shift,
            newton_steps=problem.newton_steps,
            linear_iterations=problem.linear_iterations,
            seconds=seconds,
        )
        if estimate is not None:
            record["estimate"] = estimate.total
        self.records.append(record)
        if self._rate is not None and V.mesh.comm.rank == 0:
            self._print({**record, "expected": self._rate})
        self._started = time.perf_counter()

    def _print(self, row: dict[str, Any]) -> None:
        first = dict(self.records[0])
        unused = [name for name in ("jumps", "flux", "estimate") if not first.get(name)]
        columns = [(n, f, len(format(0, f))) for n, f in _FORMATS.items() if n not in unused]
        if len(self.records) == 1:
            print(*(_TITLES.get(name, name).rjust(width) for name, _, width in columns))
        print(
            *("-".rjust(w) if row[n] is None else format(row[n], f) for n, f, w in columns),
            flush=True,
        )


def write_text(path: PathLike, text: str, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write text from rank 0, whole or not at all. Collective."""
    write_on_root(comm, path, lambda draft: draft.write_text(text, encoding="utf-8"))


def write_json(path: PathLike, data: object, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write records as JSON from rank 0, whole or not at all. Collective."""
    write_text(path, json.dumps(data, indent=1) + "\n", comm)
