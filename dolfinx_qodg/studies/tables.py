"""The paper's twelve tables: the published rates, and columns computed once and kept on disk."""

import csv
import json
import math
import time
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from dolfinx.mesh import Mesh

from ..backend.mpi.failures import on_root
from ..output.picture import new_figure, write_figure
from .benchmark import Benchmark
from .convergence import convergence_study, write_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
_TOLERANCE = 1e-5  # Ample for rates with three decimals.


class Column(NamedTuple):
    """A column of a published table. The scheme "mixed" is the mixed `ldg`."""

    scheme: str
    rho: float
    p: float

    def path(self, folder: Path) -> Path:
        """Return the file that keeps this column."""
        return folder / f"{self.scheme}_rho{self.rho:g}_p{self.p:g}.json"


class Result(NamedTuple):
    """The total errors of a column from level 0 on, and the time that they took."""

    totals: list[float]
    seconds: float

    def rate(self, level: int) -> float:
        """Return the experimental order of convergence."""
        return math.log2(self.totals[level - 1] / self.totals[level])


def published_rates() -> dict[Column, dict[int, float]]:
    """Return the rates of Blechta, Gazca-Orozco, Kaltenbach and Růžička, by column and level."""
    text = (resources.files(__package__) / "data" / "published_eoc.csv").read_text()
    rates: dict[Column, dict[int, float]] = {}
    for row in csv.DictReader(text.splitlines()):
        column = Column(row["scheme"], float(row["rho"]), float(row["p"]))
        rates.setdefault(column, {})[int(row["level"])] = float(row["eoc"])
    return rates


def compute(column: Column, mesh: Mesh, levels: int) -> Result:
    """Compute a column, with the paper's nodal average."""
    started = time.perf_counter()
    mixed = column.scheme == "mixed"
    case = Benchmark(
        "ldg" if mixed else column.scheme, column.p, column.rho, mixed, averaging="single"
    )
    records = convergence_study(case.pose, case.errors, mesh, levels, tolerance=_TOLERANCE)
    return Result([record["total"] for record in records], time.perf_counter() - started)


def save(column: Column, result: Result, folder: Path, mesh: Mesh) -> None:
    """Keep a column. Collective."""
    write_json(column.path(folder), {"format": FORMAT, **result._asdict()}, mesh.comm)


def load(columns: Iterable[Column], folder: Path, levels: int, mesh: Mesh) -> dict[Column, Result]:
    """Return those of the columns that are kept up to level `levels` or beyond. Collective."""

    def read() -> Iterator[tuple[Column, Result]]:
        for column in columns:
            if (path := column.path(folder)).exists():
                result = _parse(path)
                if len(result.totals) > levels:
                    yield column, result

    return on_root(mesh.comm, lambda: dict(read()))


def _parse(path: Path) -> Result:
    try:
        stored = json.loads(path.read_bytes())
        result = Result([float(total) for total in stored["totals"]], float(stored["seconds"]))
        if stored["format"] != FORMAT or not all(0 < total < math.inf for total in result.totals):
            raise ValueError(f"it is not a list of errors in format {FORMAT}")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"Cannot read {path} ({error}): delete it to compute it again.") from error
    return result


def markdown(results: dict[Column, Result], levels: int) -> Iterator[str]:
    """Yield the lines of a table for each scheme and ρ: computed, published and difference."""
    published = published_rates()
    for scheme, rho in dict.fromkeys(column[:2] for column in results):
        columns = [column for column in results if column[:2] == (scheme, rho)]
        yield f"\n### {scheme}, ρ = {rho:g}\n"
        yield "| level |" + "".join(f" {f'p = {column.p:g}':20} |" for column in columns)
        yield "|------:|" + f"{'-' * 22}|" * len(columns)
        for level in range(1, levels + 1):
            pairs = [(results[c].rate(level), published[c][level]) for c in columns]
            yield f"| {level:5} |" + "".join(f" {a:.3f}  {b:.3f}  {a - b:+.3f} |" for a, b in pairs)


def plot(path: Path, results: dict[Column, Result], level: int, mesh: Mesh) -> None:
    """Draw the computed rates of a level against the published ones. Collective."""

    def draw() -> "Figure":
        figure = new_figure()
        published = published_rates()
        axes = figure.add_subplot(
            title=f"level {level}", xlabel="published rate", ylabel="computed rate"
        )
        for scheme, marker in zip(dict.fromkeys(c.scheme for c in results), "o+x^", strict=False):
            pairs = [
                (published[c][level], r.rate(level))
                for c, r in results.items()
                if c.scheme == scheme
            ]
            axes.scatter(*zip(*pairs, strict=True), marker=marker, label=scheme)
        axes.axline((0.5, 0.5), slope=1, color="k", linewidth=0.5)
        axes.legend()
        return figure

    write_figure(path, draw, mesh.comm)
