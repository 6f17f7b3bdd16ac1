"""What small and hard problems cost.

    python benchmarks/overheads.py [--against REVISION] [--ngsolve PYTHON]

--against sets the fixed costs against those of a revision of this repository. --ngsolve sets the
L-shape against NGSolve, which PYTHON must be able to import, at the best of several degrees and
shares for each.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DEGREES, SHARES = (3, 4, 5), (0.5, 0.8, 0.9)
COMPILED = {"DOLFINX_QODG_ALWAYS_COMPILE": "1"}  # Or a timed run might begin to compile.


def timed(action: Callable[[], object], repeats: int = 1) -> float:
    """Return the median time of an action."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def costs() -> dict[str, float]:
    """Measure a first solve, the cost of a tiny mesh, and cold starts."""
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    import dolfinx_qodg as qodg
    from dolfinx_qodg.studies import Benchmark

    def cold(p: float, n: int) -> int:
        V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("DG", 1))
        problem = qodg.PrimalProblem(V, qodg.PowerLaw(p), ufl.TestFunction(V) * ufl.dx)
        problem.solve()
        return problem.linear_iterations

    result = {
        "first solve, less the second": timed(lambda: cold(3, 32)) - timed(lambda: cold(3, 32))
    }
    os.environ.update(COMPILED)
    pose = Benchmark("ldg", 3, 0.5).pose
    coarse = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [4, 4])
    start = pose(coarse).solve()
    result["refine and pose 128 cells"] = timed(lambda: pose(qodg.refine(coarse)), 41)
    result["and solve"] = timed(lambda: pose(qodg.refine(coarse)).solve(start=start), 41)
    return result | {f"Krylov, p = 1.2 / p = 3, {n}²": cold(1.2, n) / cold(3, n) for n in (64, 128)}


def l_shape() -> dict[str, float]:
    """Time the adaptive loop to the first estimate at which the energy is right."""
    sys.path.append(str(ROOT / "demos"))
    from mpi4py import MPI

    import l_shape as demo

    import dolfinx_qodg as qodg

    def solve(
        k: int, share: float, tolerance: float, watch: Callable[..., object] | None = None
    ) -> object:
        first = qodg.refine(demo.l_shape(MPI.COMM_WORLD), 2)
        return qodg.solve_adaptive(
            lambda m: demo.pose(m, k), first, tolerance, None, watch, share=share, progress=False
        )

    def seconds(k: int, share: float) -> float:
        rows = []
        solve(k, share, 1e-3, lambda P, eta: rows.append((eta.total, demo.energy(P) + 7.960275)))
        tolerance = 1.05 * next(eta for eta, miss in rows if abs(miss) < 1e-6)
        assert abs(demo.energy(solve(k, share, tolerance)) + 7.960275) < 1e-6
        return timed(lambda: solve(k, share, tolerance), 3)

    return {f"k = {k}, share {share}": seconds(k, share) for k in DEGREES for share in SHARES}


def job(*command: object, **environment: str) -> dict[str, float]:
    """Run a command that ends with a line of JSON."""
    output = subprocess.check_output(list(map(str, command)), env=os.environ | environment)
    return json.loads(output.splitlines()[-1])


def costs_of(tree: Path | str) -> dict[str, float]:
    """Measure the fixed costs of the package in a folder, with empty caches."""
    with tempfile.TemporaryDirectory() as cache:
        return job(
            *(sys.executable, __file__, "--job", "costs"),
            PYTHONPATH=str(tree),
            **dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], cache),
        )


def costs_at(revision: str) -> dict[str, float]:
    """Measure the fixed costs of a revision."""
    archive = subprocess.check_output(["git", "archive", revision, "dolfinx_qodg"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return costs_of(folder)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="REVISION")
    parser.add_argument("--ngsolve", metavar="PYTHON")
    parser.add_argument("--job", choices=["costs", "l_shape"], help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        from mpi4py import MPI

        result = {"costs": costs, "l_shape": l_shape}[args.job]()
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
        return
    if args.against:
        theirs, ours = costs_at(args.against), costs_of(ROOT)
        print(f"| Cost | This tree | {args.against} | Ratio |\n|---|--:|--:|--:|")
        for name, value in ours.items():
            print(f"| {name} | {value:.3g} | {theirs[name]:.3g} | {value / theirs[name]:.2f} |")
    else:
        print("| Cost | Measured |\n|---|--:|")
        for name, value in costs_of(ROOT).items():
            print(f"| {name} | {value:.3g} |")
    if args.ngsolve:
        script = ROOT / "benchmarks/ngsolve_l_shape.py"
        rivals = {
            f"k = {k}, share {share}": statistics.median(
                job(args.ngsolve, script, k, share)["seconds"] for _ in range(3)
            )
            for k in DEGREES
            for share in SHARES
        }
        times = job("mpirun", "-n", 2, sys.executable, __file__, "--job", "l_shape", **COMPILED)
        for name, table in ("this package", times), ("NGSolve", rivals):
            print(f"L-shape, {name}: {min(table.values()):.2f} s at {min(table, key=table.get)}")
        print(f"Ratio: {min(times.values()) / min(rivals.values()):.2f}")


if __name__ == "__main__":
    main()
