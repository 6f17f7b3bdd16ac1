"""The term of the penalty on the walls, where it sees only the fixed directions of u.

The penalty's loops run on a copy of each wall's cell, whose side holds the jump that counts.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..spaces.discretization import Discretization
from ..spaces.walls import Walls
from .penalty import PenalizedSides, Penalty, penalized_facets
from .term import Blocks, Term


class WallPenalty(Term):
    """J(u; ·) on the walls, with the law of the `penalty` on the other facets."""

    def __init__(
        self, discrete: Discretization, walls: Walls, u: fem.Function, penalty: Penalty
    ) -> None:
        self._discrete = discrete
        self._walls = walls
        self._u = u
        self._penalty = penalty
        copies = np.arange(len(walls.cells))
        whole = penalized_facets(discrete)
        slots = np.zeros_like(whole.slots[walls.cells])
        slots[copies, walls.facets] = 1 + copies
        facets = whole._replace(
            across=whole.across[walls.cells],
            slots=slots,
            lengths=whole.lengths[walls.cells],
            areas=np.where(slots > 0, whole.areas[walls.cells], 0.0),
        )
        self._sides = PenalizedSides(discrete, facets, penalty.field(walls.cells))
        self._copies = copies
        self._on = whole.on[walls.facets]
        self._nodes = discrete.broken.dofmap.list[walls.cells[:, None], self._on]

    def is_affine(self) -> bool:
        """Tell whether the penalty is."""
        return self._penalty.is_affine()

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add the term."""
        np.add.at(F.array.reshape(-1, self._discrete.width), self._nodes, self._forces())

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Add the derivative to the blocks of the sides."""
        walls = self._walls
        own = np.empty((len(walls.cells), *blocks.sides.shape[1:]))
        self._sides.linearize(self._penalty.law(), *self._state(), is_first, own)
        blocks.sides[walls.cells, walls.facets] += walls.sandwich(own[self._copies, walls.facets])

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides, for each component."""
        is_chosen = sides[self._walls.cells, self._walls.facets]
        return np.asarray(self._forces()[is_chosen].sum(axis=(0, 1)))

    def _forces(self) -> np.ndarray:
        """Return the residual by wall, node of the side and component."""
        data, u = self._state()
        residual = np.zeros_like(u)
        self._sides.add(self._penalty.law(), data, u, residual)
        return self._walls.tested(self._by_cell(residual)[self._copies[:, None], self._on])

    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the data and the u of the copies."""
        discrete = self._discrete
        walls = self._walls
        data = discrete.data.at_points
        u = np.zeros(len(walls.cells) * discrete.broken.element.space_dimension)
        traces = walls.traces(self._u.x.array.reshape(-1, discrete.width)[self._nodes])
        self._by_cell(u)[self._copies[:, None], self._on] = traces
        return np.concatenate([data[:1], walls.jumps(data[walls.slots])]), u

    def _by_cell(self, vector: np.ndarray) -> np.ndarray:
        dofmap = self._discrete.broken.dofmap
        return vector.reshape(-1, dofmap.list.shape[1], dofmap.bs)
