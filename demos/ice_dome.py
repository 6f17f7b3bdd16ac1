"""Halfar's ice dome, which spreads under its own weight for 25,000 years, in SI units.

    mpirun -n 2 python demos/ice_dome.py
    mpirun -n 3 python demos/ice_dome.py --resume    # after Ctrl-C or a crash, on any ranks

Shallow ice of height H obeys dH/dt = div(GAMMA H^5 |grad H|^2 grad H). Halfar (1983) found the
solution for a dome, and the numbers are those of test B of Bueler and others (2005). The mesh
covers a quarter of it. Open results/ice_dome.pvd in ParaView to play the series.
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line
from dolfinx_qodg.studies.memory import check_memory

YEAR = 31_556_926.0  # s
HEIGHT, RADIUS, WIDTH = 3600.0, 750e3, 1100e3  # m: of the dome at the start, and of the mesh
START, SPAN, FRAME = 422.45 * YEAR, 25_000 * YEAR, 2500 * YEAR
SOFTNESS, DENSITY, GRAVITY = 1e-16 / YEAR, 910.0, 9.81  # 1/(Pa^3 s), kg/m^3, m/s^2
GAMMA = 2 / 5 * SOFTNESS * (DENSITY * GRAVITY) ** 3
DEGREE = 2


def exact(x: Expr, time: Expr) -> Expr:
    """Return Halfar's solution."""
    radius = ufl.sqrt(ufl.dot(x, x)) / RADIUS * (START / time) ** (1 / 18)
    return HEIGHT * (START / time) ** (1 / 9) * ufl.max_value(1 - radius ** (4 / 3), 0) ** (3 / 7)


def begin(levels: int) -> tuple[fem.Function, qodg.Clock]:
    """Return the height at the start, and its clock."""
    coarse = create_rectangle(MPI.COMM_WORLD, [[0, 0], [WIDTH, WIDTH]], [12, 12])
    check_memory(coarse, levels, DEGREE, factor=2)
    mesh = qodg.refine(coarse, levels)
    V = fem.functionspace(mesh, ("DG", DEGREE))
    H = fem.Function(V, name="H")
    clock = qodg.Clock(H, start=START)
    initial = exact(ufl.SpatialCoordinate(mesh), clock.time)
    H.interpolate(fem.Expression(initial, V.element.interpolation_points))
    return H, clock


def margin(H: fem.Function) -> float:
    """Return the radius of the ice. Near it H falls as the power 3/7 of the distance."""
    radii = np.linspace(0, WIDTH, 500)
    heights = qodg.evaluate(H, np.outer(radii, [0.8, 0.6]))[:, 0]
    is_flank = (heights < 0.6 * heights[0]) & (heights > 0.35 * heights[0])
    return np.polyfit(heights[is_flank] ** (7 / 3), radii[is_flank], 1)[1]


def main(args: argparse.Namespace) -> None:
    """Step to the end, with a checkpoint and a frame every 2500 years."""
    state = args.output / "ice_dome.state"
    if args.resume:
        _, fields = qodg.load(state)
        H, clock, tolerance = fields["H"], fields["clock"], fields["tolerance"]
        command_line.say(f"Resuming after {(float(clock.time) - START) / YEAR:.0f} years.")
    else:
        H, clock = begin(args.levels)
        tolerance = args.tolerance

    V = H.function_space
    mesh = V.mesh
    law = qodg.Law(lambda A: GAMMA * abs(H) ** 5 * ufl.dot(A, A) * A, p=4)
    L = -clock.rate(H) * ufl.TestFunction(V) * ufl.dx
    problem = qodg.PrimalProblem(V, law, L, u=H, dirichlet=[])

    volume = fem.form(4 * H * ufl.dx)
    frames = START + np.arange(FRAME, SPAN + FRAME, FRAME)
    series = qodg.TimeSeries(args.output / "ice_dome.pvd", append=args.resume)
    command_line.say("   years   steps   height, m   volume, km^3")
    for time in clock.run(problem, until=frames[-1], tolerance=tolerance, stops=frames):
        if time in frames:
            series.write(problem, time / YEAR)  # First, so that no checkpoint lacks its frame.
            qodg.save(state, mesh, H=H, clock=clock, tolerance=tolerance)
            top = qodg.evaluate(H, [[0, 0]])[0, 0]
            ice = mesh.comm.allreduce(fem.assemble_scalar(volume)) / 1e9
            command_line.say(
                f"{(time - START) / YEAR:8.0f} {clock.steps:7} {top:11.3f} {ice:14.3f}"
            )

    age = (START + SPAN) / START
    top = qodg.evaluate(H, [[0, 0]])[0, 0]
    command_line.say(
        f"The dome is {top:.2f} m high and {margin(H) / 1e3:.2f} km in radius. Halfar's is "
        f"{HEIGHT * age ** (-1 / 9):.2f} m and {RADIUS * age ** (1 / 18) / 1e3:.2f} km."
    )
    qodg.plot(args.output / "ice_dome.png", H, "after 25,000 years")
    command_line.say(f"Wrote {args.output / 'ice_dome'}.pvd and .png.")


if __name__ == "__main__":
    parser = command_line.parser(__doc__, levels=1)
    add = parser.add_argument
    add("--tolerance", type=float, default=3e-4, help="for the error of each step (3e-4)")
    add(
        "--resume",
        action="store_true",
        help="go on from the checkpoint, with its mesh and tolerance",
    )
    add("--output", type=command_line.output_folder, default="results", help="the folder (results)")
    command_line.run(main, parser)
