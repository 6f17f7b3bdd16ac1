"""Weak scaling, by counts that do not depend on the number of cores.

    python benchmarks/scaling.py 2 8 16 32

Each rank gets about 9000 cells, by three refinements of a square. The counts are those of the solve
on the finest mesh, on the busiest rank. They cover PETSc's messages and reductions, the exchanges
of DOLFINx's vectors, and the package's collectives. One that gathers data counts as the
messages of a tree. Neighbours are the ranks with which a rank shares a vertex.
"""

import argparse
import json
import resource
import subprocess
import sys
from collections import Counter


def measure() -> None:
    """Solve on all ranks, and print the counts as JSON."""
    from mpi4py import MPI
    from petsc4py import PETSc

    import ufl
    from dolfinx import fem, la, mesh

    import dolfinx_qodg as qodg
    from dolfinx_qodg.backend.compilation.twin import compiling

    comm, counts = MPI.COMM_WORLD, Counter[str]()

    def count_call(code: object, offset: int, function: object, owner: object) -> None:
        name, owner = (
            getattr(function, "__name__", ""),
            getattr(function, "__self__", owner),
        )
        if isinstance(owner, MPI.Comm) and name.lower() in (
            "allreduce",
            "allgather",
            "bcast",
            "ibarrier",
        ):
            counts["reductions"] += 1
        elif isinstance(owner, MPI.Comm) and name == "Allgatherv":
            counts["messages"] += (comm.size - 1).bit_length()
        elif isinstance(owner, la.Vector) and name.startswith("scatter"):
            counts["messages"] += len(set(owner.index_map.owners.tolist()))

    def pose(domain: mesh.Mesh) -> qodg.PrimalProblem:
        V = fem.functionspace(domain, ("DG", 1))
        return qodg.PrimalProblem(V, qodg.PowerLaw(3, 0.01), ufl.TestFunction(V) * ufl.dx)

    n = round((72 * comm.size) ** 0.5)
    with compiling():  # Each call of a twin would count as a reduction.
        start = qodg.solve_nested(pose, mesh.create_unit_square(comm, n, n), 2).u
    problem = pose(qodg.refine(start.function_space.mesh))
    PETSc.Log.begin()
    tool, calls = sys.monitoring.PROFILER_ID, sys.monitoring.events.CALL
    sys.monitoring.use_tool_id(tool, "scaling")
    sys.monitoring.register_callback(tool, calls, count_call)
    sys.monitoring.set_events(tool, calls)
    with (event := PETSc.Log.Event("solve")):
        problem.solve(start=start)
    sys.monitoring.set_events(tool, 0)
    counts["messages"] += event.getPerfInfo()["numMessages"]
    counts["reductions"] += event.getPerfInfo()["numReductions"]
    counts["cells"] = problem.u.function_space.mesh.topology.index_map(2).size_local
    vertices = problem.u.function_space.mesh.topology.index_map(0)
    counts["neighbours"] = len(set(vertices.index_to_dest_ranks(0).array.tolist()))
    counts["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    rows = comm.gather(counts)
    if rows:
        most = {name: max(row[name] for row in rows) for name in counts}
        most["imbalance"] = most["cells"] * comm.size / sum(row["cells"] for row in rows)
        print(
            json.dumps(most | {"newton": problem.newton_steps, "krylov": problem.linear_iterations})
        )


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ranks", type=int, nargs="*")
    if not (ranks := parser.parse_args().ranks):
        return measure()
    titles = "Ranks", "Newton", "Krylov", "Neighbours", "Messages an iteration", "A neighbour"
    print("|", " | ".join([*titles, "Reductions", "Imbalance", "MB a rank"]), "|")
    print("|--:" * 9 + "|")
    for size in ranks:
        row = json.loads(
            subprocess.check_output(
                ["mpirun", "-n", str(size), sys.executable, __file__]
            ).splitlines()[-1]
        )
        messages = row["messages"] / row["krylov"]
        print(
            f"| {size} | {row['newton']} | {row['krylov']} | {row['neighbours']} | {messages:.0f} "
            f"| {messages / max(row['neighbours'], 1):.0f} "
            f"| {row['reductions']:.0f} | {row['imbalance']:.2f} | {row['megabytes']} |",
            flush=True,
        )
    return None


if __name__ == "__main__":
    main()
