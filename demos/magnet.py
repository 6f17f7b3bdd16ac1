"""A coil and a permanent magnet in a saturating iron frame, in SI units.

    mpirun -n 2 python demos/magnet.py

The potential a, with B = (da/dy, -da/dx), solves -div(nu(|B|) grad a - m) = J. The reluctivity nu
is 1 / mu0 in air and in the magnet, and rises in iron from a 2000th of that as it saturates.
The magnet's remanence gives the law an offset m. Nothing is scaled, and no option is set. Each
result is checked against conforming quadratic elements, written in plain DOLFINx.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.mesh import create_rectangle, exterior_facet_indices

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory

NU0 = 1 / (4e-7 * np.pi)  # In m/H.
REMANENCE = 1.2  # In T.


def main(args: argparse.Namespace) -> None:
    """Raise the current, and write the last field."""
    coarse = create_rectangle(MPI.COMM_WORLD, [[-0.1, -0.1], [0.1, 0.1]], [20, 20])
    check_memory(coarse, args.levels + 1, degree=2, factor=1.5)  # The check factorises its matrix.
    mesh = qodg.refine(coarse, args.levels)
    cells = fem.functionspace(mesh, ("DG", 0))

    def box(x0: float, x1: float, y0: float, y1: float) -> fem.Function:
        inside = fem.Function(cells)
        inside.interpolate(lambda x: (x0 < x[0]) & (x[0] < x1) & (y0 < x[1]) & (x[1] < y1))
        return inside

    magnet = box(0.03, 0.05, -0.01, 0.01)
    iron = box(-0.05, 0.05, -0.05, 0.05) - box(-0.03, 0.03, -0.03, 0.03) - magnet
    coil = box(-0.03, -0.01, -0.02, 0.02) - box(-0.07, -0.05, -0.02, 0.02)
    current = fem.Constant(mesh, 0.0)

    def field_strength(A: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        saturation = 1 - 1 / (1 + (ufl.inner(A, A) / 2.2**2) ** 6)
        nu = NU0 * (1 - iron * (1 - 1 / 2000) * (1 - saturation))
        return nu * A - magnet * NU0 * ufl.as_vector([-REMANENCE, 0])

    V = fem.functionspace(mesh, ("DG", 2))
    L = current * coil * ufl.TestFunction(V) * ufl.dx
    problem = qodg.PrimalProblem(V, qodg.Law(field_strength, p=2), L)

    C = fem.functionspace(mesh, ("Lagrange", 2))
    a, v = fem.Function(C), ufl.TestFunction(C)
    F = (ufl.inner(field_strength(ufl.grad(a)), ufl.grad(v)) - current * coil * v) * ufl.dx(
        degree=6
    )
    walls = fem.locate_dofs_topological(C, 1, exterior_facet_indices(mesh.topology))
    options = {"snes_linesearch_type": "bisection", "snes_error_if_not_converged": True}
    conforming = NonlinearProblem(
        F,
        a,
        bcs=[fem.dirichletbc(0.0, walls, C)],
        petsc_options_prefix="conforming_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", **options},
    )

    def flux_density(potential: fem.Function) -> float:
        """Return the mean B upwards in the leg that carries the coil."""
        form = fem.form(-box(-0.05, -0.03, -0.02, 0.02) * potential.dx(0) * ufl.dx)
        return mesh.comm.allreduce(fem.assemble_scalar(form)) / (0.02 * 0.04)

    command_line.say("current (A/mm^2)    B (T)   conforming   Newton steps")
    for current.value in 0.0, 3e6, 1e7, 3e7:
        ours, theirs = flux_density(problem.solve()), flux_density(conforming.solve())
        density = 1e-6 * float(current.value)
        command_line.say(f"{density:16.0f} {ours:8.4f} {theirs:12.4f} {problem.newton_steps:14}")
        if abs(ours - theirs) > 0.01 * abs(theirs):
            raise ValueError("The two methods differ by over 1 %: take more --levels.")
    command_line.report(problem, args.output, "magnet")


if __name__ == "__main__":
    parser = command_line.parser(__doc__, levels=1)
    parser.add_argument("--output", type=command_line.output_folder, default="results")
    command_line.run(main, parser)
