"""Pictures of convergence."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from dolfinx import fem

from ..output.files import PathLike
from ..output.picture import Picture, new_figure, write_figure
from .convergence import Level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_convergence(
    path: PathLike,
    sizes: Sequence[float],
    curves: Mapping[str, Sequence[float]],
    rate: float,
    title: str,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Draw errors against mesh sizes on log axes, with a line of slope `rate`. Collective."""

    def draw() -> "Figure":
        figure = new_figure()
        _draw_errors(figure.add_subplot(title=title), sizes, curves, rate)
        return figure

    write_figure(path, draw, comm)


def plot_study(path: PathLike, records: Sequence[Level], rate: float, title: str) -> None:
    """Draw the total error of a study, and its parts, on log axes. Collective on all ranks."""
    plot_convergence(path, *_curves(records), rate, title)


def plot_solved_study(
    path: PathLike, u: fem.Function, records: Sequence[Level], rate: float, title: str
) -> None:
    """Draw the same beside the last solution, which is in 2D. Collective."""
    picture = Picture(u, has_edges=False)

    def draw() -> "Figure":
        figure, axes = _beside(picture, title)
        _draw_errors(axes, *_curves(records), rate)
        return figure

    write_figure(path, draw, picture.comm)


def plot_adaptivity(
    path: PathLike, u: fem.Function, studies: Mapping[str, Sequence[Level]], title: str
) -> None:
    """Draw a solution with its mesh, beside the errors of studies against unknowns. Collective.

    `studies` maps names to lists of records.
    """
    picture = Picture(u, has_edges=True)
    rate = u.ufl_element().embedded_superdegree / 2

    def draw() -> "Figure":
        figure, right = _beside(picture, title)
        for (label, records), marker in zip(studies.items(), "os^v", strict=False):
            dofs = [record["dofs"] for record in records]
            right.loglog(dofs, [r["total"] for r in records], marker=marker, label=label)
            if "estimate" in records[0]:
                right.loglog(dofs, [r["estimate"] for r in records], "k:", label="its estimate")
                line = [0.6 * records[-1]["total"] * (n / dofs[-1]) ** -rate for n in dofs]
                right.loglog(dofs, line, "k--", linewidth=1, label=f"slope −{rate:g}")
        right.set(xlabel="unknowns", ylabel="error")
        right.grid(which="both", alpha=0.3)
        right.legend()
        return figure

    write_figure(path, draw, picture.comm)


def _beside(picture: Picture, title: str) -> tuple["Figure", "Axes"]:
    """Return a figure with a picture on its left, and the empty axes on its right."""
    figure = new_figure(11.0, 4.6)
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.05])
    picture.draw(figure, left)
    left.set_title(title)
    return figure, right


def _curves(records: Sequence[Level]) -> tuple[list[float], dict[str, Any]]:
    """Return the mesh sizes, and the total error and its parts."""
    parts = "total", "natural", "jumps", "flux"
    curves = {part: [dict(record)[part] for record in records] for part in parts}
    return [record["h"] for record in records], curves


def _draw_errors(
    axes: "Axes", sizes: Sequence[float], curves: Mapping[str, Sequence[float]], rate: float
) -> None:
    for (label, errors), marker in zip(curves.items(), "os^vD" * len(curves), strict=False):
        if any(errors):
            axes.loglog(sizes, errors, marker=marker, label=label)
    anchor = 1.3 * next(iter(curves.values()))[-1]
    line = [anchor * (h / sizes[-1]) ** rate for h in sizes]
    axes.loglog(sizes, line, "k--", linewidth=1, label=f"rate {rate:g}")
    axes.set(xlabel="mesh size h", ylabel="error")
    axes.set_xticks(sizes, [f"{h:.3g}" for h in sizes])
    axes.set_xticks([], minor=True)
    axes.grid(which="both", alpha=0.3)
    axes.legend()
