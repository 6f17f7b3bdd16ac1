"""Shear-thinning flow along a straight duct of 40 mm by 20 mm, in SI units.

    mpirun -n 2 python demos/duct.py

The velocity w along the duct solves -div(mu(|grad w|) grad w) = G on the cross-section, where G
is the pressure drop per metre and mu(s) = mu0 (1 + (lambda s)^2)^((p-2)/2) is Carreau's viscosity.
With delta = 1 / lambda, dividing by mu0 delta^(2-p) leaves the package's Carreau law.
"""

import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory

VISCOSITY = 10.0  # At rest, in Pa s.
DELTA = 1.0  # The shear rate at which thinning sets in, in 1/s.


def main(args: argparse.Namespace) -> None:
    """Sweep over the pressure drop, and write the last flow."""
    coarse = create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.04, 0.02]], [16, 8])
    check_memory(coarse, args.levels, degree=2, factor=2.5)
    mesh = qodg.refine(coarse, args.levels)
    V = fem.functionspace(mesh, ("DG", 2))
    law, drop = qodg.CarreauLaw(args.p, DELTA), fem.Constant(mesh, 0.0)
    consistency = VISCOSITY * DELTA ** (2 - law.p)
    problem = qodg.PrimalProblem(V, law, drop / consistency * ufl.TestFunction(V) * ufl.dx)
    flow_rate = fem.form(problem.u * ufl.dx)

    # Each solve reads the Constant anew, starts from the last flow, and rebuilds nothing.
    command_line.say("pressure drop (Pa/m)   flow rate (ml/s)")
    for drop.value in 10.0, 100.0, 1000.0, 3000.0, 10000.0:
        problem.solve()
        rate = mesh.comm.allreduce(fem.assemble_scalar(flow_rate))
        command_line.say(f"{float(drop.value):20.0f} {1e6 * rate:18.5g}")
    command_line.report(problem, args.output, "duct")


if __name__ == "__main__":
    command_line.run(main, command_line.example_parser(__doc__, levels=1, p=1.4))
