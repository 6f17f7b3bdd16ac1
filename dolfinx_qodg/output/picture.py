"""A picture of a function in 2D. Each rank colours the pixels in its own cells."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh

from ..meshes.geometry import bounding_box, cell_corners, simplex_volumes
from ..meshes.location import locate
from ..meshes.tagged import TaggedMesh, bare
from ..spaces.coefficients import values_at
from .files import PathLike, write_on_root
from .points import check_point_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = 600
_LEAST_DENSITY = 0.4  # Of the streamlines across a slender domain, against matplotlib's default.


def new_figure(width: float = 6.0, height: float = 4.8) -> "Figure":
    """Return a figure that needs no screen and leaves pyplot's state alone."""
    from matplotlib.figure import Figure  # Slow to import, and only one rank needs it.

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def write_figure(
    path: PathLike, draw: Callable[[], "Figure"], comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Have rank 0 draw a matplotlib figure and write it, whole or not at all. Collective."""

    def write(draft: Path) -> None:
        draw().savefig(draft, format=draft.suffix[1:] or "png")

    write_on_root(comm, path, write)


def plot(
    path: PathLike,
    function: fem.Function | Mesh | TaggedMesh,
    title: str = "",
    *,
    mesh: bool = False,
    streamlines: bool = False,
) -> None:
    """Draw a function in 2D, the norm of a vector-valued one, or a mesh, to a PNG. Collective.

    With `mesh` the cells are drawn over the function, and with `streamlines` those of a velocity.
    If writing fails, an earlier file stays.
    """
    picture = Picture(function, mesh, streamlines)

    def draw() -> "Figure":
        figure = new_figure(height=float(np.clip(0.8 + 4.2 * picture.aspect, 2.2, 6.0)))
        picture.draw(figure, figure.add_subplot(title=title))
        return figure

    write_figure(path, draw, picture.comm)


class Picture:
    """The pixels of a function and of the edges of its mesh, the same on all ranks. Collective."""

    def __init__(
        self, subject: fem.Function | Mesh | TaggedMesh, has_edges: bool, has_lines: bool = False
    ) -> None:
        if not isinstance(subject, fem.Function | Mesh | TaggedMesh):
            raise TypeError("plot draws a mesh or a Function, such as problem.u or problem.flux.")
        self._function = function = subject if isinstance(subject, fem.Function) else None
        mesh = bare(subject) if function is None else function.function_space.mesh
        if function is not None:
            check_point_values(function, "plot")
        if mesh.geometry.dim != 2:
            raise ValueError("plot draws 2D functions only: use write_vtk and ParaView in 3D.")
        if mesh.topology.cell_type != CellType.triangle:
            raise ValueError(f"plot draws triangles, not {mesh.topology.cell_type.name} cells.")
        if has_lines and (function is None or function.ufl_shape != (2,)):
            raise ValueError("Streamlines need a Function with two components, such as problem.u.")
        low, high = bounding_box(mesh)
        counts = np.maximum(50, _PIXELS * (high - low) / (high - low).max()).astype(int)
        self.comm = mesh.comm
        self.aspect = counts[1] / counts[0]
        self._extent = (low[0], high[0], low[1], high[1])
        steps = (high - low) / counts
        axes = [a + h * (np.arange(n) + 0.5) for a, h, n in zip(low, steps, counts, strict=True)]
        pixels = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        found, cells, coordinates = locate(mesh, pixels)
        layers = np.full((4 if has_lines else 2, len(pixels)), -np.inf)
        layers[1] = 0
        if function is not None:
            values = values_at(function, cells, coordinates[:, 1:])
            layers[0, found] = (
                np.linalg.norm(values, axis=1) if function.ufl_shape else values[:, 0]
            )
            if has_lines:
                layers[2:, found] = values.T
        if has_edges or function is None:  # The ink fades with the distance from an edge.
            x = cell_corners(mesh, cells) / steps
            lengths = np.linalg.norm(np.roll(x, 1, axis=1) - np.roll(x, 2, axis=1), axis=2)
            distances = 2 * simplex_volumes(x) * (coordinates / lengths).min(axis=1)
            layers[1, found] = np.clip(0.8 - distances, 0, 1)
        mesh.comm.Allreduce(MPI.IN_PLACE, layers, op=MPI.MAX)
        self._values, self._ink, *self._velocity = layers.reshape(-1, *counts[::-1])
        self._axes = axes

    def draw(self, figure: "Figure", axes: "Axes") -> None:
        """Draw into some axes."""
        axes.set(xlabel="x", ylabel="y")
        axes.locator_params(nbins=5)
        if (function := self._function) is not None:
            shown = axes.imshow(self._values, origin="lower", extent=self._extent)
            figure.colorbar(
                shown, label=f"|{function.name}|" if function.ufl_shape else function.name
            )
        if self._velocity and (speed := self._values.max()) > 0:
            x, y = self._axes
            u, v = (np.ma.masked_invalid(part) / speed for part in self._velocity)
            density = np.clip([1 / self.aspect, self.aspect], _LEAST_DENSITY, 1)
            axes.streamplot(x, y, u, v, tuple(density), color="white", linewidth=0.6, arrowsize=0.7)
        black = np.zeros((*self._ink.shape, 3))
        axes.imshow(np.dstack([black, self._ink]), origin="lower", extent=self._extent)
