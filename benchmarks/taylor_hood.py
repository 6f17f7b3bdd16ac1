"""Set `StokesProblem` beside Taylor-Hood elements with MUMPS in plain DOLFINx, on a cavity.

    python benchmarks/taylor_hood.py 2 hood:2:15:4 qodg:2:14:4 tuned:2:14:4
    python benchmarks/taylor_hood.py 3 hood:2:3:2 qodg:2:3:2 --ranks 1

A contender is its name, the velocity's degree, the cells along a side of the coarse mesh, and the
refinements. Start it without mpirun, on an idle machine: each contender gets its own MPI job, and
is set against the first. All solve level by level, and are timed from the coarse mesh on, after a
small run that compiles. The memory is the sum of the ranks' peaks. `hood` and `tuned` stop Newton's
method once it no longer changes their error, and `qodg` has its defaults.

The fluid has p = 1.5 and delta = 1e-3. The lid drives it, and a load makes the cavity flow of Shih,
Tan and Hwang (1989) the exact solution. The error is that of F(sym grad u) in L^2.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from baselines import OPTIONS, Result, inherit
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from domains import rim
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg.backend.compilation.twin import compiling
from dolfinx_qodg.laws.constitutive import natural, power_law

COMM = MPI.COMM_WORLD
P, DELTA = 1.5, 1e-3
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",  # MUMPS pivots, and so takes a symmetric indefinite matrix.
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 40,
    "snes_stol": 0,
    "snes_error_if_not_converged": True,
}
# By dimension, against the coarser solution's residual. More steps leave the error as it is.
TOLERANCES = {2: 0.3, 3: 1e-2}


class Contender(NamedTuple):
    """As on the command line."""

    name: str
    degree: int
    cells: int
    levels: int

    @classmethod
    def parsed(cls, text: str) -> "Contender":
        """Read one."""
        name, *numbers = text.split(":")
        if name not in ("hood", "qodg", "tuned"):
            raise ValueError(name)
        return cls(name, *map(int, numbers))


def velocity(domain: mesh.Mesh) -> Expr:
    """Return the exact one. In 3D it fades towards the front and the back."""
    x, y, *rest = ufl.SpatialCoordinate(domain)
    stream = 8 * (x * (1 - x)) ** 2 * (y**4 - y**2)
    for z in rest:
        stream *= 4 * z * (1 - z)
    return ufl.as_vector([stream.dx(1), -stream.dx(0), *(0 for _ in rest)])


def stress(domain: mesh.Mesh) -> Expr:
    """Return the exact S - pi I."""
    x = ufl.SpatialCoordinate(domain)
    pressure = ufl.cos(ufl.pi * x[0]) * x[1] ** 2
    return power_law(ufl.sym(ufl.grad(velocity(domain))), P, DELTA) - pressure * ufl.Identity(
        len(x)
    )


def ours(coarse: mesh.Mesh, k: int, levels: int, **options: float) -> qodg.StokesProblem:
    """Solve with the defaults, but for some PETSc options."""

    def pose(domain: mesh.Mesh) -> qodg.StokesProblem:
        V = fem.functionspace(domain, ("DG", k, (domain.topology.dim,)))
        L = ufl.inner(stress(domain), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        lid = qodg.Dirichlet(velocity(domain), rim(domain))
        return qodg.StokesProblem(
            V, qodg.PowerLaw(P, DELTA), L, dirichlet=lid, petsc_options=options
        )

    return qodg.solve_nested(pose, coarse, levels)


def hood(domain: mesh.Mesh, k: int, levels: int) -> Result:
    """Solve with continuous elements, on the coarse mesh by way of p = 2."""
    dim = domain.topology.dim
    last: list[fem.Function] = []
    for level in range(levels + 1):
        domain = qodg.refine(domain) if level else domain
        V = fem.functionspace(domain, ("P", k, (dim,)))
        Q = fem.functionspace(domain, basix.ufl.element("P", domain.basix_cell(), k - 1))
        u, pressure, data = fem.Function(V), fem.Function(Q), fem.Function(V)
        for child, parent in zip((u, pressure), last, strict=False):
            inherit(child, parent)
        data.interpolate(fem.Expression(velocity(domain), V.element.interpolation_points))
        walls = fem.dirichletbc(data, fem.locate_dofs_topological(V, dim - 1, rim(domain)))
        walls.set(u.x.array)
        corner = fem.locate_dofs_geometrical(Q, lambda x: np.abs(x).sum(axis=0) < 1e-9)
        exponent, dx = fem.Constant(domain, P), ufl.dx(degree=2 * k + 2)
        zero = fem.Constant(domain, 0.0)  # The corner's condition needs a diagonal block.
        total = power_law(ufl.sym(ufl.grad(u)), exponent, DELTA) - pressure * ufl.Identity(dim)
        problem = NonlinearProblem(
            [
                ufl.inner(total - stress(domain), ufl.grad(ufl.TestFunction(V))) * dx,
                (zero * pressure - ufl.div(u)) * ufl.TestFunction(Q) * dx,
            ],
            [u, pressure],
            bcs=[walls, fem.dirichletbc(0.0, corner, Q)],
            petsc_options_prefix="hood_",
            petsc_options=MUMPS | {"snes_rtol": TOLERANCES[dim]},
            **OPTIONS,
        )
        result = Result(u)
        for exponent.value in [P] if last else np.linspace(2, P, 3):
            problem.solve()
            result.count(problem)
        last = [u, pressure]
        del problem
    return result


def measure(dim: int, contender: Contender) -> dict[str, float]:
    """Run one contender."""
    solve = {"hood": hood, "qodg": ours, "tuned": partial(ours, snes_rtol=1e-5)}[contender.name]
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    with compiling():
        solve(create(COMM, *[2 if dim == 3 else 8] * dim), contender.degree, 1)
    COMM.barrier()
    started = time.perf_counter()
    result = solve(create(COMM, *[contender.cells] * dim), contender.degree, contender.levels)
    seconds = COMM.allreduce(time.perf_counter() - started, op=MPI.MAX)
    peak = COMM.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    u = result.u
    computed = result.gradient if isinstance(result, qodg.StokesProblem) else ufl.grad(u)
    exact = ufl.grad(velocity(u.function_space.mesh))
    gap = natural(ufl.sym(computed), P, DELTA) - natural(ufl.sym(exact), P, DELTA)
    square = fem.form(gap**2 * ufl.dx(degree=2 * contender.degree + 2), **OPTIONS)
    return {
        "unknowns": u.x.index_map.size_global * dim,
        "seconds": seconds,
        "gigabytes": peak / 1e9,
        "newton": result.newton_steps,
        "krylov": result.linear_iterations,
        "error": COMM.allreduce(fem.assemble_scalar(square)) ** 0.5,
    }


def main() -> None:
    """Print a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("dim", type=int, choices=[2, 3])
    parser.add_argument("contenders", type=Contender.parsed, nargs="+")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--job", action="store_true", help="run the first here, and print JSON")
    args = parser.parse_args()
    if args.job:
        record = measure(args.dim, args.contenders[0])
        if COMM.rank == 0:
            print(json.dumps(record))
        return
    print("| Contender | Unknowns of u | Newton | Krylov | Error | Seconds | GB | Time | Memory |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    runs = []
    for contender in args.contenders:
        name = ":".join(map(str, contender))
        command = ["mpirun", "-n", args.ranks, sys.executable, __file__, args.dim, name, "--job"]
        runs.append(run := json.loads(subprocess.check_output(list(map(str, command)))))
        ratios = " | ".join(f"{run[key] / runs[0][key]:.2f}" for key in ("seconds", "gigabytes"))
        print(
            f"| `{name}` | {run['unknowns']} | {run['newton']} | {run['krylov']} | "
            f"{run['error']:.3e} | {run['seconds']:.1f} | {run['gigabytes']:.2f} | {ratios} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
