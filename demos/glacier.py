"""Ice that flows over a wavy bed, or slides on a flat one, in metres, pascals and years.

    mpirun -n 2 python demos/glacier.py
    mpirun -n 2 python demos/glacier.py --experiment D --length 40

These are the experiments B and D of ISMIP-HOM (Pattyn and others, 2008). A slab of ice, 1000 m
thick in the mean, lies on a slope and repeats itself along it. In B it sticks to a bed with waves
of 500 m. In D it slides on a flat bed whose friction varies. The ice obeys Glen's law.
"""

import argparse
import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line, write_figure
from dolfinx_qodg.studies.memory import check_memory

THICKNESS, DENSITY, GRAVITY, SOFTNESS = 1000.0, 910.0, 9.81, 1e-16  # m, kg/m^3, m/s^2, 1/(Pa^3 a)
GLEN = qodg.Law(lambda D: (2 / SOFTNESS) ** (1 / 3) * qodg.PowerLaw(4 / 3)(D), p=4 / 3)
SLOPES = {"B": math.radians(0.5), "D": math.radians(0.1)}
PUBLISHED = {  # The largest surface speed of the model oga1 in m/a, by the length in km.
    "B": {10: 22.443, 40: 73.416, 160: 107.964},
    "D": {10: 16.896, 40: 40.948, 160: 237.444},
}
DEGREE = 2


def depth(experiment: str, phase: np.ndarray) -> np.ndarray:
    """Return that of the bed below the surface."""
    return THICKNESS * (1 - np.sin(phase) / 2 if experiment == "B" else np.ones_like(phase))


def pose(experiment: str, length: float, levels: int) -> qodg.StokesProblem:
    """Pose it with x along the surface, so that gravity leans forward."""
    check_memory(mesh.create_unit_square(MPI.COMM_WORLD, 16, 2), levels, DEGREE, components=5)
    slab = mesh.create_unit_square(MPI.COMM_WORLD, 16 << levels, 2 << levels)
    x = slab.geometry.x.T
    x[1] = (x[1] - 1) * depth(experiment, 2 * np.pi * x[0])
    x[0] *= length
    slab = qodg.periodic(slab, [[length, 0]])
    bed = qodg.locate_entities_boundary(slab, 1, lambda x: x[1] < -THICKNESS / 4)

    V = fem.functionspace(slab, ("DG", DEGREE, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    down = [math.sin(SLOPES[experiment]), -math.cos(SLOPES[experiment])]
    L = DENSITY * GRAVITY * ufl.dot(fem.Constant(slab, down), v) * ufl.dx
    if experiment == "B":
        return qodg.StokesProblem(V, GLEN, L, dirichlet=qodg.Dirichlet(0, bed))
    phase = fem.Constant(slab, 2 * np.pi / length) * ufl.SpatialCoordinate(slab)[0]
    on_bed = ufl.ds(1, subdomain_data=mesh.meshtags(slab, 1, np.sort(bed), 1))
    L -= 1000 * (1 + ufl.sin(phase)) * ufl.dot(u, v) * on_bed
    return qodg.StokesProblem(V, GLEN, L, u=u, dirichlet=qodg.Slip(bed))


def draw(x: np.ndarray, z: np.ndarray, speeds: np.ndarray, published: float) -> Figure:
    """Draw the speed along x, which is given from the bed up, with the lines of equal flux."""
    figure = Figure(figsize=(6.4, 4.8), dpi=130, layout="constrained")
    top, side = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    top.plot(x[-1] / 1000, speeds[-1], label="computed")
    top.axhline(published, color="black", linestyle=":", label=f"published maximum, {published}")
    top.set(ylabel="surface, m/a")
    top.legend()
    shown = side.pcolormesh(x / 1000, z, speeds, shading="gouraud")
    fluxes = np.cumsum((speeds[1:] + speeds[:-1]) / 2 * np.diff(z, axis=0), axis=0)
    side.contour(x[1:] / 1000, z[1:], fluxes, 8, colors="white", linewidths=0.6)
    side.set(xlabel="x, km", ylabel="height, m", facecolor="lightgrey")
    figure.colorbar(shown, ax=side, label="speed along x, m/a", location="bottom")
    return figure


def main(args: argparse.Namespace) -> None:
    """Solve, and compare the surface with the published speed."""
    length = 1000.0 * args.length
    problem = pose(args.experiment, length, args.levels)
    problem.solve()
    shares, heights = np.meshgrid((np.arange(400) + 0.5) / 400, np.linspace(-0.98, -1e-9, 30))
    x, z = length * shares, heights * depth(args.experiment, 2 * np.pi * shares)
    speeds = qodg.evaluate(problem.u, np.column_stack([x.ravel(), z.ravel()]))[:, 0]
    speeds = speeds.reshape(x.shape)
    published = PUBLISHED[args.experiment][args.length]
    command_line.say(
        f"The surface moves at up to {speeds[-1].max():.3f} m/a, and the published speed is "
        f"{published} m/a. That took {problem.newton_steps} Newton steps."
    )
    qodg.write_vtk(args.output / "glacier.vtu", problem)
    write_figure(args.output / "glacier.png", lambda: draw(x, z, speeds, published))
    command_line.say(f"Wrote {args.output / 'glacier'}.vtu and .png.")


if __name__ == "__main__":
    parser = command_line.parser(__doc__, levels=2)
    add = parser.add_argument
    add("--experiment", choices=list(PUBLISHED), default="B", help="the bed (B)")
    add("--length", type=int, choices=[10, 40, 160], default=10, help="the period in km (10)")
    add("--output", type=command_line.output_folder, default="results", help="the folder (results)")
    command_line.run(main, parser)
