"""The order of fixed steps, and how the error follows the tolerance.

    python benchmarks/time_steps.py

The exact solution of d(u + u^3/10)/dt = div S(grad u) + f, with p = 3, is quadratic in space. So
elements of degree 2 hold it, and all of the error is that of the steps.
"""

import argparse
import math

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import count, say

LAW = qodg.PowerLaw(3, 0.1)


def enthalpy(u: Expr) -> Expr:
    """Return what is conserved."""
    return u + u**3 / 10


def measured(cells: int, **steps: float) -> tuple[qodg.Clock, int, float]:
    """Run to t = 1. Return the clock, its Newton steps, and the relative error in L^2."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(square, ("DG", 2))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    clock = qodg.Clock(u)
    t = ufl.variable(clock.time)
    exact = (1 + x[0] ** 2 + x[0] * x[1]) * (2 + ufl.sin(3 * t))
    source = (ufl.diff(enthalpy(exact), t) - clock.rate(enthalpy(u))) * v
    L = (source + ufl.inner(LAW(ufl.grad(exact)), ufl.grad(v))) * ufl.dx(degree=8)
    u.interpolate(fem.Expression(exact, V.element.interpolation_points))
    problem = qodg.PrimalProblem(V, LAW, L, u=u, dirichlet=[], quadrature_degree=8)
    newton_steps = sum(problem.newton_steps for _ in clock.run(problem, until=1, **steps))
    forms = [fem.form(f**2 * ufl.dx) for f in (u - exact, exact)]
    error, size = (square.comm.allreduce(fem.assemble_scalar(form)) for form in forms)
    return clock, newton_steps, math.sqrt(error / size)


def main() -> None:
    """Print a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--levels", type=count, default=2, help="2^(N+1) cells along a side (2)")
    cells = 2 ** (parser.parse_args().levels + 1)
    runs = [("step", 1 / n) for n in (20, 40, 80, 160)]
    runs += [("tolerance", 10.0**-n) for n in (3, 4, 5, 6)]
    say("| Run | Steps | Solves | Newton steps in a step | Error |\n|---|--:|--:|--:|--:|")
    for name, value in runs:
        clock, newton_steps, error = measured(cells, **{name: value})
        work = f"{clock.steps} | {clock.solves} | {newton_steps / clock.steps:.1f}"
        say(f"| `{name}={value:g}` | {work} | {error:.2e} |")


if __name__ == "__main__":
    main()
