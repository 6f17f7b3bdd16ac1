"""What keeps the velocity of a flow with terms in u in H(div).

    F(u; Π z) + ⟨w [[u · n]], [[z · n]]⟩ = 0        Π: the BDM interpolant

Π z has no normal jumps, so those of u vanish, whatever the weight w. They would otherwise have no
mass, and follow the length of each step in time. The weight only serves the preconditioner.
"""

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.by_component import CellFactors
from ..backend.matrices.products import Product, SumOfProducts, transposed
from ..operators.bdm import Projection
from ..spaces.discretization import Discretization
from .load import LoadTerm
from .term import Blocks, Term
from .viscous_penalty import ViscousPenalty

_FIRMER = 2.0  # Times the viscous penalty. It saves a tenth of the iterations.


class NormalJumps(Term):
    """That change of the equations. It acts on the sum of the terms before it.

    Attributes:
        projection: Π.
    """

    def __init__(
        self,
        discrete: Discretization,
        projection: Projection,
        penalty: ViscousPenalty,
        load: LoadTerm,
    ) -> None:
        self._discrete = discrete
        self.projection = projection
        self._penalty = penalty
        self._load = load
        self._surplus = np.zeros_like(penalty.weights)
        self._forces = projection.jumps.createVecLeft()
        self._weighing = CellFactors(projection.on_sides, self._weights)

    def follow(self) -> None:
        """Set what w has beyond the viscous penalty, which is as large as the terms in u."""
        on = self._discrete.sides.tables.on
        viscous = self._penalty.weights
        rates = self._penalty.at_nodes(self._load.sizes().max(axis=1))[:, on]
        self._surplus[:] = (viscous > 0) * rates / on.shape[1] + _FIRMER * viscous

    def lagged(self) -> list[np.ndarray]:
        """Return that part, by owned cell, facet and node."""
        return [self._surplus]

    def is_affine(self) -> bool:
        """It is."""
        return True

    def add_residual(self, F: PETSc.Vec) -> None:
        """Test the residual so far with Π z, and add the penalty."""
        projection = self.projection
        projection.transpose.mult(F, work := self._discrete.workspace)
        across = np.einsum("cfja,cfa->cfj", self._penalty.jumps(), projection.areas)
        self._forces.array[:] = across.ravel() * self._weights().ravel()
        projection.jumps.multTransposeAdd(self._forces, work, F)

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Do the same with the products so far."""
        jumps = self.projection.jumps
        self._sum = SumOfProducts(list(jacobian))
        jacobian[:] = [
            (1.0, [self.projection.transpose, self._sum.matrix]),
            (1.0, [transposed(jumps), self._weighing.matrix, jumps]),
        ]

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Give the compact matrix the part of w that the viscous penalty lacks."""
        discrete = self._discrete
        n = discrete.slopes / np.linalg.norm(discrete.slopes, axis=2, keepdims=True)
        cells, facets, nodes = self._surplus.shape
        sides = np.einsum("cfi,ij,cfa,cfb->cfiajb", self._surplus, np.eye(nodes), n, n)
        sides = sides.reshape(cells, facets, *(nodes * discrete.dim,) * 2)
        if (walls := discrete.walls) is not None:
            sides[walls.cells, walls.facets] = walls.sandwich(sides[walls.cells, walls.facets])
        blocks.near_sides.append(sides)

    def _weights(self) -> np.ndarray:
        """Return w by owned cell and node of its sides, for the jumps of the projection."""
        areas = self._discrete.facet_sizes.areas
        shares = np.where(self._discrete.sides.is_outer, 1.0, 0.5)
        weights = (self._penalty.weights + self._surplus) / (shares * areas**2)[..., None]
        return np.asarray(weights.reshape(len(areas), self.projection.on_sides.dofmap.bs))
