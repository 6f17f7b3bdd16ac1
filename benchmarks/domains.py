"""Rates and iteration counts on a disc and a ball, with curved cells and with straight ones.

    python benchmarks/domains.py

The exact solution of the law with p = 3 is 3 y on the unit sphere. The straight cells have the same
vertices, and the same data. Each level starts from the one before.
"""

import argparse
import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_qodg as qodg
from dolfinx_qodg.studies.command_line import say

LAW = qodg.PowerLaw(3.0)


def polyhedron(dim: int) -> mesh.Mesh:
    """Return a square or an octahedron around its centre, with its corners on the unit sphere."""
    points = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    corners = itertools.product(*([1 + axis, 1 + dim + axis] for axis in range(dim)))
    return distributed(points, np.array([[0, *ends] for ends in corners]))


def distributed(points: np.ndarray, cells: np.ndarray) -> mesh.Mesh:
    """Return the mesh of some simplices, which every rank gives."""
    dim = points.shape[1]
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", ["triangle", "tetrahedron"][dim - 2], 1, shape=(dim,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(MPI.COMM_WORLD, cells[own], element, points[own], partitioner)


def rim(domain: mesh.Mesh) -> np.ndarray:
    """Return the boundary facets."""
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    return mesh.exterior_facet_indices(domain.topology)


def onto(x: np.ndarray) -> np.ndarray:
    """Project on the unit sphere."""
    return x / np.linalg.norm(x, axis=0)


def solved(
    domain: mesh.Mesh, k: int, start: fem.Function | None
) -> tuple[qodg.PrimalProblem, float]:
    """Return the solved problem and its error."""
    x = ufl.SpatialCoordinate(domain)
    gradient = ufl.grad((1 - ufl.dot(x, x)) * ufl.exp(x[0] / 2) + 3 * x[1])
    V = fem.functionspace(domain, ("DG", k))
    L = ufl.inner(LAW(gradient), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    data = qodg.Dirichlet(lambda x: 3 * onto(x)[1], rim(domain))
    problem = qodg.PrimalProblem(V, LAW, L, dirichlet=data)
    problem.solve(start=start)
    return problem, qodg.errors(problem, gradient).total


def study(dim: int, k: int, levels: int) -> None:
    """Print a row for the curved cells, and one for the straight ones."""
    straight = polyhedron(dim)
    curved = qodg.curve(straight, rim(straight), onto, k)
    starts: list[fem.Function | None] = [None, None]
    errors: list[list[float]] = [[], []]
    for level in range(1, levels + 1):
        curved = qodg.refine(curved)
        straight = qodg.refine(straight)
        corners = curved.geometry.dofmaps[0][:, : dim + 1]
        straight.geometry.x[straight.geometry.dofmaps[0]] = curved.geometry.x[corners]
        for i, domain in enumerate([curved, straight]):
            problem, error = solved(domain, k, starts[i])
            starts[i] = problem.u
            errors[i].append(error)
            if level == levels:
                cells = domain.topology.index_map(dim).size_global
                rate = np.log2(errors[i][-2] / error)
                say(
                    f"| {dim} | {k} | {cells} | {['curved', 'straight'][i]} | {error:.1e} | "
                    f"{rate:.2f} | {problem.newton_steps} | {problem.linear_iterations} |"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=3, help="in 3D, and two more in 2D (3)")
    levels = max(parser.parse_args().levels, 2)
    if MPI.COMM_WORLD.size > 1:
        parser.error("run it on one rank, where both meshes have the same numbering")
    say("| d | k | Cells | Shape | Error | Rate | Newton | Krylov |")
    for dim, k in itertools.product([2, 3], [2, 3]):
        study(dim, k, levels + 2 * (3 - dim))
