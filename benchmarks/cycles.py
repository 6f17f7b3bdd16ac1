"""Create, solve and drop a problem many times, and fail if memory grows.

    mpirun -n 2 python benchmarks/cycles.py 3000

Each cycle has a new mesh. MPICH has about 2000 communicators, so a leak of those ends the run.
The meshes are partitioned as the package's own are. The first line shows what DOLFINx alone loses
with its default partitioner, if that is ParMETIS.
"""

import gc
import sys

from mpi4py import MPI

import psutil
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.creation import partitioner
from dolfinx_qodg.studies.command_line import say

COMM = MPI.COMM_WORLD


def cycle(number: int) -> None:
    """Solve one problem: every twentieth is nonlinear, and large enough for multigrid."""
    n, p = (24, 3.0) if number % 20 == 0 else (3, 2.0)
    square = create_unit_square(COMM, n, n, partitioner=partitioner())
    V = fem.functionspace(square, ("DG", 1))
    qodg.PrimalProblem(V, qodg.PowerLaw(p), ufl.TestFunction(V) * ufl.dx).solve()


def free_communicators() -> int:
    """Count the communicators that can still be made, up to a limit."""
    made = []
    try:
        while len(made) < 4096:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return COMM.allreduce(len(made), op=MPI.MIN)


def usage() -> tuple[int, int]:
    """Return the megabytes in use on all ranks, and the free communicators."""
    gc.collect()
    return COMM.allreduce(psutil.Process().memory_info().rss) // 10**6, free_communicators()


def main(cycles: int) -> None:
    """Compare the usage after 20 cycles with that at the end."""
    free = usage()[1]
    create_unit_square(COMM, 3, 3)
    say(f"Communicators that plain create_unit_square loses: {free - usage()[1]}.")
    for number in range(20):
        cycle(number)
    before = usage()
    for number in range(cycles):
        cycle(number)
    after = usage()
    say(f"Megabytes and free communicators: {before}, and after {cycles} cycles {after}.")
    if after[0] > 1.1 * before[0] or after[1] < before[1]:
        sys.exit("Memory or communicators leak.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3000)
