"""Steps of u_t = div((0.1 + |grad u|) grad u), written by hand, beside plain DOLFINx.

    python benchmarks/heat_steps.py later
    python benchmarks/heat_steps.py first

Both take implicit Euler steps of 1e-3 from a product of sines, on one rank. The conforming elements
have the same degree and mesh, and the faster of MUMPS and multigrid. `later` times the steps after
the third, with the contenders in turn. `first` times one step with empty caches, without imports.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from baselines import ALGEBRAIC
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from domains import rim

import dolfinx_qodg as qodg

STEP, SKIPPED = 1e-3, 3
CASES = [(1, 32), (1, 64), (1, 192), (2, 48)]  # The degree, and the cells along a side.
SOLVERS = {
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "multigrid": {"ksp_type": "cg", **ALGEBRAIC},
}


class Run(NamedTuple):
    """A problem for u, whose load holds the `last` step's."""

    problem: qodg.PrimalProblem | NonlinearProblem
    u: fem.Function
    last: fem.Function

    def step(self) -> float:
        """Take one, and return its seconds."""
        started = time.perf_counter()
        self.last.x.array[:] = self.u.x.array
        self.problem.solve()
        return time.perf_counter() - started


def posed(name: str, k: int, cells: int) -> Run:
    """Pose the step for `qodg` or for one of the `SOLVERS`."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(square, ("DG" if name == "qodg" else "P", k))
    u, last, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    L = (last - u) / fem.Constant(square, STEP) * v * ufl.dx
    if name == "qodg":
        return Run(qodg.PrimalProblem(V, qodg.PowerLaw(3, 0.1), L, u=u), u, last)
    flux = (0.1 + ufl.sqrt(ufl.grad(u) ** 2 + 1e-30)) * ufl.grad(u)
    problem = NonlinearProblem(
        ufl.inner(flux, ufl.grad(v)) * ufl.dx(degree=0 if k == 1 else 2 * k + 2) - L,
        u,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, rim(square)), V)],
        petsc_options_prefix=f"{name}_",
        petsc_options=SOLVERS[name] | {"snes_error_if_not_converged": True},
    )
    return Run(problem, u, last)


def print_later(steps: int) -> None:
    """Print the median times, and how far apart the two solutions end in the middle."""
    print("| k | Mesh | Newton | Krylov | ms | Conforming, ms | Ratio | Difference |")
    print("|--:|--:|--:|--:|--:|--:|--:|--:|")
    for k, cells in CASES:
        runs = [posed(name, k, cells) for name in ("qodg", *SOLVERS)]
        times = [[run.step() for run in runs] for _ in range(SKIPPED + steps)][SKIPPED:]
        ours, *theirs = (1e3 * statistics.median(column) for column in zip(*times, strict=True))
        here, there = (qodg.evaluate(run.u, [[0.4, 0.45]]).item() for run in runs[:2])
        work = f"{runs[0].problem.newton_steps} | {runs[0].problem.linear_iterations}"
        print(
            f"| {k} | {cells}² | {work} | {ours:.1f} | {min(theirs):.1f} | "
            f"{ours / min(theirs):.2f} | {abs(here / there - 1):.0e} |",
            flush=True,
        )


def first_step(name: str) -> float:
    """Return the seconds of one in a new process."""
    with tempfile.TemporaryDirectory() as cache:
        empty = os.environ | dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], cache)
        command = [sys.executable, __file__, "first", "--job", name]
        return float(subprocess.check_output(command, env=empty))


def main() -> None:
    """Print a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("which", choices=["later", "first"])
    parser.add_argument("--steps", type=int, default=10, help="how many later ones to time (10)")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        started = time.perf_counter()
        posed(args.job, 2, 16).step()
        print(time.perf_counter() - started)
    elif args.which == "first":
        ours, theirs = first_step("qodg"), first_step("mumps")
        print(f"{ours:.1f} s against {theirs:.1f} s, a ratio of {ours / theirs:.1f}")
    else:
        print_later(args.steps)


if __name__ == "__main__":
    main()
