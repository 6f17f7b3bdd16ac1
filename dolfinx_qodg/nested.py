"""Nested iteration: each mesh of a hierarchy starts from the solution on its parent."""

from collections.abc import Callable, Iterator

from dolfinx.mesh import Mesh

from .meshes.tagged import TaggedMesh, refine
from .problems import Problem

_START_TOLERANCE = 5e-3  # Enough for a solution that only serves as the next mesh's start.


def nested_problems[M: (Mesh, TaggedMesh), P: Problem](
    pose: Callable[[M], P], mesh: M, levels: int, coarse_tolerance: float, tolerance: float
) -> Iterator[P]:
    """Yield the solved problem on the mesh, and then on each of `levels` refinements.

    Where they are looser than `snes_rtol`, `tolerance` holds on the last mesh and
    `coarse_tolerance` on the others.
    """
    if levels < 0:
        raise ValueError(f"levels must be 0, 1, 2, ..., not {levels}.")
    start = None
    for level in range(levels + 1):
        mesh = refine(mesh) if level else mesh
        problem = pose(mesh)
        problem._solve(start, coarse_tolerance if level < levels else tolerance)
        start = problem.u
        yield problem
        del problem  # Its matrices go before the next level's come.


def solve_nested[M: (Mesh, TaggedMesh), P: Problem](
    pose: Callable[[M], P], mesh: M, levels: int
) -> P:
    """Solve on a coarse mesh and on `levels` refinements, and return the finest problem.

    This is the fastest way to a large solution, as the continuation runs on the coarse mesh only.

    Args:
        pose: Builds the problem on a mesh, which is of the same type as `mesh`.
        mesh: The coarse `Mesh` or `TaggedMesh`.
        levels: The number of refinements.
    """
    problems = nested_problems(pose, mesh, levels, _START_TOLERANCE, 0.0)
    for _ in range(levels):
        next(problems)
    return next(problems)
