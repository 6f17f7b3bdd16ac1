"""Time one contender on the published benchmark, and print the measurements as JSON.

Each runs first on a small level, so that no compilation is timed. The time runs from reading the
coarse mesh to the solution on the finest. The memory is the sum of the ranks' peaks.
"""

import argparse
import json
import resource
import time

from mpi4py import MPI

import baselines
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_unit_cube

import dolfinx_qodg as qodg
from dolfinx_qodg.accuracy.errors import natural_distance
from dolfinx_qodg.backend.compilation.twin import compiling
from dolfinx_qodg.problems.problem import Problem
from dolfinx_qodg.spaces.discretization import Choices, Discretization
from dolfinx_qodg.studies.benchmark import DELTA, ORIGIN, Benchmark, singular_solution, square_mesh

NAMES = ["iidg", "ldg", "mixed", "cr", "one-mesh", "recipe", "conforming", "3d", "3d-conforming"]
P, RHO, COMM = 3.0, 0.5, MPI.COMM_WORLD


def in_space(mesh: Mesh) -> Problem:
    """Pose `ldg` of degree 2 for a product of sines."""
    V, law = fem.functionspace(mesh, ("DG", 2)), qodg.PowerLaw(P, DELTA)
    return qodg.PrimalProblem(
        V, law, ufl.inner(law(baselines.sines(mesh)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    )


def solve(name: str, level: int) -> Problem | baselines.Result:
    """Go from the coarse mesh to the solution on a level."""
    if name in NAMES[:4]:
        case = Benchmark(name.replace("mixed", "ldg"), P, RHO, mixed=name == "mixed")
        return qodg.solve_nested(case.pose, square_mesh(), level)
    if name == "3d":
        return qodg.solve_nested(in_space, create_unit_cube(COMM, 3, 3, 3), level)
    meshes = [create_unit_cube(COMM, 3, 3, 3) if "3d" in name else square_mesh()]
    for _ in range(level):
        meshes.append(qodg.refine(meshes[-1]))
    if name == "conforming":
        return baselines.conforming(meshes, P, RHO)
    if name == "3d-conforming":
        return baselines.conforming_p2(meshes, P)
    if name == "recipe":
        return baselines.recipe(meshes[-1], P, RHO)
    # The finest cells as a plain Mesh, which knows of no ancestors.
    domain = meshes[-1].ufl_domain()
    mesh = Mesh(domain.ufl_cargo(), ufl.Mesh(domain.ufl_coordinate_element()))
    problem = Benchmark("iidg", P, RHO).pose(mesh)
    problem.solve()
    return problem


def main() -> None:
    """Measure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("level", type=int)
    args = parser.parse_args()
    with compiling():
        solve(args.name, min(args.level, 1 if "3d" in args.name else 2))
    COMM.barrier()
    started = time.perf_counter()
    result = solve(args.name, args.level)
    seconds = COMM.allreduce(time.perf_counter() - started, op=MPI.MAX)
    peak = COMM.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    mesh = result.u.function_space.mesh
    points, exact = None, baselines.sines(mesh)
    if "3d" not in args.name:
        points, exact = ORIGIN, ufl.grad(singular_solution(mesh, P, RHO))
    discrete = Discretization(fem.functionspace(mesh, ("DG", 1)), Choices(singular_points=points))
    record = {
        "seconds": seconds,
        "gigabytes": peak / 1e9,
        "newton_steps": result.newton_steps,
        "linear_iterations": result.linear_iterations,
        "error": natural_distance(discrete, ufl.grad(result.u), exact, P, DELTA),
    }
    if COMM.rank == 0:
        print(json.dumps(record))


if __name__ == "__main__":
    main()
