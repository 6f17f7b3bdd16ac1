"""Nested iteration: each mesh of a hierarchy starts from the solution on its parent."""

from collections.abc import Callable, Iterator, Sequence

from dolfinx.mesh import Mesh

from .meshes.tagged import TaggedMesh, refine
from .problems import Problem

# The last mesh but one only gives a start. Those before it are cheap, and are solved well: for
# p > 2 the tolerance hardly sees an error where ∇u vanishes, and Newton is slow to remove it.
_TOLERANCES = 0.0, 5e-3, 1e-5


def nested_problems[M: (Mesh, TaggedMesh), P: Problem](
    pose: Callable[[M], P], mesh: M, levels: int, tolerances: Sequence[float]
) -> Iterator[P]:
    """Yield the solved problem on the mesh, and then on each of `levels` refinements.

    The `tolerances` count from the finest mesh, and the last one serves all coarser meshes. Each
    holds where it is looser than `snes_rtol`.
    """
    if levels < 0:
        raise ValueError(f"levels must be 0, 1, 2, ..., not {levels}.")
    start = None
    for level in range(levels + 1):
        mesh = refine(mesh) if level else mesh
        problem = pose(mesh)
        problem._solve(start, tolerances[min(levels - level, len(tolerances) - 1)])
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
    problems = nested_problems(pose, mesh, levels, _TOLERANCES)
    for _ in range(levels):
        next(problems)
    return next(problems)
