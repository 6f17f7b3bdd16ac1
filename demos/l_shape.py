"""The p-Laplacian on an L-shaped domain, refined adaptively towards its re-entrant corner.

    mpirun -n 2 python demos/l_shape.py

On [0, 2]^2 without (1, 2]^2 we solve -div(|grad u| grad u) = -10, with u = 0 on the boundary.
That minimises the energy, the integral of |grad u|^3 / 3 + 10 u, whose least value is -7.960275.
"""

import argparse

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line

P, LOAD = 3.0, -10.0


def l_shape(comm: MPI.Comm) -> Mesh:
    """Return six triangles around the corner (1, 1)."""
    points = np.array([[1, 1], [2, 1], [2, 0], [1, 0], [0, 0], [0, 1], [0, 2], [1, 2]], dtype=float)
    cells = np.array([[0, i, i + 1] for i in range(1, 7)])
    if comm.rank:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    return create_mesh(comm, cells, element, points, partitioner)


def pose(mesh: Mesh, degree: int) -> qodg.PrimalProblem:
    """Pose the problem on a mesh."""
    V = fem.functionspace(mesh, ("DG", degree))
    return qodg.PrimalProblem(V, qodg.PowerLaw(P), LOAD * ufl.TestFunction(V) * ufl.dx)


def energy(problem: qodg.PrimalProblem) -> float:
    """Return the energy of the smoothed solution. That is continuous, so this is an upper bound."""
    u = problem.smoothed()
    density = ufl.inner(ufl.grad(u), ufl.grad(u)) ** (P / 2) / P - LOAD * u
    form = fem.form(density * ufl.dx(degree=4 * u.ufl_element().embedded_superdegree))
    return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(form))


def main(args: argparse.Namespace) -> None:
    """Refine to the tolerance, and write the result."""
    mesh = qodg.refine(l_shape(MPI.COMM_WORLD), args.levels)
    problem = qodg.solve_adaptive(
        lambda m: pose(m, args.degree), mesh, args.adaptive, args.max_dofs
    )
    command_line.say(f"The energy is {energy(problem):.7f}.")
    command_line.report(problem, args.output, "l_shape", qodg.estimate(problem))


if __name__ == "__main__":
    parser = command_line.with_adaptive(command_line.parser(__doc__, levels=2))
    parser.add_argument("--degree", type=command_line.positive, default=3, help="k (3)")
    parser.add_argument("--output", type=command_line.output_folder, default="results")
    parser.set_defaults(adaptive=1.5e-3, max_dofs=200_000)
    command_line.run(main, parser)
