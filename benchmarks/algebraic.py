"""GAMG against hypre's BoomerAMG, wherever the solver takes an algebraic multigrid method.

    python benchmarks/algebraic.py
    mpirun -n 2 python benchmarks/algebraic.py --rounds 5

No mesh has ancestors. The two take turns, and a time is the least of the rounds for a cold solve.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import convection
import ufl
from dolfinx import fem, mesh

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import count, say

COMM = MPI.COMM_WORLD
ELASTIC = qodg.Law(lambda A: 2 * ufl.sym(A) + 3 * ufl.tr(A) * ufl.Identity(A.ufl_shape[0]), p=2)


def box(dim: int, n: int) -> mesh.Mesh:
    """Return the unit square or cube, with n cells along a side."""
    return (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)


def loaded(dim: int, n: int, k: int, law: qodg.Law, width: int = 0) -> Callable[..., Any]:
    """Return what poses a unit load, on each component."""

    def pose(kind: str) -> qodg.PrimalProblem:
        V = fem.functionspace(box(dim, n), ("DG", k, (width,) if width else ()))
        v = ufl.TestFunction(V)
        L = (sum(v) if width else v) * ufl.dx
        return qodg.PrimalProblem(V, law, L, petsc_options={"mg_coarse_pc_type": kind})

    return pose


def windy(n: int, peclet: float) -> Callable[..., Any]:
    """Return what poses convection that the mesh resolves."""
    return lambda kind: convection.pose(
        box(2, n), 1, peclet, "round", petsc_options={"mg_coarse_pc_type": kind}
    )


def cantilever(kind: str) -> qodg.PrimalProblem:
    """Pose a slender beam under its weight, whose cells mostly turn."""
    beam = mesh.create_box(COMM, [[0, 0, 0], [20, 1, 1]], [140, 7, 7])
    V = fem.functionspace(beam, ("DG", 1, (3,)))
    clamp = qodg.Dirichlet(0, mesh.locate_entities_boundary(beam, 2, lambda x: x[0] < 1e-9))
    L = ufl.TestFunction(V)[2] * ufl.dx
    options = {"mg_coarse_pc_type": kind}
    return qodg.PrimalProblem(V, ELASTIC, L, dirichlet=clamp, petsc_options=options)


def flowing(place: str) -> Callable[..., Any]:
    """Return what poses a flow with a strong drag, as in a short time step."""

    def pose(kind: str) -> qodg.StokesProblem:
        V = fem.functionspace(box(2, 96), ("DG", 1, (2,)))
        u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        L = 1e3 * (x[1] ** 2 * v[0] - ufl.inner(u, v)) * ufl.dx
        law = qodg.Law(lambda A: 2 * A, p=2)
        return qodg.StokesProblem(V, law, L, u=u, petsc_options={f"{place}_pc_type": kind})

    return pose


JOBS = {
    "2D, p = 2": loaded(2, 384, 1, qodg.PowerLaw(2)),
    "2D, p = 3": loaded(2, 256, 1, qodg.PowerLaw(3, 0.01)),
    "2D, p = 1.5, k = 2": loaded(2, 128, 2, qodg.PowerLaw(1.5, 0.01)),
    "3D, p = 2": loaded(3, 32, 1, qodg.PowerLaw(2)),
    "3D, p = 3": loaded(3, 26, 1, qodg.PowerLaw(3, 0.01)),
    "2D, two components": loaded(2, 192, 1, qodg.PowerLaw(3, 0.01), 2),
    "2D, elasticity": loaded(2, 192, 1, ELASTIC, 2),
    "3D, elasticity": loaded(3, 18, 1, ELASTIC, 3),
    "3D, a cantilever": cantilever,
    "2D, Péclet 50": windy(320, 50),
    "2D, Péclet 800": windy(256, 800),
    "Flow, the velocity": flowing("mg_coarse"),
    "Flow, Darcy's equation": flowing("darcy"),
}


def timed(problem: qodg.PrimalProblem) -> tuple[float, int]:
    """Return the seconds and the Krylov iterations of a solve."""
    COMM.barrier()
    started = time.perf_counter()
    problem.solve()
    return time.perf_counter() - started, problem.linear_iterations


def main() -> None:
    """Print a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--rounds", type=count, default=3, help="solves with each method (3)")
    parser.add_argument("--only", default="", help="a part of the names of the jobs to run")
    arguments = parser.parse_args()
    say("| Job | GAMG, s | Krylov | hypre, s | Krylov | hypre / GAMG |\n|---|--:|--:|--:|--:|--:|")
    for name, pose in JOBS.items():
        if arguments.only in name:
            rounds = [[timed(pose(k)) for k in ("gamg", "hypre")] for _ in range(arguments.rounds)]
            gamg, hypre = map(min, zip(*rounds, strict=True))
            entries = " | ".join(f"{seconds:.2f} | {krylov}" for seconds, krylov in (gamg, hypre))
            say(f"| {name} | {entries} | {hypre[0] / gamg[0]:.2f} |")


if __name__ == "__main__":
    main()
