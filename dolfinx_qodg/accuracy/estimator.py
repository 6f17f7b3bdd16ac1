"""The estimated error: as users read it, and as it steers the adaptive loop."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # It imports a part at its first use.
from dolfinx import fem

from ..backend.mpi.sharing import new_function
from ..meshes.geometry import cell_corners
from ..system.system import System
from .errors import Solved
from .indicators import indicators

# Between these shares of the solution's gradient, a cell's error comes to count as a layer's.
_RESOLVED = 0.35
_UNRESOLVED = 0.7


@dataclass(frozen=True)
class Estimate:
    """The estimated error.

    Attributes:
        total: η, in the units of `Errors.total` and the same on all ranks.
        cells: The η_K² of the cells as a DG0 Function. They add up to η².
    """

    total: float
    cells: fem.Function


def estimate(problem: Solved) -> Estimate:
    """Return the `Estimate` of the error of a problem's current solution. Collective."""
    return Assessment(problem).estimate


class Assessment:
    """All that the indicators say about a solution.

    Attributes:
        estimate: η, which counts a layer where the solution is plainly unresolved.
        worst: η if all that terms in u take up of the residual were a layer's.
        priorities: The owned cells' shares of its square, with each component against its own size.
            They count less near a point load of infinite energy.
        relative: The η of the component for which it is largest, against that size.
    """

    def __init__(self, problem: Solved) -> None:
        if not problem.is_solved:
            raise ValueError("estimate needs a solution: call problem.solve() first.")
        system = problem.system
        discrete = system.discrete
        comm = system.discrete.comm
        with problem.as_solved():
            errors, layers, solution = indicators(system)
        sizes = comm.allreduce(solution.sum(axis=0))
        typical = np.maximum(solution, discrete.volumes[:, None] / discrete.volume * sizes)
        doubt = np.interp(np.sqrt(errors / typical), [_RESOLVED, _UNRESOLVED], [0, 1])
        squares = errors + doubt * layers
        totals = comm.allreduce(squares.sum(axis=0))
        if not np.isfinite(totals).all():
            raise ValueError("The estimate is NaN or infinite: check the load and the law.")

        cells = new_function(discrete.constants, "indicator")
        cells.x.array[: discrete.num_cells] = squares.sum(axis=1)
        cells.x.scatter_forward()
        self.estimate = Estimate(math.sqrt(totals.sum()), cells)
        self.worst = math.sqrt(comm.allreduce((errors + layers).sum()))
        if system.law.is_built_in:  # Its components share their units.
            sizes[:] = sizes.max()
            totals = totals.sum()
        self.priorities = ((errors + layers) / sizes).sum(axis=1) * _away_from_points(system)
        self.relative = math.sqrt((totals / sizes).max())


def _away_from_points(system: System) -> np.ndarray | float:
    """Return a weight by owned cell with which point loads have a finite energy.

    Without it the cells at such a point would be the only ones that are ever refined.
    """
    discrete = system.discrete
    p = system.law.p
    sources = system.terms.load.parts.sources
    if not sources or p > discrete.dim:
        return 1.0
    tree = scipy.spatial.KDTree(np.vstack([source.points for source in sources]))
    corners = cell_corners(discrete.mesh, slice(discrete.num_cells))
    distances = tree.query(corners)[0].max(axis=1, initial=0.0)
    distances = np.maximum(distances, discrete.spacings)
    return np.asarray((distances / discrete.diameter) ** (2 + (discrete.dim - p) / (p - 1)))
