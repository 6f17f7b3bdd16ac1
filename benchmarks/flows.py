"""The rates of a flow, what a gradient in its load does, and the iterations of its solver.

    mpirun -n 3 python benchmarks/flows.py rates
    python benchmarks/flows.py iterations
    python benchmarks/flows.py convection
    mpirun -n 8 python benchmarks/flows.py ranks

The rates are those of the last refinement, for a smooth solution with delta = 0. The iterations
take the error of a linear law down to 1e-8, from cold.
"""

import argparse
import itertools
import math
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from domains import rim
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import count, say

COMM = MPI.COMM_WORLD
ELEMENTS = [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2)]  # The dimension and the degree.
MATERIALS = "layer", "sinker", "sinkers"


def box(dim: int, cells: int) -> mesh.Mesh:
    """Return the unit square or cube."""
    return (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[cells] * dim)


def exact_at(place: Expr) -> tuple[Expr, Expr]:
    """Return a velocity without divergence, whose strain rate vanishes nowhere, and a pressure."""
    x, y, *rest = place
    wave, growth = ufl.cos(2 * x + y + sum(rest)), ufl.exp(x - y)
    velocity = ufl.as_vector(
        [wave - growth, -2 * wave - growth - 6 * x, *(ufl.sin(x + y) for _ in rest)]
    )
    return velocity, ufl.cos(ufl.pi * x) * ufl.exp(y)


def smooth(
    domain: mesh.Mesh, k: int, p: float, gradient: float = 0.0, scheme: str = "ldg"
) -> qodg.StokesProblem:
    """Pose the problem of that solution, with a multiple of a polynomial's gradient in the load."""
    dim = domain.topology.dim
    V = fem.functionspace(domain, ("DG", k, (dim,)))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    law = qodg.PowerLaw(p)
    velocity, pressure = exact_at(x)
    stress = law(ufl.sym(ufl.grad(velocity))) - pressure * ufl.Identity(dim)
    push = fem.Constant(domain, float(gradient)) * ufl.grad(x[0] ** 3 * x[1] ** 2 - x[dim - 1] ** 4)
    L = [ufl.inner(stress, ufl.grad(v)) * ufl.dx(degree=2 * k + 4), ufl.dot(push, v) * ufl.dx]
    data = qodg.Dirichlet(velocity, rim(domain))
    return qodg.StokesProblem(V, law, L, dirichlet=data, scheme=scheme)


def errors_of(problem: qodg.StokesProblem) -> np.ndarray:
    """Return those of the velocity and the pressure, for a solved problem of `smooth`."""
    velocity, pressure = exact_at(ufl.SpatialCoordinate(problem.u.function_space.mesh))
    found = qodg.errors(problem, ufl.grad(velocity), pressure=pressure)
    return np.array([found.total, found.pressure])


def two_fluids(domain: mesh.Mesh, k: int, material: str, contrast: float) -> qodg.StokesProblem:
    """Pose a heavy fluid, whose viscosity has a contrast to the light one's, in a closed box.

    It fills half of the box, or one ball, or eight at random. The cells do not follow the balls.
    """
    dim = domain.topology.dim

    def is_inside(x: np.ndarray) -> np.ndarray:
        if material == "layer":
            return x[0] > 0.5
        centres = np.random.default_rng(1).uniform(0.1, 0.9, (8, dim, 1))
        centres, radius = (centres, 0.09) if material == "sinkers" else (0 * centres + 0.5, 0.2)
        return (np.linalg.norm(x[:dim] - centres, axis=1) < radius).any(axis=0)

    viscosity, weight = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
    viscosity.interpolate(lambda x: np.where(is_inside(x), contrast, 1.0))
    weight.interpolate(lambda x: 1.0 * is_inside(x))
    V = fem.functionspace(domain, ("DG", k, (dim,)))
    law, L = qodg.Law(lambda D: 2 * viscosity * D, 2), -weight * ufl.TestFunction(V)[dim - 1]
    options = {"snes_rtol": 1e-8, "pc_type": "mg"}  # The latter rules a direct solver out.
    return qodg.StokesProblem(V, law, L * ufl.dx, petsc_options=options)


def cavity(
    domain: mesh.Mesh, k: int, reynolds: float, p: float = 2, **options: Any
) -> qodg.StokesProblem:
    """Pose a box whose lid drives the fluid, fastest in the middle and with the speed 1."""
    dim = domain.topology.dim
    V = fem.functionspace(domain, ("DG", k, (dim,)))
    u, (*along, height) = fem.Function(V), ufl.SpatialCoordinate(domain)
    speed = ufl.conditional(height > 1 - 1e-9, math.prod(16 * (x - x**2) ** 2 for x in along), 0)
    lid = qodg.Dirichlet(ufl.as_vector([speed] + [0] * (dim - 1)), rim(domain))
    inertia = fem.Constant(domain, float(reynolds)) * ufl.grad(u) * u
    law = qodg.Law(lambda D: 2 * qodg.PowerLaw(p)(D), p)
    L = -ufl.dot(inertia, ufl.TestFunction(V)) * ufl.dx
    return qodg.StokesProblem(V, law, L, u=u, dirichlet=lid, **options)


def iterations(problem: qodg.StokesProblem) -> int:
    """Solve, and return the Krylov method's."""
    problem.solve()
    return problem.linear_iterations


def print_rates(coarser: int) -> None:
    """Print them, with the estimate over the error, and the change that a gradient of 1e6 makes."""
    say("| d | k | p | Cells | Error | Rate | Error of π | Rate | η / error | Change |")
    say("|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for (dim, k), p in itertools.product(ELEMENTS, (1.5, 3)):
        # The first refinement changes the shapes of tetrahedra.
        domain = qodg.refine(box(dim, max(1, (16 if dim == 2 else 7 - 2 * k) >> coarser)))
        coarse = smooth(domain, k, p)
        plain = smooth(qodg.refine(domain), k, p)
        plain.solve(start=(coarse.solve(), coarse.pressure))
        before, after = errors_of(coarse), errors_of(plain)
        rates = np.log2(before / after)
        pushed = smooth(domain, k, p, 1e6).solve().x.array
        gap, size = (np.abs(a).max(initial=0) for a in (pushed - coarse.u.x.array, pushed))
        say(
            f"| {dim} | {k} | {p} | {domain.topology.index_map(dim).size_global << dim} | "
            f"{after[0]:.1e} | {rates[0]:.2f} | {after[1]:.1e} | {rates[1]:.2f} | "
            f"{qodg.estimate(plain).total / after[0]:.2f} | "
            f"{COMM.allreduce(gap, MPI.MAX) / COMM.allreduce(size, MPI.MAX):.0e} |"
        )


def print_iterations(coarser: int) -> None:
    """Print them for one fluid on three meshes, and on the second with contrasts of 1e6 / 1e-6."""
    say(f"| d | k | Cells on a side | One fluid | {' | '.join(map(str.title, MATERIALS))} |")
    say("|--:|--:|--:|--:|--:|--:|--:|")
    for dim, k in ELEMENTS:
        cells = max(2, ({1: 48, 2: 32, 3: 20}[k] if dim == 2 else 6 // k) >> coarser)
        meshes = [box(dim, cells * factor) for factor in (1, 2, 4)]
        plain = ", ".join(str(iterations(two_fluids(m, k, "sinker", 1))) for m in meshes)
        pairs = (
            " / ".join(str(iterations(two_fluids(meshes[1], k, name, c))) for c in (1e6, 1e-6))
            for name in MATERIALS
        )
        say(f"| {dim} | {k} | {cells}, {2 * cells}, {4 * cells} | {plain} | {' | '.join(pairs)} |")


def print_convection(coarser: int) -> None:
    """Print the Newton steps and all their iterations in the cavity, at degree 2."""
    say("| d | Cells on a side | Re = 20 | 100 | 400 |")
    say("|--:|--:|--:|--:|--:|")
    for dim, cells in (2, 32), (2, 64), (2, 128), (3, 8):
        domain = box(dim, max(2, cells >> coarser))
        row = []
        for reynolds in 20, 100, 400:
            problem = cavity(domain, 2, reynolds, petsc_options={"pc_type": "mg"})
            problem.solve()
            row.append(f"{problem.newton_steps} / {problem.linear_iterations}")
        say(f"| {dim} | {max(2, cells >> coarser)} | {' | '.join(row)} |")


def print_ranks(coarser: int) -> None:
    """Print them for these ranks, with one fluid and with a stiff ball."""
    meshes = box(2, 64 >> coarser), box(3, 6 >> coarser)
    counts = (iterations(two_fluids(m, 2, "sinker", c)) for m in meshes for c in (1, 1e6))
    say(f"| {COMM.size} | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    tables = {
        "rates": print_rates,
        "iterations": print_iterations,
        "convection": print_convection,
        "ranks": print_ranks,
    }
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("table", choices=list(tables))
    parser.add_argument("--coarser", type=count, default=0, help="halve the meshes N times (0)")
    arguments = parser.parse_args()
    tables[arguments.table](arguments.coarser)
