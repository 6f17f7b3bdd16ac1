"""A picture of a function in 2D. Each rank colours the pixels in its own cells."""

from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..meshes.geometry import bounding_box
from ..meshes.location import locate
from .files import PathLike, write_on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = 600


def new_figure(width: float = 6.0, height: float = 4.8) -> "Figure":
    """Return a figure that needs no screen and leaves pyplot's state alone."""
    from matplotlib.figure import Figure  # Slow to import, and only one rank needs it.

    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def plot(path: PathLike, function: fem.Function, title: str = "") -> None:
    """Draw a function on a 2D mesh, or the norm of a vector-valued one, to a PNG. Collective.

    If writing fails, an earlier file stays as it was.
    """
    if not isinstance(function, fem.Function):
        raise TypeError("plot draws a Function, such as problem.u or problem.flux.")
    mesh = function.function_space.mesh
    if mesh.geometry.dim != 2:
        raise ValueError("plot draws 2D functions only: use write_vtk and ParaView in 3D.")
    low, high = bounding_box(mesh)
    counts = np.maximum(50, _PIXELS * (high - low) / (high - low).max()).astype(int)
    axes = [
        a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True)
    ]
    pixels = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    found, cells, _ = locate(mesh, pixels)
    image = np.full(len(pixels), -np.inf)
    if len(found):
        values = function.eval(np.pad(pixels[found], ((0, 0), (0, 1))), cells).reshape(
            len(found), -1
        )
        image[found] = np.linalg.norm(values, axis=1) if function.ufl_shape else values[:, 0]
    mesh.comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)

    def draw(draft: Path) -> None:
        figure = new_figure(height=float(np.clip(0.8 + 4.2 * counts[1] / counts[0], 2.2, 6.0)))
        canvas = figure.add_subplot(title=title, xlabel="x", ylabel="y")
        extent = low[0], high[0], low[1], high[1]
        shown = canvas.imshow(image.reshape(counts[::-1]), origin="lower", extent=extent)
        figure.colorbar(shown, label=f"|{function.name}|" if function.ufl_shape else function.name)
        figure.savefig(draft, format=draft.suffix[1:] or "png")

    write_on_root(mesh.comm, path, draw)
