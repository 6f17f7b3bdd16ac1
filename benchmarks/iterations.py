"""Count Newton steps and Krylov iterations under refinement.

mpirun -n 2 python benchmarks/iterations.py exponents    # the benchmark, for all five p
mpirun -n 2 python benchmarks/iterations.py elements     # degrees, 3D and vectors
"""

import argparse
import functools
import math
from collections.abc import Callable

from mpi4py import MPI

import psutil
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_unit_cube, create_unit_square

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.mpi.numbering import owned_sizes
from dolfinx_qodg.problems.problem import Problem
from dolfinx_qodg.studies import Benchmark, square_mesh
from dolfinx_qodg.studies.command_line import say

COMM = MPI.COMM_WORLD
# The dimension, the degree, the shape of u, the coarse cells to a side, and the refinements.
ELEMENTS = [
    (2, 2, (), 18, 4),
    (2, 3, (), 14, 4),
    (2, 1, (2,), 18, 4),
    (3, 1, (), 4, 3),
    (3, 2, (), 3, 3),
]


def smooth_problem(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> qodg.PrimalProblem:
    """Pose ldg with p = 3 and δ = 0.01 for a product of sines."""
    u = math.prod(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(mesh))
    V, law = fem.functionspace(mesh, ("DG", degree, shape)), qodg.PowerLaw(3, 0.01)
    flux = law(ufl.grad(ufl.as_vector([u, u * u]) if shape else u))
    return qodg.PrimalProblem(V, law, ufl.inner(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx)


def count(label: str, pose: Callable[[Mesh], Problem], mesh: Mesh, levels: int, last: int) -> None:
    """Print the counts on the finest mesh of the last few nested solves, its size and memory."""
    entries = []
    for level in range(max(0, levels + 1 - last), levels + 1):
        problem = qodg.solve_nested(pose, mesh, level)
        unknowns = owned_sizes(problem.u.function_space)[1]
        entries.append(f"{problem.newton_steps} / {problem.linear_iterations}")
        gigabytes = COMM.allreduce(psutil.Process().memory_info().rss) / 1e9
        del problem
    say(f"| {label} | {' | '.join(entries)} | {unknowns:,} | {gigabytes:.1f} |")


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["exponents", "elements"])
    parser.add_argument("--fewer", type=int, default=0, help="leave out this many fine levels")
    args = parser.parse_args()
    if args.table == "exponents":
        for p in 1.5, 1.7, 2, 3, 4.5:
            count(f"p = {p}", Benchmark("iidg", p, 0.5).pose, square_mesh(), 6 - args.fewer, 4)
        return
    for dim, degree, shape, n, levels in ELEMENTS:
        mesh = create_unit_square(COMM, n, n) if dim == 2 else create_unit_cube(COMM, n, n, n)
        pose = functools.partial(smooth_problem, degree=degree, shape=shape)
        count(f"{dim}D, k = {degree}" + ", vector" * len(shape), pose, mesh, levels - args.fewer, 3)


if __name__ == "__main__":
    main()
