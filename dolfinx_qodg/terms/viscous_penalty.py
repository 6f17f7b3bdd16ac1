"""The penalty of a flow. It is linear in the jumps, and acts at the nodes of each facet.

    J(u; z) = Σ_F mean over its nodes of (α ν |F| / h_F + r |K| / 2) [[u]] · [[z]]

ν is the fluid's viscosity, and r the size of the load's derivative by u. E carries a jump at a node
into all cells around it, so each node takes the largest values of these. The part of r that a
clock's rates make up acts on the change of the jumps.

A flow needs its jumps to keep its volume, and locks where they are far stiffer than the fluid. The
shifted law would be so at small jumps for p < 2 and at slow strains for p > 2, and a weight that
is linear between the vertices would be so beside a stiff material.
"""

import dataclasses
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..laws.relaxation import Relaxation
from ..probing.ratchet import Ratchet
from ..spaces.discretization import Discretization
from .load import FixedLoad
from .penalty import add_by_side, largest_around, penalized_facets
from .stress import Stress
from .term import Blocks, Term

_DEAD = 1e-3  # Against the mean strain rate. For p > 2 a slower one would leave the jumps free.


def flow_alpha(discrete: Discretization) -> float:
    """Return the default α. A larger one raises the errors, and a smaller one the iterations.

    Crouzeix-Raviart's jumps have no moments, so it needs only enough for Korn's inequality.
    """
    return 2.0 if discrete.is_cr else 3.0 * discrete.degree**2


class Past(NamedTuple):
    """The `weights` of a clock's rates, and the `jumps` one and two steps back."""

    weights: fem.Constant
    jumps: list[fem.Function]


@dataclasses.dataclass
class Memory:
    """Where a clock leaves the `past`. It outlasts a system."""

    past: Past | None = None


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
        load: FixedLoad,
        stress: Stress,
        memory: Memory,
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
        self._memory = memory
        self._inertial = np.zeros_like(self._weights)  # Their part that the rates make up.
        self._steady: np.ndarray | None = None  # The part in r without the rates, if there are any.
        self._ratchet = Ratchet()
        self.viscosities = np.ones(discrete.num_cells)

    def read(self) -> None:
        """Find out how large the terms in u are without their rates. The load must be read next."""
        past = self._memory.past
        self._steady = None
        self._inertial[:] = 0
        if past is not None and past.weights.value[0]:
            weights = past.weights.value.copy()
            past.weights.value = 0.0
            try:
                self._steady = self._in_r(self._load.sizes_anew())
            finally:
                past.weights.value = weights

    def follow(self) -> None:
        """Set the weights for the current strain rate."""
        on = self._facets.on
        relative = self._over_pivot()
        unlimited = relative * self._stress.measured.last_sizes()[:, 0]
        self.viscosities = np.minimum(unlimited, np.asarray(self._relaxation.stage.limit).min())
        if self._alpha is None:
            stiffness = flow_alpha(self._discrete) * self.viscosities
        else:
            stiffness = self._alpha * self._relaxation.numbers.viscosity[0] * relative
        weights = self._shapes * self.at_nodes(stiffness)[:, on] / on.shape[1]
        if self._load.holds_u:
            weights += (in_r := self._in_r(self._load.sizes()))
            if self._steady is not None:
                self._inertial[:] = np.maximum(in_r - self._steady, 0)
        self._weights[:] = self._ratchet.moved(self._weights, weights)

    def lagged(self) -> list[np.ndarray]:
        """Return the weights, by owned cell, facet and node."""
        return [self._weights, self._inertial]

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
        diagonals[:] = self._weights.repeat(self._discrete.width, axis=2)
        if (walls := self._discrete.walls) is not None:
            here = walls.cells, walls.facets
            sides[here] = walls.sandwich(sides[here] * np.eye(sides.shape[2]))

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        return np.asarray(self._forces()[sides].sum(axis=(0, 1)))

    def _in_r(self, sizes: np.ndarray) -> np.ndarray:
        """Return the weights for some r |K| by cell and component."""
        at_nodes = self.at_nodes(sizes.max(axis=1) / 2)[:, self._facets.on]
        return np.asarray((self._shapes > 0) * at_nodes / at_nodes.shape[2])

    def _over_pivot(self) -> np.ndarray:
        """Return the current power law's viscosity in each cell, over that at the pivot."""
        relaxation = self._relaxation
        numbers = relaxation.numbers
        if numbers.exponent[0] == 2:
            return np.ones(self._discrete.num_cells)
        rates = self._stress.gradient.cell_norms(relaxation.traits)[:, 0]
        least = numbers.floor[0]
        if relaxation.law.p > 2:
            least = max(least, _DEAD * np.sqrt(self._discrete.mean(rates**2)))
        base = (numbers.delta[0] + np.maximum(rates, least)) / numbers.reference[0]
        return np.asarray(base ** (numbers.exponent[0] - 2))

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
        forces = self.jumps()
        forces *= self._weights[..., None]
        if (past := self._memory.past) is not None and past.weights.value[0]:
            first, second = past.weights.value
            last, earlier = (f.x.array[: forces.size].reshape(forces.shape) for f in past.jumps)
            forces -= self._inertial[..., None] * (last - second / first * (last - earlier))
        if (walls := self._discrete.walls) is not None:
            forces[walls.cells, walls.facets] = walls.tested(forces[walls.cells, walls.facets])
        return forces
