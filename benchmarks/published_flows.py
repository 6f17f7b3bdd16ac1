"""Flows with published values: glaciers, a line load in an annulus, and the drag of a cylinder.

    mpirun -n 3 python benchmarks/published_flows.py
    python benchmarks/published_flows.py --coarser 1    # a quick look

The sources are ISMIP-HOM (Pattyn and others, 2008, the model oga1), Kramer, Davies and Wilson
(2021), and the case 2D-1 of Schaefer and Turek (1996). The exit status is 1 if a value is missed.
"""

import argparse
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from domains import distributed
from scipy.spatial import Delaunay

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import count, say

COMM = MPI.COMM_WORLD
THICKNESS = 1000.0  # m
WEIGHT = 910 * 9.81  # Pa/m
GLEN = qodg.Law(lambda D: (2 / 1e-16) ** (1 / 3) * qodg.PowerLaw(4 / 3)(D), p=4 / 3)  # Pa and years
SPEEDS = {  # The largest along x on the surface, in m/a, by experiment and length in km.
    "B": {10: 22.443, 40: 73.416, 160: 107.964},
    "D": {10: 16.896, 40: 40.948, 160: 237.444},
    "A": {10: 24.467, 40: 64.650, 160: 104.564},
}
RADII = 1.22, 1.72, 2.22
SINKING = {False: -0.006605138, True: -0.021556982}  # u_r at (1.72, 0), without slip and with it.
CYLINDER = {"drag": 5.579535, "lift": 0.010619, "pressure difference": 0.117520}
CENTRE, RADIUS, CHANNEL = np.array([0.2, 0.2]), 0.05, (2.2, 0.41)
NEAR = 1e-6


class Result(NamedTuple):
    """A solved problem, and what it gives."""

    problem: qodg.StokesProblem
    values: list[float]


def velocities(domain: mesh.Mesh, k: int) -> fem.FunctionSpace:
    """Return the space of degree k."""
    return fem.functionspace(domain, ("DG", k, (domain.topology.dim,)))


def glacier(experiment: str, kilometres: int, levels: int, k: int = 2) -> Result:
    """Return the largest speed along x on the surface."""
    length = 1000.0 * kilometres
    slope = math.tan(math.radians(0.1 if experiment == "D" else 0.5))
    wave = 2 * math.pi / length
    dim = 3 if experiment == "A" else 2
    columns, layers = (8, 2) if dim == 3 else (16, 2)
    counts = [columns << levels] * (dim - 1) + [layers << levels]
    domain = (mesh.create_unit_cube if dim == 3 else mesh.create_unit_square)(COMM, *counts)

    def depth(x: np.ndarray) -> np.ndarray:
        bumps = np.sin(wave * x[: dim - 1]).prod(axis=0)
        return THICKNESS * (1 - (experiment != "D") * bumps / 2)

    x = domain.geometry.x.T
    x[: dim - 1] *= length
    x[dim - 1] = -slope * x[0] - (1 - x[dim - 1]) * depth(x)
    shifts = length * np.eye(dim)[:-1]
    shifts[0, -1] = -slope * length
    domain = qodg.periodic(domain, shifts)

    def is_bed(x: np.ndarray) -> np.ndarray:
        return x[dim - 1] + slope * x[0] < -THICKNESS / 4

    bed = mesh.locate_entities_boundary(domain, dim - 1, is_bed)
    V = velocities(domain, k)
    u, v = fem.Function(V), ufl.TestFunction(V)
    L = -WEIGHT * v[dim - 1] * ufl.dx
    if experiment == "D":
        ds = ufl.ds(1, subdomain_data=mesh.meshtags(domain, 1, np.sort(bed), 1))
        phase = fem.Constant(domain, wave) * ufl.SpatialCoordinate(domain)[0]
        L -= 1000 * (1 + ufl.sin(phase)) * ufl.dot(u, v) * ds
    condition = qodg.Slip(bed) if experiment == "D" else qodg.Dirichlet(0, bed)
    problem = qodg.StokesProblem(V, GLEN, L, u=u, dirichlet=condition)
    problem.solve()
    along = length * (np.arange(400) + 0.5) / 400
    surface = [along, *[np.full_like(along, length / 4)] * (dim - 2), -slope * along - NEAR]
    return Result(problem, [qodg.evaluate(u, np.column_stack(surface))[:, 0].max()])


def annulus(slips: bool, levels: int, k: int = 2) -> Result:
    """Return the radial speed on the circle that carries the load."""
    sectors = 16
    angles = 2 * np.pi * np.arange(sectors) / sectors
    points = np.vstack([r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in RADII])
    here, ahead = np.arange(sectors), np.roll(np.arange(sectors), -1)
    ring = np.hstack([[here, ahead, ahead + sectors], [here, ahead + sectors, here + sectors]]).T
    domain = distributed(points, np.vstack([ring, ring + sectors]))

    def circle(domain: mesh.Mesh, radius: float) -> np.ndarray:
        return mesh.locate_entities(domain, 1, lambda x: abs(np.hypot(*x[:2]) - radius) < NEAR)

    def onto(radius: float, x: np.ndarray) -> np.ndarray:
        return radius * x / np.linalg.norm(x, axis=0)

    for radius in RADII:
        domain = qodg.curve(domain, circle(domain, radius), functools.partial(onto, radius), k)
    domain = qodg.refine(domain, levels)
    V = velocities(domain, k)
    x = ufl.SpatialCoordinate(domain)
    dS = ufl.dS(1, subdomain_data=mesh.meshtags(domain, 1, np.sort(circle(domain, RADII[1])), 1))
    force = -(x[0] ** 2 - x[1] ** 2) * x / ufl.dot(x, x) ** 1.5
    walls = np.concatenate([circle(domain, radius) for radius in RADII[::2]])
    condition = qodg.Slip(walls) if slips else qodg.Dirichlet(0, walls)
    law, L = qodg.Law(lambda D: 2 * D, p=2), ufl.dot(force, ufl.TestFunction(V)) * dS
    problem = qodg.StokesProblem(V, law, L, dirichlet=condition)
    return Result(problem, [qodg.evaluate(problem.solve(), [[RADII[1], 0]])[0, 0]])


def channel_with_cylinder() -> mesh.Mesh:
    """Return rings of points around the cylinder within a grid, joined by triangles."""
    sectors = 24
    growth = 1 + 2 * np.pi / sectors
    rings = [
        RADIUS * growth**i * np.exp(2j * np.pi * (np.arange(sectors) + i / 2) / sectors)
        for i in range(5)
    ]
    around = CENTRE + np.column_stack([np.real(rings).ravel(), np.imag(rings).ravel()])
    along = np.concatenate([np.linspace(0, 0.6, 13)[:-1], np.geomspace(0.6, CHANNEL[0], 16)])
    grid = np.stack(np.meshgrid(along, np.linspace(0, CHANNEL[1], 9)), axis=-1).reshape(-1, 2)
    points = np.vstack([around, grid[np.linalg.norm(grid - CENTRE, axis=1) > 3 * RADIUS]])
    cells = Delaunay(points).simplices
    return distributed(points, cells[(cells >= sectors).any(axis=1)].astype(np.int64))


def cylinder(levels: int, k: int = 2) -> Result:
    """Return the coefficients of drag and lift at Re = 20, and the pressure difference."""

    def offset(x: np.ndarray) -> np.ndarray:
        return x - np.append(CENTRE, 0)[:, None]

    def is_rim(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(offset(x), axis=0) < 1.1 * RADIUS

    def onto(x: np.ndarray) -> np.ndarray:
        return x + offset(x) * (RADIUS / np.linalg.norm(offset(x), axis=0) - 1)

    def is_fixed(x: np.ndarray) -> np.ndarray:
        return (x[0] < NEAR) | (x[1] < NEAR) | (x[1] > CHANNEL[1] - NEAR)

    domain = channel_with_cylinder()
    domain = qodg.curve(domain, mesh.locate_entities_boundary(domain, 1, is_rim), onto, k)
    domain = qodg.refine(domain, levels)
    rim, rest = (mesh.locate_entities_boundary(domain, 1, f) for f in (is_rim, is_fixed))
    V = velocities(domain, k)
    u, x = fem.Function(V), ufl.SpatialCoordinate(domain)
    profile = 1.2 * x[1] * (CHANNEL[1] - x[1]) / CHANNEL[1] ** 2
    conditions = [qodg.Dirichlet(ufl.as_vector([profile, 0]), rest), qodg.Dirichlet(0, rim)]
    law = qodg.Law(lambda D: 2e-3 * D, p=2)
    L = -ufl.dot(ufl.grad(u) * u, ufl.TestFunction(V)) * ufl.dx
    problem = qodg.StokesProblem(V, law, L, u=u, dirichlet=conditions)
    problem.solve()
    front, back = qodg.evaluate(problem.pressure, CENTRE + np.outer([-1, 1], [RADIUS, 0]))[:, 0]
    return Result(
        problem, [*-np.asarray(problem.boundary_flux(rim)) / (0.2**2 * RADIUS), front - back]
    )


def cases(coarser: int) -> Iterator[tuple[dict[str, float], float, Callable[[], Result]]]:
    """Yield the published values by name, the share by which the first may be missed, and a run."""
    for experiment in "BD":
        for length, speed in SPEEDS[experiment].items():
            run = functools.partial(glacier, experiment, length, max(0, 2 - coarser))
            yield {f"ISMIP-HOM {experiment}, {length} km": speed}, 0.01, run
    run = functools.partial(glacier, "A", 10, max(0, 1 - coarser))
    yield {"ISMIP-HOM A, 10 km": SPEEDS["A"][10]}, 0.03, run
    for slips, speed in SINKING.items():
        name = f"Annulus, {'slip' if slips else 'no slip'}"
        yield {name: speed}, 1e-3, functools.partial(annulus, slips, max(0, 4 - coarser))
    values = {f"Cylinder, {name}": value for name, value in CYLINDER.items()}
    yield values, 1e-3, functools.partial(cylinder, max(0, 2 - coarser))


def main() -> None:
    """Print a table."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--coarser", type=count, default=0, help="leave out refinements (0)")
    arguments = parser.parse_args()
    say("| Flow | Unknowns | Newton | Krylov | Seconds | Value | Published | Off by |")
    say("|---|--:|--:|--:|--:|--:|--:|--:|")
    is_missed = False
    for published, share, run in cases(arguments.coarser):
        started = time.perf_counter()
        problem, values = run()
        unknowns = problem.u.x.index_map.size_global * problem.u.x.block_size
        work = f"{unknowns} | {problem.newton_steps} | {problem.linear_iterations}"
        work += f" | {time.perf_counter() - started:.0f}"
        gaps = np.abs(np.divide(values, list(published.values())) - 1)
        for (name, wanted), value, gap in zip(published.items(), values, gaps, strict=True):
            say(f"| {name} | {work} | {value:.6g} | {wanted} | {100 * gap:.3f} % |")
            work = "| | |"
        is_missed |= gaps[0] > share
    sys.exit(int(is_missed))


if __name__ == "__main__":
    main()
