"""The stress concentration at a hole in a steel plate, on a quarter of it, in SI units.

    mpirun -n 2 python demos/hole.py

The plate is pulled along x, in plane stress. Its two planes of symmetry are rollers, and its outer
sides carry the tractions of an infinite plate. Then the stress at the top of the hole is three
times the pull (Kirsch, 1898).
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg.studies import command_line

RADIUS, WIDTH = 0.01, 0.04  # m
PULL, YOUNG = 100e6, 210e9  # Pa
POISSON = 0.3
HOLE, OUTSIDE, FLOOR, LEFT = 1, 2, 3, 4


def quarter_plate(comm: MPI.Comm, degree: int) -> qodg.TaggedMesh:
    """Return a square of 3 x 4 cells, wrapped around the hole."""
    plate = mesh.create_unit_square(comm, 3, 4)
    sides = {HOLE: (0, 0), OUTSIDE: (0, 1), FLOOR: (1, 0), LEFT: (1, 1)}
    found = [
        mesh.locate_entities_boundary(plate, 1, lambda x, i=axis, at=at: np.isclose(x[i], at))
        for axis, at in sides.values()
    ]
    facets = np.concatenate(found)
    tags = np.repeat(list(sides), [len(part) for part in found]).astype(np.int32)
    order = np.argsort(facets)
    domain = qodg.TaggedMesh(plate, None, mesh.meshtags(plate, 1, facets[order], tags[order]))

    outwards, angle = plate.geometry.x[:, :1], plate.geometry.x[:, 1] * np.pi / 2
    ray = np.column_stack([np.cos(angle), np.sin(angle)])
    outer = WIDTH / ray.max(axis=1, keepdims=True)
    plate.geometry.x[:, :2] = RADIUS * (outer / RADIUS) ** outwards * ray
    return qodg.curve(
        domain, domain.facets(HOLE), lambda x: RADIUS * x / np.linalg.norm(x, axis=0), degree
    )


def hooke(A: Expr) -> Expr:
    """Return the plane stress for a displacement's gradient."""
    strain = ufl.sym(A)
    sideways = POISSON / (1 - POISSON) * ufl.tr(strain) * ufl.Identity(2)
    return YOUNG / (1 + POISSON) * (strain + sideways)


def kirsch(x: Expr) -> Expr:
    """Return the stress in the infinite plate."""
    radial = x / ufl.sqrt(ufl.dot(x, x))
    around = ufl.perp(radial)
    q = RADIUS**2 / ufl.dot(x, x)
    cos, sin = radial[0] ** 2 - radial[1] ** 2, 2 * radial[0] * radial[1]
    return (PULL / 2) * (
        (1 - q + (1 - 4 * q + 3 * q**2) * cos) * ufl.outer(radial, radial)
        + (1 + q - (1 + 3 * q**2) * cos) * ufl.outer(around, around)
        - (1 + 2 * q - 3 * q**2) * sin * 2 * ufl.sym(ufl.outer(radial, around))
    )


def pose(domain: qodg.TaggedMesh, degree: int) -> qodg.PrimalProblem:
    """Pose the problem on a mesh."""
    V = fem.functionspace(domain.mesh, ("DG", degree, (2,)))
    traction = kirsch(ufl.SpatialCoordinate(domain.mesh)) * ufl.FacetNormal(domain.mesh)
    L = ufl.dot(traction, ufl.TestFunction(V)) * domain.ds(OUTSIDE)
    rollers = [
        qodg.Dirichlet(0, domain.facets(LEFT), component=0),
        qodg.Dirichlet(0, domain.facets(FLOOR), component=1),
    ]
    return qodg.PrimalProblem(V, qodg.Law(hooke, p=2), L, dirichlet=rollers)


def main(args: argparse.Namespace) -> None:
    """Refine to the tolerance, and write the result."""
    coarse = quarter_plate(MPI.COMM_WORLD, min(max(args.degree, 2), 3))
    problem = qodg.solve_adaptive(
        lambda domain: pose(domain, args.degree),
        qodg.refine(coarse, args.levels),
        args.adaptive,
        args.max_dofs,
    )
    stress = fem.Function(fem.functionspace(problem.u.function_space.mesh, ("DG", args.degree)))
    points = stress.function_space.element.interpolation_points
    stress.interpolate(fem.Expression(problem.flux[0, 0] / PULL, points))
    stress.name = "stress along x, over the pull"
    peak = qodg.evaluate(stress, [[0, RADIUS]])[0, 0]
    command_line.say(f"The stress concentration is {peak:.4f}, and Kirsch's is 3.")
    qodg.write_vtk(args.output / "hole.vtu", problem, qodg.estimate(problem))
    qodg.plot(args.output / "hole.png", stress, mesh=True)
    command_line.say(f"Wrote hole.vtu and hole.png to {args.output}.")


if __name__ == "__main__":
    parser = command_line.with_adaptive(command_line.parser(__doc__, levels=0))
    parser.add_argument("--degree", type=command_line.positive, default=3, help="k (3)")
    parser.add_argument("--output", type=command_line.output_folder, default="results")
    parser.set_defaults(adaptive=1e-9, max_dofs=100_000)
    command_line.run(main, parser)
