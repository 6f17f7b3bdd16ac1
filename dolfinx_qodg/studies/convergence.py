"""A convergence study: solve on each level, measure, print, and save."""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

from mpi4py import MPI

from dolfinx.mesh import Mesh

from ..accuracy.errors import Errors
from ..backend.numbering import owned_sizes
from ..meshes.geometry import mesh_size
from ..output.files import PathLike, write_on_root
from ..output.picture import new_figure
from ..problems.nested import nested_problems
from ..problems.problem import Problem

_HEADER = (
    "level       h      dofs    natural      jumps       flux      total    eoc  expected"
    "  Newton  Krylov  seconds"
)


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
    show = expected_rate is not None and mesh.comm.rank == 0
    if show:
        print(_HEADER, flush=True)
    records: list[Level] = []
    started = time.perf_counter()
    for problem in nested_problems(pose, mesh, levels, lambda *_: tolerance):
        seconds = mesh.comm.allreduce(time.perf_counter() - started, op=MPI.MAX)
        error, V = measure(problem), problem.u.function_space
        has_rate = records and records[-1]["total"] > 0 and error.total > 0
        record = Level(
            level=len(records),
            h=mesh_size(V.mesh),
            dofs=owned_sizes(V)[1],
            natural=error.natural,
            jumps=error.jumps,
            flux=error.flux,
            total=error.total,
            eoc=math.log2(records[-1]["total"] / error.total) if has_rate else None,
            shift=problem.shift,
            newton_steps=problem.newton_steps,
            linear_iterations=problem.linear_iterations,
            seconds=seconds,
        )
        records.append(record)
        if show:
            print(_row(record, expected_rate), flush=True)
        del problem  # Its matrices go before the next level's come.
        started = time.perf_counter()
    return records


def _row(r: Level, expected_rate: float | None) -> str:
    eoc = "-" if r["eoc"] is None else f"{r['eoc']:.3f}"
    return (
        f"{r['level']:5} {r['h']:7.4f} {r['dofs']:9} {r['natural']:10.4e} {r['jumps']:10.4e} "
        f"{r['flux']:10.4e} {r['total']:10.4e} {eoc:>6} {expected_rate:9.3f} "
        f"{r['newton_steps']:7} {r['linear_iterations']:7} {r['seconds']:8.2f}"
    )


def write_text(path: PathLike, text: str, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write text, whole or not at all. Collective."""
    write_on_root(comm, path, lambda draft: draft.write_text(text, encoding="utf-8"))


def write_json(path: PathLike, data: object, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write records as JSON, whole or not at all. Collective."""
    write_text(path, json.dumps(data, indent=1) + "\n", comm)


def plot_convergence(
    path: PathLike,
    sizes: Sequence[float],
    curves: Mapping[str, Sequence[float]],
    rate: float,
    title: str,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Draw errors against mesh sizes on log axes, with a line of slope `rate`. Collective."""

    def draw(draft: Path) -> None:
        figure = new_figure()
        axes = figure.add_subplot(title=title, xlabel="mesh size h", ylabel="error")
        for (label, errors), marker in zip(curves.items(), "os^vD" * len(curves), strict=False):
            if any(errors):
                axes.loglog(sizes, errors, marker=marker, label=label)
        anchor = 1.3 * next(iter(curves.values()))[-1]
        line = [anchor * (h / sizes[-1]) ** rate for h in sizes]
        axes.loglog(sizes, line, "k--", linewidth=1, label=f"rate {rate:g}")
        axes.set_xticks(sizes, [f"{h:.3g}" for h in sizes])
        axes.set_xticks([], minor=True)
        axes.grid(which="both", alpha=0.3)
        axes.legend()
        figure.savefig(draft, format=draft.suffix[1:] or "png")

    write_on_root(comm, path, draw)


def plot_study(path: PathLike, records: Sequence[Level], rate: float, title: str) -> None:
    """Draw the total error of a study, and its parts. Collective on all ranks."""
    parts = "total", "natural", "jumps", "flux"
    curves: dict[str, Any] = {part: [dict(record)[part] for record in records] for part in parts}
    plot_convergence(path, [record["h"] for record in records], curves, rate, title)
