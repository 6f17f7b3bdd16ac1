"""Why the load is tested with E v: four methods on one rough load.

    python demos/why_smoothing.py --plot why.png

The load is <f, v> = (S(grad u), grad v) for the benchmark's singular u, with p = 2 so that the
left sides are textbook ones. Four right sides meet the same exact solution:

    smoothed DG     SIPG with <f, E v>, which is this package
    DG, broken      SIPG with (grad u, grad_h v), the form as it stands, on broken test functions
    DG, pointwise   SIPG with (f, v), where f = -laplace u is evaluated at quadrature points
    Lagrange P1     continuous elements with <f, v>, the best approximation in this norm

The error is |grad_h u_h - grad u| in L2.
"""

import argparse
import functools
import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import Mesh, exterior_facet_indices

import dolfinx_qodg as qodg
from dolfinx_qodg import studies
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory

ORIGIN = [[0.0, 0.0]]


def errors_on(mesh: Mesh, rho: float) -> dict[str, float]:
    """Solve with each method on one mesh."""
    exact = ufl.grad(studies.singular_solution(mesh, 2.0, rho))
    # All methods but the pointwise one get a rule that resolves the singularity.
    graded, compiling = (
        functools.partial(studies.graded_integral, mesh=mesh),
        studies.compiler_options(),
    )

    def norm(error: ufl.core.expr.Expr) -> float:
        square = fem.form(graded(error**2, degree=6), **compiling)
        return math.sqrt(mesh.comm.allreduce(fem.assemble_scalar(square)))

    def solve(a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]) -> fem.Function:
        direct = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
        options = {"petsc_options_prefix": "why_", "petsc_options": direct, **compiling}
        return LinearProblem(a, L, bcs=bcs, **options).solve()

    V = fem.functionspace(mesh, ("DG", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = ufl.inner(exact, ufl.grad(v)) * ufl.dx
    smoothed = qodg.PrimalProblem(V, qodg.PowerLaw(2.0), L, scheme="sip", singular_points=ORIGIN)
    solutions = {"smoothed DG": smoothed.solve()}

    n, h = ufl.FacetNormal(mesh), ufl.FacetArea(mesh)
    sipg = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    sipg += 10 / h("+") * ufl.jump(u) * ufl.jump(v) * ufl.dS + 10 / h * u * v * ufl.ds
    for a, b in (u, v), (v, u):
        sipg -= ufl.inner(ufl.avg(ufl.grad(a)), ufl.jump(b, n)) * ufl.dS
        sipg -= ufl.inner(ufl.grad(a), b * n) * ufl.ds
    solutions["DG, broken"] = solve(sipg, graded(ufl.inner(exact, ufl.grad(v)), degree=4), [])
    solutions["DG, pointwise"] = solve(sipg, -ufl.div(exact) * v * ufl.dx(degree=4), [])

    C = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(C), ufl.TestFunction(C)
    boundary = fem.locate_dofs_topological(C, 1, exterior_facet_indices(mesh.topology))
    solutions["Lagrange P1"] = solve(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        graded(ufl.inner(exact, ufl.grad(v)), degree=4),
        [fem.dirichletbc(np.float64(0), boundary, C)],
    )
    return {name: norm(ufl.grad(u_h) - exact) for name, u_h in solutions.items()}


def main(args: argparse.Namespace) -> None:
    """Compare the methods on each level."""
    mesh = studies.square_mesh(MPI.COMM_WORLD)
    check_memory(mesh, args.levels, factor=5)  # That leaves room for LU.
    sizes, curves = [], {}
    for level in range(args.levels + 1):
        mesh = qodg.refine(mesh) if level else mesh
        diameters = mesh.h(2, np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32))
        sizes.append(mesh.comm.allreduce(diameters.max(initial=0.0), op=MPI.MAX))
        errors = errors_on(mesh, args.rho)
        if level == 0:
            command_line.say("level" + "".join(f"{name:>15}" for name in errors))
        command_line.say(f"{level:5}" + "".join(f"{error:15.4f}" for error in errors.values()))
        for name, error in errors.items():
            curves.setdefault(name, []).append(error)
    if args.plot:
        studies.plot_convergence(args.plot, sizes, curves, args.rho, "One rough load, p = 2")


if __name__ == "__main__":
    parser = command_line.parser(__doc__, levels=3)
    parser.add_argument("--rho", type=float, default=0.2, help="the best possible rate (0.2)")
    parser.add_argument("--plot", type=command_line.picture_file, metavar="FILE")
    command_line.run(main, parser)
