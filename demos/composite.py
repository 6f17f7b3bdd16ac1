"""The effective law of a periodic composite with round inclusions.

    mpirun -n 2 python demos/composite.py

Each material has the law k |A|^(p-2) A. For a mean gradient G we find the periodic u with
div S(G + grad u) = 0 on one cell, and the mean of that flux is the effective law at G. A laminate
of the same materials checks the method, as its effective law is known.
"""

import argparse
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory

CONTRAST = 10.0  # The k of the inclusions. That of the matrix is 1.
RADIUS = 0.35
SHIFTS = [[1, 0], [0, 1]]


def square(comm: MPI.Comm) -> mesh.Mesh:
    """Return the cell around the origin."""
    crossed = mesh.DiagonalType.crossed
    return mesh.create_rectangle(comm, [[-0.5, -0.5], [0.5, 0.5]], [8, 8], diagonal=crossed)


def with_inclusion(
    cell: mesh.Mesh, is_inside: Callable[[np.ndarray], np.ndarray]
) -> qodg.TaggedMesh:
    """Tag the cells of the second material."""
    inside = mesh.locate_entities(cell, 2, is_inside)
    return qodg.TaggedMesh(cell, mesh.meshtags(cell, 2, inside, 1), None, {"inclusion": (2, 1)})


def laminate(comm: MPI.Comm) -> qodg.TaggedMesh:
    """Return a cell of two equal layers across x."""
    return qodg.periodic(with_inclusion(square(comm), lambda x: abs(x[0]) < 0.26), SHIFTS)


def fibres(comm: MPI.Comm) -> qodg.TaggedMesh:
    """Return a cell with a disc, which is made from the square in its middle."""
    cell = square(comm)
    domain = with_inclusion(cell, lambda x: abs(x).max(axis=0) < 0.26)
    rim = mesh.locate_entities(cell, 1, lambda x: np.isclose(abs(x).max(axis=0), 0.25))
    x = cell.geometry.x
    ring = 4 * abs(x).max(axis=1, keepdims=True)  # 1 on the rim, and 2 on the boundary.
    circle = RADIUS * x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-9)
    boundary = 2 * x / np.maximum(ring, 1)
    x[:] = np.where(ring < 1, ring * circle, circle + (ring - 1) * (boundary - circle))
    domain = qodg.curve(domain, rim, lambda x: RADIUS * x / np.linalg.norm(x, axis=0))
    return qodg.periodic(domain, SHIFTS)


class Cell:
    """The problem on one periodic cell."""

    def __init__(self, domain: qodg.TaggedMesh, p: float) -> None:
        k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
        k.x.array[:] = 1
        k.x.array[domain.cells("inclusion")] = CONTRAST
        self.G = fem.Constant(domain.mesh, [1.0, 0.0])
        law = qodg.Law(lambda A: k * qodg.PowerLaw(p)(self.G + A), p)
        self.problem = qodg.PrimalProblem(fem.functionspace(domain.mesh, ("DG", 2)), law, [])
        self._work = fem.form(ufl.dot(self.problem.flux, self.G) * ufl.dx)

    def effective(self, degrees: float) -> float:
        """Return the mean flux along a mean gradient of length 1 at some angle."""
        self.G.value = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        self.problem.solve()
        return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(self._work))


def main(args: argparse.Namespace) -> None:
    """Check the laminate, and then turn the gradient on the composite."""
    p = args.p
    layers = Cell(laminate(MPI.COMM_WORLD), p)
    across = ((1 + CONTRAST ** (-1 / (p - 1))) / 2) ** (1 - p)
    for name, degrees, exact in ("across", 0, across), ("along", 90, (1 + CONTRAST) / 2):
        command_line.say(
            f"Laminate, {name}: k = {layers.effective(degrees):.6f}, exactly {exact:.6f}"
        )

    coarse = fibres(MPI.COMM_WORLD)
    check_memory(coarse.mesh, args.levels, degree=2, factor=1.5)
    composite = Cell(qodg.refine(coarse, args.levels), p)
    for degrees in 45, 30, 15, 0:
        command_line.say(
            f"Composite, at {degrees:2} degrees: k = {composite.effective(degrees):.6f}"
        )
    qodg.write_vtk(args.output / "composite.vtu", composite.problem)
    qodg.plot(args.output / "composite.png", composite.problem.flux)
    command_line.say(f"Wrote composite.vtu and composite.png to {args.output}.")


if __name__ == "__main__":
    command_line.run(main, command_line.example_parser(__doc__, levels=2, p=3.0))
