"""The plume of a point source in a strong wind, adaptively, with its budget.

    mpirun -n 2 python demos/plume.py

A unit source stands in the wind (1, 0), and clean air enters on the left. The first mesh is far
too coarse for the plume, yet on every mesh what leaves the square adds up to the source.
Downwind the concentration tends to that of the open plane, exp(x / 2 nu) K0(r / 2 nu) / (2 pi nu).
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_unit_square, locate_entities_boundary
from scipy.special import k0e

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line

SOURCE = np.array([0.21, 0.507])
DOWNWIND = 0.7


def inlet(mesh: Mesh) -> np.ndarray:
    """Return the facets on the left."""
    return locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))


def pose(mesh: Mesh, degree: int, diffusivity: float) -> qodg.PrimalProblem:
    """Pose the problem on a mesh."""
    V = fem.functionspace(mesh, ("DG", degree))
    u, v = fem.Function(V, name="concentration"), ufl.TestFunction(V)
    nu, wind = fem.Constant(mesh, diffusivity), fem.Constant(mesh, [1.0, 0.0])
    L = [qodg.PointLoad([SOURCE]), -ufl.dot(wind, ufl.grad(u)) * v * ufl.dx]
    clean = qodg.Dirichlet(0, inlet(mesh))
    return qodg.PrimalProblem(V, qodg.Law(lambda A: nu * A, p=2), L, u=u, dirichlet=clean)


def report_budget(name: str, problem: qodg.PrimalProblem) -> None:
    """Print where the source's output goes, and the concentration downwind."""
    mesh = problem.u.function_space.mesh
    outwards = ufl.max_value(ufl.FacetNormal(mesh)[0], 0)
    carried = mesh.comm.allreduce(fem.assemble_scalar(fem.form(outwards * problem.u * ufl.ds)))
    diffused = -problem.boundary_flux(inlet(mesh))
    downwind = qodg.evaluate(problem.u, [SOURCE + np.array([DOWNWIND, 0])])[0, 0]
    command_line.say(
        f"{name}: the wind carries {carried:.9f} out, and {diffused:.1e} diffuses out upwind. "
        f"Downwind u = {downwind:.4f}."
    )


def main(args: argparse.Namespace) -> None:
    """Solve on the first mesh and adaptively, and write the result."""
    # The energy of a point source is infinite, so the estimate never falls to a tolerance.
    warnings.filterwarnings("ignore", "A point load is not a bounded functional")
    nu = 1 / args.peclet
    first = qodg.refine(create_unit_square(MPI.COMM_WORLD, 8, 8), args.levels)
    coarse = pose(first, args.degree, nu)
    coarse.solve()
    problem = qodg.solve_adaptive(lambda m: pose(m, args.degree, nu), first, max_dofs=args.max_dofs)
    report_budget("On the first mesh", coarse)
    report_budget("On the last mesh", problem)
    exact = k0e(DOWNWIND / (2 * nu)) / (2 * np.pi * nu)
    command_line.say(f"In the open plane it is {exact:.4f}.")

    qodg.write_vtk(args.output / "plume.vtu", problem, qodg.estimate(problem))
    shown = problem.u.copy()
    shown.name = "concentration, cut off near the source"
    shown.x.array[:] = shown.x.array.clip(max=2 * exact)
    qodg.plot(args.output / "plume.png", shown, mesh=True)
    command_line.say(f"Wrote plume.vtu and plume.png to {args.output}.")


if __name__ == "__main__":
    parser = command_line.parser(__doc__, levels=0)
    add = parser.add_argument
    add("--degree", type=command_line.positive, default=2, help="k (2)")
    add("--peclet", type=command_line.positive, default=3200, help="1 / nu (3200)")
    add("--max-dofs", type=command_line.positive, default=40_000, help="the most unknowns (40000)")
    add("--output", type=command_line.output_folder, default="results")
    command_line.run(main, parser)
