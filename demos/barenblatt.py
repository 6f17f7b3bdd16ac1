"""Barenblatt's solution of du/dt = div(|grad u| grad u), whose front moves at a finite speed.

    mpirun -n 2 python demos/barenblatt.py

With p = 3 and delta = 0 nothing diffuses where the gradient vanishes, so u stays 0 ahead of a
sharp front. The steps grow with the time. The walls are insulated, and the mass is conserved.
Open results/barenblatt.pvd in ParaView to play the series.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory

START, END = 0.1, 1.0


def main(args: argparse.Namespace) -> None:
    """Step from START to END, beside the exact solution."""
    coarse = create_rectangle(MPI.COMM_WORLD, [[-2, -2], [2, 2]], [16, 16])
    check_memory(coarse, args.levels, degree=2, factor=2)
    mesh = qodg.refine(coarse, args.levels)
    V = fem.functionspace(mesh, ("DG", 2))
    u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
    clock = qodg.Clock(u, start=START)
    x, t = ufl.SpatialCoordinate(mesh), clock.time
    radius = ufl.sqrt(ufl.inner(x, x)) * t**-0.2
    exact = t**-0.4 * ufl.max_value(0.3 - radius**1.5 / (3 * 5**0.5), 0) ** 2

    u.interpolate(fem.Expression(exact, V.element.interpolation_points))
    L = -clock.rate(u) * v * ufl.dx
    problem = qodg.PrimalProblem(V, qodg.PowerLaw(3), L, u=u, dirichlet=[])
    if args.tolerance is None:  # One step from each stop to the next.
        stops = np.geomspace(START, END, args.steps + 1)
        times = clock.run(problem, until=END, step=END, stops=stops)
    else:
        times = clock.run(problem, until=END, tolerance=args.tolerance)

    forms = [fem.form(f * ufl.dx(degree=6)) for f in (u, (u - exact) ** 2, exact**2)]
    series = qodg.TimeSeries(args.output / "barenblatt.pvd")
    command_line.say("    time         mass   relative error   Newton steps")
    for time in times:
        series.write(problem, time)
        mass, error, size = (mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms)
        row = f"{time:8.4f} {mass:12.9f} {(error / size) ** 0.5:16.2e} {problem.newton_steps:14}"
        command_line.say(row)
    qodg.plot(args.output / "barenblatt.png", u, f"t = {END:g}")
    command_line.say(f"Wrote {args.output / 'barenblatt'}.pvd and .png.")


if __name__ == "__main__":
    parser = command_line.parser(__doc__, levels=1)
    steps = parser.add_mutually_exclusive_group()
    steps.add_argument("--steps", type=command_line.positive, default=12, help="time steps (12)")
    steps.add_argument("--tolerance", type=float, help="or choose them for this error in each")
    parser.add_argument("--output", type=command_line.output_folder, default="results")
    command_line.run(main, parser)
