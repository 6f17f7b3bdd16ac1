"""The adaptive loop: solve, estimate, mark, refine."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..accuracy.estimator import Assessment, Estimate
from ..accuracy.marking import dorfler
from ..backend.mpi.failures import guarded
from ..backend.mpi.numbering import owned_sizes
from ..backend.mpi.ranks import num_cells
from ..meshes.geometry import bounding_box, cell_corners
from ..meshes.shaped import shifts_of
from ..meshes.tagged import TaggedMesh, bare, refine
from ..solvers.newton import TOLERANCE
from .problem import Problem

_ALGEBRAIC = 0.1  # The solver's error on a mesh that is not the last, against the estimate.
_NEGLIGIBLE = 1e-5  # The same on the last one, unless the solver's own tolerance is looser.
_FIRST_ACCURACY = 1e-4  # The solver's tolerance on the first mesh, which has no estimate to go by.
_LEAST_ACCURACY = 1e-2  # Its loosest one, however large the estimate is.
_NOISE = 1e-9  # An estimate this small against the solution is the solver's and rounding's.
_NARROWEST = 1e-13  # A cell's width against its coordinates.
_SMALLEST = 1e-40  # And against the domain, near the origin of a mesh that has no periods.


class _Obstacle(NamedTuple):
    """What keeps a mesh from being refined. Rounding earns a warning even without a tolerance."""

    reason: str
    is_rounding: bool


_ONLY_NOISE = _Obstacle("what is left is rounding, and the solver's own error", is_rounding=True)
_TOO_NARROW = _Obstacle(
    "most of it lies in cells that rounding in double precision keeps from splitting",
    is_rounding=True,
)


def solve_adaptive[M: (Mesh, TaggedMesh), P: Problem](
    pose: Callable[[M], P],
    mesh: M,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    callback: Callable[[P, Estimate], object] | None = None,
    *,
    share: float = 0.5,
    progress: bool = True,
) -> P:
    """Refine where the estimated error is, and return the problem on the last mesh. Collective.

    This is the :doc:`adaptive loop </adaptivity>`. It warns if `max_dofs` ends it short of the
    tolerance, or if rounding ends it.

    Args:
        pose: Builds the problem on a mesh, which is of the same type as `mesh`.
        mesh: The first `Mesh` or `TaggedMesh`.
        tolerance: Stop when the estimate η is at most this, and so is any layer that it may hide.
        max_dofs: Stop with the last mesh of at most this many unknowns.
        callback: Sees each solved problem and its estimate.
        share: The cells that are split hold this share of η².
        progress: Whether rank 0 prints a line for each mesh.
    """
    _check(mesh, tolerance, max_dofs, share)
    comm = bare(mesh).comm
    start = None
    accuracy = _FIRST_ACCURACY
    number = 0
    while True:
        problem = guarded(comm, functools.partial(pose, mesh))
        V = problem.u.function_space
        if V.mesh is not bare(mesh):
            raise ValueError("pose must build its problem on the mesh that it is given.")
        dofs = owned_sizes(V)[1]
        if max_dofs is not None and dofs > max_dofs:
            raise ValueError(f"The first mesh has {dofs} unknowns, over max_dofs = {max_dofs}.")
        problem.solve(start=start, tolerance=accuracy)
        found = Assessment(problem)
        work = f"{problem.newton_steps} Newton steps, {problem.linear_iterations} Krylov iterations"
        finer, obstacle = _next_mesh(problem, mesh, found, tolerance, max_dofs, share)
        if finer is None:
            problem.polish(min(TOLERANCE, _NEGLIGIBLE * found.relative))
            found = Assessment(problem)
            if obstacle is None:
                finer, obstacle = _next_mesh(problem, mesh, found, tolerance, max_dofs, share)
        eta = found.estimate
        if progress and comm.rank == 0:
            print(f"mesh {number}: {dofs} unknowns, estimate {eta.total:.3e}, {work}", flush=True)
        if callback is not None:
            guarded(comm, functools.partial(callback, problem, eta))
        if finer is None:
            if obstacle is not None and (tolerance is not None or obstacle.is_rounding):
                warnings.warn(f"{_ending(found, tolerance)}: {obstacle.reason}.", stacklevel=2)
            return problem
        mesh = finer
        start = problem.system.as_start()
        number += 1
        accuracy = min(_LEAST_ACCURACY, _ALGEBRAIC * found.relative)
        del problem  # Its matrices go before the next mesh's come.


def _next_mesh[M: (Mesh, TaggedMesh)](
    problem: Problem,
    mesh: M,
    found: Assessment,
    tolerance: float | None,
    max_dofs: int | None,
    share: float,
) -> tuple[M | None, _Obstacle | None]:
    """Return the refined mesh, or None and what stands in its way, if anything does."""
    if found.worst <= (tolerance or 0.0):
        return None, None
    if found.relative <= _NOISE:
        return None, _ONLY_NOISE
    cells = bare(mesh)
    comm = cells.comm
    x = cell_corners(cells, slice(num_cells(cells)))
    smallest = _NARROWEST if len(shifts_of(cells)) else _SMALLEST
    least = np.maximum(
        _NARROWEST * np.abs(x).max(axis=(1, 2)), smallest * math.dist(*bounding_box(cells))
    )
    squares = found.priorities * (np.ptp(x, axis=1).max(axis=1) > least)
    if comm.allreduce(squares.sum()) < comm.allreduce(found.priorities.sum()) / 2:
        return None, _TOO_NARROW
    finer = refine(mesh, cells=dorfler(comm, squares, share))
    if max_dofs is not None:
        dofs = owned_sizes(fem.functionspace(bare(finer), problem.u.ufl_element()))[1]
        if dofs > max_dofs:
            reason = f"the next mesh has {dofs} unknowns, over max_dofs = {max_dofs}"
            return None, _Obstacle(reason, is_rounding=False)
    return finer, None


def _ending(found: Assessment, tolerance: float | None) -> str:
    """Say how far from the tolerance the loop has ended."""
    ending = f"The refinement ends at an estimate of {found.estimate.total:.3g}"
    if tolerance is None:
        return ending
    if found.estimate.total <= tolerance:
        ending += f", which may hide a layer with an error of {found.worst:.3g}"
    return f"{ending}, above the tolerance {tolerance:g}"


def _check(mesh: object, tolerance: float | None, max_dofs: int | None, share: float) -> None:
    if not isinstance(mesh, Mesh | TaggedMesh):
        raise TypeError(f"mesh must be a Mesh or a qodg.TaggedMesh, not a {type(mesh).__name__}.")
    if tolerance is None and max_dofs is None:
        raise ValueError("solve_adaptive needs a tolerance, max_dofs or both.")
    for name, limit in ("tolerance", tolerance), ("max_dofs", max_dofs):
        if limit is not None and not 0 < limit < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {limit}.")
    if not 0 < share <= 1:
        raise ValueError(f"share must lie above 0 and be at most 1, not {share}.")
