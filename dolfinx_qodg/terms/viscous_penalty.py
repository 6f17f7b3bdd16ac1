"""The penalty of a flow. It is linear in the jumps, and acts at the nodes of each facet.

    J(u; z) = Σ_F mean over its nodes of α ν |F| / h_F [[u]] · [[z]]

ν is the fluid's viscosity. E carries a jump at a node into all cells around it, so each node takes
the largest of these.

A flow needs its jumps to keep its volume, and locks where they are far stiffer than the fluid. The
shifted law would be so at small jumps for p < 2 and at slow strains for p > 2, and a weight that
is linear between the vertices would be so beside a stiff material.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.loops.twins.compact import square
from ..laws.relaxation import Relaxation
from ..probing.ratchet import Ratchet
from ..spaces.discretization import Discretization
from .penalty import add_by_side, largest_around, penalized_facets
from .stress import Stress
from .term import Blocks, Term


def flow_alpha(discrete: Discretization) -> float:
    """Return the default α. A larger one raises the errors, and a smaller one the iterations.

    Crouzeix-Raviart's jumps have no moments, so it needs only enough for Korn's inequality.
    """
    return 2.0 if discrete.is_cr else 3.0 * discrete.degree**2


class ViscousPenalty(Term):
    """That penalty, whose weights lag. With a given `alpha`, ν is the power law's.

    Else it has a `share` of the default α, and the compact matrix has the whole.

    Attributes:
        viscosities: The law's, at the root mean square of each owned cell's strain rate.
        weights: By owned cell, facet and node.
    """

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        u: fem.Function,
        alpha: float | None,
        stress: Stress,
        share: float,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._u = u
        self._alpha = alpha
        self._stress = stress
        self._share = share if alpha is None else 1.0
        self._continuous = discrete.space(discrete.degree, False)
        self._facets = facets = penalized_facets(discrete)
        self._shapes = (facets.areas / facets.lengths)[..., None]
        self.weights = np.zeros(facets.across.shape)
        self._ratchet = Ratchet()
        self.viscosities = np.ones(discrete.num_cells)

    def follow(self) -> None:
        """Set the weights for the current strain rate."""
        on = self._facets.on
        self.viscosities = self._stress.viscosities()
        if self._alpha is None:
            stiffness = flow_alpha(self._discrete) * self.viscosities
        else:
            stiffness = (
                self._alpha * self._relaxation.numbers.viscosity[0] * self._stress.over_pivot()
            )
        weights = self._shapes * self.at_nodes(stiffness)[:, on] / on.shape[1]
        self.weights[:] = self._ratchet.moved(self.weights, weights)

    def lagged(self) -> list[np.ndarray]:
        """Return the weights."""
        return [self.weights]

    def ratchets(self) -> list[Ratchet]:
        """Return that of the weights."""
        return [self._ratchet]

    def is_affine(self) -> bool:
        """With fixed weights it is, and they are fixed if the law and the load are affine."""
        return True

    def is_nodal(self) -> bool:
        """Tell whether there are no walls, which mix the components."""
        return self._discrete.walls is None

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add J(u; ·)."""
        add_by_side(self._discrete, self._forces(), F)

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Write J' by side."""
        sides = blocks.sides
        diagonals = sides if sides.ndim == 3 else np.einsum("cfkk->cfk", sides)
        diagonals[:] = self._share * self.weights.repeat(self._discrete.width, axis=2)
        if (walls := self._discrete.walls) is not None:
            here = walls.cells, walls.facets
            sides[here] = walls.sandwich(sides[here] * np.eye(sides.shape[2]))
        if self._share < 1:
            blocks.near_sides.append((1 / self._share - 1) * square(sides))

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        return np.asarray(self._forces()[sides].sum(axis=(0, 1)))

    def at_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Return the largest value around each node, by owned cell and node."""
        nodes = self._continuous.dofmap.list[: len(by_cell)]
        return np.asarray(largest_around(self._continuous, by_cell)[nodes])

    def jumps(self) -> np.ndarray:
        """Return [[u]] by owned cell, facet, node and component."""
        discrete = self._discrete
        facets = self._facets
        values = self._u.x.array.reshape(-1, discrete.width)
        own = values.reshape(-1, *(discrete.broken.dofmap.list.shape[1], discrete.width))
        jumps = own[: discrete.num_cells, facets.on] - values.take(facets.across, axis=0)
        outer = np.nonzero(facets.slots)
        traces = values[facets.across[outer]]
        jumps[outer] = traces - discrete.data.at_nodes[facets.slots[outer]]
        if (walls := discrete.walls) is not None:
            here = walls.cells, walls.facets
            data = discrete.sides.tables.projection @ walls.jumps(
                discrete.data.at_points[walls.slots]
            )
            jumps[here] = walls.traces(values[facets.across[here]]) - data
        return np.asarray(jumps)

    def _forces(self) -> np.ndarray:
        """Return the residual in the same layout."""
        forces = self.jumps() * (self._share * self.weights)[..., None]
        if (walls := self._discrete.walls) is not None:
            forces[walls.cells, walls.facets] = walls.tested(forces[walls.cells, walls.facets])
        return forces
