"""Nested iteration: each mesh of a hierarchy starts from the solution on its parent."""

import functools
from collections.abc import Callable, Iterator

from dolfinx.mesh import Mesh

from ..backend.mpi.failures import guarded
from ..backend.mpi.numbering import owned_sizes
from ..meshes.tagged import TaggedMesh, bare, refine
from ..solvers.newton import CHEAP_SIZE
from .problem import Problem

# A coarse mesh only gives a start. Yet a cheap one is solved well: for p > 2 the tolerance hardly
# sees an error where ∇u vanishes, and on a fine mesh Newton's method is slow to remove it.
_ROUGH = 5e-3
_WELL = 1e-5


def nested_problems[M: (Mesh, TaggedMesh), P: Problem](
    pose: Callable[[M], P], mesh: M, levels: int, tolerance: Callable[[P, int], float]
) -> Iterator[P]:
    """Yield the solved problem on the mesh, and then on each of `levels` refinements.

    `tolerance` takes a problem and its level, and holds where it is looser than `snes_rtol`.
    """
    if levels < 0:
        raise ValueError(f"levels must be 0, 1, 2, ..., not {levels}.")
    start = None
    comm = bare(mesh).comm
    for level in range(levels + 1):
        mesh = refine(mesh) if level else mesh
        problem = guarded(comm, functools.partial(pose, mesh))
        problem.solve(start=start, tolerance=tolerance(problem, level))
        start = problem.system.as_start()
        yield problem
        del problem  # Its matrices go before the next level's come.


def solve_nested[M: (Mesh, TaggedMesh), P: Problem](
    pose: Callable[[M], P], mesh: M, levels: int
) -> P:
    """Solve on a coarse mesh and on `levels` refinements, and return the finest problem.

    It calls `pose` on each mesh, and solves in turn. This is the fastest way to a large solution,
    as the continuation runs on the coarse mesh only.

    Args:
        pose: Builds the problem on a mesh, which is of the same type as `mesh`.
        mesh: The coarse `Mesh` or `TaggedMesh`.
        levels: The number of refinements.
    """

    def tolerance(problem: P, level: int) -> float:
        if level == levels:
            return 0.0
        is_cheap = level < levels - 2 or owned_sizes(problem.u.function_space)[1] <= CHEAP_SIZE
        return _WELL if is_cheap else _ROUGH

    problems = nested_problems(pose, mesh, levels, tolerance)
    for _ in range(levels):
        next(problems)
    return next(problems)
