"""Rates, effectivity and iteration counts of the adaptive loop, as a table.

    mpirun -n 2 python benchmarks/adaptivity.py [--max-dofs N]

The rate is the s in `natural` ~ N^(-s/d) over the last factor of 4 in N, ideally k. The other
columns cover the meshes from the middle of the run on.
"""

import argparse
import functools
import math
import warnings
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_box, create_rectangle, exterior_facet_indices
from ufl.core.expr import Expr

import dolfinx_qodg as qodg
from dolfinx_qodg import studies
from dolfinx_qodg.studies.command_line import say

COMM = MPI.COMM_WORLD

type Case = tuple[Callable[[Mesh], qodg.PrimalProblem], Callable[..., qodg.Errors], Mesh]


def published(p: float, rho: float, k: int) -> Case:
    """Return the paper's benchmark."""
    case = studies.Benchmark("ldg", p, rho, degree=k)
    return case.pose, case.errors, studies.square_mesh()


def radial(mesh: Mesh, exponent: float, factor: float = 1.0) -> Expr:
    """Return factor · |x|^exponent."""
    x, (half, factor) = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, [exponent / 2, factor])
    return factor * ufl.exp(half * ufl.ln(ufl.inner(x, x)))


def with_data(
    exact: Callable[[Mesh], Expr], law: qodg.Law, k: int, mesh: Mesh, is_point: bool
) -> Case:
    """Return the problem with an exact solution that is singular at the origin."""

    def pose(mesh: Mesh) -> qodg.PrimalProblem:
        V, dim = fem.functionspace(mesh, ("DG", k)), mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        data, origin = (
            qodg.Dirichlet(exact(mesh), exterior_facet_indices(mesh.topology)),
            [[0] * dim],
        )
        L = ufl.inner(law(ufl.grad(exact(mesh))), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        load = qodg.PointLoad(origin) if is_point else L
        return qodg.PrimalProblem(V, law, load, dirichlet=data, singular_points=origin)

    return pose, lambda P: qodg.errors(P, ufl.grad(exact(P.u.function_space.mesh))), mesh


def point_source(p: float, k: int) -> Case:
    """Return a unit source at the centre of a square."""
    gamma, flux = (p - 2) / (p - 1), 1 / (2 * math.pi)
    exact = functools.partial(radial, exponent=gamma, factor=-(flux ** (1 / (p - 1))) / gamma)
    mesh = create_rectangle(COMM, [[-0.5, -0.5], [0.5, 0.5]], [4, 4])
    return with_data(exact, qodg.PowerLaw(p), k, mesh, is_point=True)


def in_space(p: float, rho: float) -> Case:
    """Return |x|^b in a cube, with the b that allows uniform meshes the rate ρ and little more."""
    exact = functools.partial(radial, exponent=1.01 - (3 - 2 * rho) / p)
    mesh = create_box(COMM, [[-1] * 3, [1] * 3], [2] * 3)
    return with_data(exact, qodg.PowerLaw(p, 0.01), 1, mesh, is_point=False)


def measure(case: Case, max_dofs: int) -> dict[str, np.ndarray | float]:
    """Run the loop, and return what the table shows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rounding")
        records, _ = studies.adaptive_study(*case, max_dofs=max_dofs)
    columns = {key: np.array([record[key] for record in records]) for key in records[-1]}
    N, error, late = columns["dofs"], columns["natural"], slice(len(records) // 2, None)
    first = np.flatnonzero(N[-1] / 4 >= N).max(initial=0)
    return {
        "dofs": N[-1],
        "error": error[-1],
        "rate": case[2].topology.dim
        * math.log(error[first] / error[-1])
        / math.log(N[-1] / N[first]),
        **{part: (columns["estimate"] / columns[part])[late] for part in ("natural", "total")},
        "krylov": (columns["linear_iterations"] / columns["newton_steps"])[late],
    }


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--max-dofs", type=int, default=200_000)
    most, cases = parser.parse_args().max_dofs, {}
    for p in 1.5, 3, 4.5:
        for rho in 0.5, 0.2:
            for k in 1, 2, 3:
                cases[f"2D | {p} | {rho} | {k}"] = functools.partial(published, p, rho, k)
            cases[f"3D | {p} | {rho} | 1"] = functools.partial(in_space, p, rho)
    for k in 1, 2:
        cases[f"point source | 3 | | {k}"] = functools.partial(point_source, 3, k)
    say("| Case | p | ρ | k | Unknowns | `natural` | Rate | η / `natural` | η / `total` | Krylov |")
    say("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for name in sorted(cases):
        row = measure(cases[name](), most)
        ratios = (f"{row[part].min():.2f}–{row[part].max():.2f}" for part in ("natural", "total"))
        krylov = row["krylov"]
        say(
            f"| {name} | {row['dofs']:,} | {row['error']:.1e} | {row['rate']:.2f} | "
            f"{' | '.join(ratios)} | {krylov.min():.0f}–{krylov.max():.0f} |"
        )


if __name__ == "__main__":
    main()
