"""Krylov iterations for -div(grad u) + b . grad u = 1 in the unit square, from cold.

    python benchmarks/convection.py
    mpirun -n 3 python benchmarks/convection.py --peclet 300

The largest speed is the Peclet number. The wind is uniform and oblique, or goes round. The counts
are those of the whole solve with the defaults, which take small problems to a smaller error.
"""

import argparse
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import count, say

WINDS = "uniform", "round"


def pose(domain: mesh.Mesh, k: int, peclet: float, wind: str, **options: Any) -> qodg.PrimalProblem:
    """Pose the problem, with u = 0 on the boundary."""
    V = fem.functionspace(domain, ("DG", k))
    u, v = fem.Function(V), ufl.TestFunction(V)
    x, y = (2 * coordinate - 1 for coordinate in ufl.SpatialCoordinate(domain))
    direction = [0.8, 0.6] if wind == "uniform" else [y * (1 - x**2), -x * (1 - y**2)]
    b = fem.Constant(domain, float(peclet)) * ufl.as_vector(direction)
    L = (1 - ufl.dot(b, ufl.grad(u))) * v * ufl.dx
    return qodg.PrimalProblem(V, qodg.PowerLaw(2), L, u=u, **options)


def main() -> None:
    """Print a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--peclet", type=float, default=1000, help="the largest speed (1000)")
    parser.add_argument("--levels", type=count, default=3, help="halvings of 64 x 64 squares (3)")
    arguments = parser.parse_args()
    sizes = [64 << level for level in range(arguments.levels + 1)]
    say(f"| k | Wind | {' | '.join(f'{n}²' for n in sizes)} |\n|--:|---|{'--:|' * len(sizes)}")
    for k in 1, 2:
        for wind in WINDS:
            counts = []
            for n in sizes:
                square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
                problem = pose(square, k, arguments.peclet, wind)
                problem.solve()
                counts.append(str(problem.linear_iterations))
            say(f"| {k} | {wind} | {' | '.join(counts)} |")


if __name__ == "__main__":
    main()
