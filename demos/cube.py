"""A 3D case with an exact solution: f = 1 and delta = 0 in a cube inside the unit ball.

    mpirun -n 2 python demos/cube.py

The solution is u = 3^(-1/(p-1)) (1 - r^p') / p', which also gives the Dirichlet data.
"""

import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_box, exterior_facet_indices

import dolfinx_qodg as qodg
from dolfinx_qodg import studies
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory


def main(args: argparse.Namespace) -> None:
    """Study the convergence, and write the finest solution."""
    law = qodg.PowerLaw(args.p)

    def exact(mesh: Mesh) -> ufl.core.expr.Expr:
        x, q = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, law.p / (law.p - 1))
        return 3 ** (1 - q) * (1 - ufl.inner(x, x) ** (q / 2)) / q

    def pose(mesh: Mesh) -> qodg.PrimalProblem:
        V = fem.functionspace(mesh, ("DG", 1))
        mesh.topology.create_connectivity(2, 3)
        data = qodg.Dirichlet(exact(mesh), exterior_facet_indices(mesh.topology))
        return qodg.PrimalProblem(V, law, ufl.TestFunction(V) * ufl.dx, dirichlet=[data])

    def measure(problem: qodg.PrimalProblem) -> qodg.Errors:
        mesh = problem.u.function_space.mesh
        if mesh.topology.index_map(3).size_global == finest:
            qodg.write_vtk(args.output / "cube.vtu", problem)
        return qodg.errors(problem, ufl.grad(exact(mesh)))

    coarse = create_box(MPI.COMM_WORLD, [[-0.5] * 3, [0.5] * 3], [4] * 3)
    check_memory(coarse, args.levels)
    finest = coarse.topology.index_map(3).size_global * 8**args.levels
    records = studies.convergence_study(pose, measure, coarse, args.levels, expected_rate=1.0)
    studies.plot_study(args.output / "cube.png", records, 1.0, f"cube, p = {args.p:g}")
    command_line.say(f"Wrote {args.output / 'cube'}.vtu and .png.")


if __name__ == "__main__":
    command_line.run(main, command_line.example_parser(__doc__, levels=2, p=3.0))
