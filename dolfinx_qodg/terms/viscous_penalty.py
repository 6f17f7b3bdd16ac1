"""The penalty of a flow. It is linear in the jumps, and acts at the nodes of each facet.

    J(u; z) = Σ_F mean over its nodes of α ν |F| / h_F [[u]] · [[z]] + r |K| [[u · n]] [[z · n]]

ν is the fluid's viscosity, and r the size of the load's derivative by u. E carries a jump at a node
into all cells around it, so each node takes the largest values of these. The BDM interpolant of z
has no normal jumps, so the terms in u leave those of u to the second part, which locks nothing.

A flow needs its jumps to keep its volume, and locks where they are far stiffer than the fluid. The
shifted law would be so at small jumps for p < 2 and at slow strains for p > 2, and a weight that
is linear between the vertices would be so beside a stiff material.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..laws.relaxation import Relaxation
from ..probing.ratchet import Ratchet
from ..spaces.discretization import Discretization
from .load import LoadTerm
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

    Attributes:
        viscosities: The law's, at the root mean square of each owned cell's strain rate.
    """

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        u: fem.Function,
        alpha: float | None,
        load: LoadTerm,
        stress: Stress,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._u = u
        self._alpha = alpha
        self._load = load
        self._stress = stress
        self._continuous = discrete.space(discrete.degree, False)
        self._facets = facets = penalized_facets(discrete)
        self._shapes = (facets.areas / facets.lengths)[..., None]
        self._weights = np.zeros(facets.across.shape)
        self._normals = discrete.slopes / np.linalg.norm(discrete.slopes, axis=2, keepdims=True)
        # The jumps of Crouzeix-Raviart follow from its interpolant, and to hold them would lock it.
        is_held = load.holds_u and not discrete.is_cr
        self._normal_weights = np.zeros_like(self._weights) if is_held else None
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
        self._weights[:] = self._ratchet.moved(self._weights, weights)
        if self._normal_weights is not None:
            rates = self.at_nodes(self._load.sizes().max(axis=1))[:, on]
            self._normal_weights[:] = (self._shapes > 0) * rates / on.shape[1]

    def lagged(self) -> list[np.ndarray]:
        """Return the weights, by owned cell, facet and node."""
        return [array for array in (self._weights, self._normal_weights) if array is not None]

    def ratchets(self) -> list[Ratchet]:
        """Return that of the weights."""
        return [self._ratchet]

    def is_affine(self) -> bool:
        """With fixed weights it is, and they are fixed if the law and the load are affine."""
        return True

    def is_nodal(self) -> bool:
        """Tell whether there are neither walls nor a normal part, which mix the components."""
        return self._discrete.walls is None and self._normal_weights is None

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add J(u; ·)."""
        add_by_side(self._discrete, self._forces(), F)

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Write J' by side."""
        sides = blocks.sides
        sides[:] = 0
        diagonals = sides if sides.ndim == 3 else np.einsum("cfkk->cfk", sides)
        diagonals[:] = self._weights.repeat(self._discrete.width, axis=2)
        if self._normal_weights is not None:
            n = self._normals
            by_node = sides.reshape(*n.shape[:2], *(self._facets.on.shape[1], n.shape[2]) * 2)
            on_normals = np.einsum("cfj,cfa,cfb->cfjab", self._normal_weights, n, n)
            np.einsum("cfjajb->cfjab", by_node)[...] += on_normals
        if (walls := self._discrete.walls) is not None:
            here = walls.cells, walls.facets
            sides[here] = walls.sandwich(sides[here])

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        return np.asarray(self._forces()[sides].sum(axis=(0, 1)))

    def at_nodes(self, by_cell: np.ndarray) -> np.ndarray:
        """Return the largest value around each node, by owned cell and node."""
        nodes = self._continuous.dofmap.list[: len(by_cell)]
        return np.asarray(largest_around(self._continuous, by_cell)[nodes])

    def _jumps(self) -> np.ndarray:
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
        jumps = self._jumps()
        forces = jumps * self._weights[..., None]
        if self._normal_weights is not None:
            across = self._normal_weights * np.einsum("cfja,cfa->cfj", jumps, self._normals)
            forces += across[..., None] * self._normals[:, :, None]
        if (walls := self._discrete.walls) is not None:
            forces[walls.cells, walls.facets] = walls.tested(forces[walls.cells, walls.facets])
        return forces
