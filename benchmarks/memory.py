"""The peak memory of nested solves, beside the estimate by which the demos refuse a level.

    python benchmarks/memory.py [--ranks 2]

Each case has a job of its own, and about a million unknowns. The memory is the sum of the ranks'
peaks, less those after a small solve of the same kind.
"""

import argparse
import json
import resource
import subprocess
import sys
from typing import NamedTuple


class Case(NamedTuple):
    """A problem on a square or cube with `cells` along a side, refined `levels` times."""

    dim: int
    degree: int
    components: int
    scheme: str
    cells: int
    levels: int


CASES = [
    Case(2, 1, 1, "ldg", 13, 5),
    Case(2, 1, 1, "mixed", 13, 5),
    Case(2, 1, 1, "cr", 13, 5),
    Case(2, 1, 2, "ldg", 9, 5),
    Case(2, 2, 1, "ldg", 9, 5),
    Case(2, 2, 1, "mixed", 9, 5),
    Case(2, 3, 1, "ldg", 7, 5),
    Case(3, 1, 1, "ldg", 4, 3),
    Case(3, 1, 3, "ldg", 3, 3),
    Case(3, 2, 1, "ldg", 3, 3),
    Case(3, 3, 1, "ldg", 2, 3),
]


def measure(case: Case) -> None:
    """Print the unknowns, the bytes used and the estimate, as JSON."""
    from mpi4py import MPI

    import numpy as np
    import ufl
    from dolfinx import fem, mesh

    import dolfinx_qodg as qodg
    from dolfinx_qodg.backend.compilation.twin import compiling
    from dolfinx_qodg.problems.problem import Problem
    from dolfinx_qodg.studies.memory import bytes_needed

    def pose(domain: mesh.Mesh) -> Problem:
        shape = (case.components,) if case.components > 1 else ()
        V = fem.functionspace(domain, ("DG", case.degree, shape))
        L = ufl.inner(fem.Constant(domain, np.ones(shape)), ufl.TestFunction(V)) * ufl.dx
        if case.scheme == "mixed":
            return qodg.MixedProblem(V, qodg.InversePowerLaw(3, 0.1), L)
        return qodg.PrimalProblem(V, qodg.PowerLaw(3, 0.1), L, scheme=case.scheme)

    def peak() -> int:
        return comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    comm = MPI.COMM_WORLD
    create = mesh.create_unit_square if case.dim == 2 else mesh.create_unit_cube
    coarse = create(comm, *[case.cells] * case.dim)
    with compiling():
        qodg.solve_nested(pose, coarse, 1)
    before = peak()
    V = qodg.solve_nested(pose, coarse, case.levels).u.function_space
    used = peak() - before
    cells = V.mesh.topology.index_map(case.dim).size_global
    estimate = bytes_needed(cells, case.dim, case.degree, case.components)
    if comm.rank == 0:
        print(json.dumps([cells * V.element.space_dimension, used, estimate]))


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--job", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job is not None:
        measure(CASES[args.job])
        return
    print("| d | k | Components | Scheme | Unknowns | Bytes each | Estimate / use |")
    print("|--:|--:|--:|---|--:|--:|--:|")
    for i, case in enumerate(CASES):
        command = ["mpirun", "-n", str(args.ranks), sys.executable, __file__, "--job", str(i)]
        unknowns, used, estimate = json.loads(subprocess.check_output(command).splitlines()[-1])
        figures = f"{unknowns:,}", f"{used / unknowns:.0f}", f"{estimate / used:.2f}"
        print("|", " | ".join(map(str, [*case[:4], *figures])), "|", flush=True)


if __name__ == "__main__":
    main()
