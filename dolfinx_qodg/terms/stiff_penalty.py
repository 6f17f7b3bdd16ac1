"""The penalty on the jumps that a law resists far more than others.

    α ⟨{n · X n} [[u]] / h_F, [[z]]⟩        X: the share of the tangent S' that c leaves out

For S = 2μ sym A + λ tr A I this is λ on the normal jump alone, which does not lock (Hansbo and
Larson, 2002). `iidg` and `sip` need it to be stable. The other schemes are stable without it.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.mpi.sharing import new_function
from ..forms.statements import Facet, default_alpha, penalty
from ..probing.own_law import BuiltInLaw
from ..spaces.discretization import Discretization
from ..spaces.facet_geometry import by_side
from .penalty import penalized_facets
from .term import Blocks, Term


class StiffPenalty(Term):
    """That term and its derivative, for a vector u. X lags."""

    def __init__(self, discrete: Discretization, u: fem.Function, measured: BuiltInLaw) -> None:
        self._discrete = discrete
        self._u = u
        self._measured = measured
        self._shape = (discrete.width, discrete.dim) * 2
        self._X = new_function(discrete.space(0, True, self._shape))
        self._facets = penalized_facets(discrete)
        self._normals = discrete.slopes / np.linalg.norm(discrete.slopes, axis=2, keepdims=True)

    def form(self) -> ufl.Form:
        """Return the term in UFL."""
        discrete = self._discrete
        alpha = default_alpha(discrete.degree)
        a, i, b, j = ufl.indices(4)

        def flux(A: Expr, F: Facet) -> Expr:
            X = F.mean(self._X)
            n = F.normal if not discrete.is_curved else self._flat_normal(F)
            return ufl.as_tensor(alpha * n[i] * X[a, i, b, j] * n[j] * A[b], (a,))

        return penalty(discrete, self._u, ufl.TestFunction(discrete.broken), flux)

    def follow(self) -> None:
        """Set X from the last measure of the law."""
        if (excess := self._measured.excess()) is not None:
            self._X.x.array[: excess.size] = excess.ravel()
            self._X.x.scatter_forward()

    def lagged(self) -> list[np.ndarray]:
        """Return the array of X."""
        return [self._X.x.array]

    def is_affine(self) -> bool:
        """At a fixed X it is."""
        return True

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add the term."""
        nodes = self._discrete.broken.dofmap.list.shape[1]
        by_cell = F.array.reshape(-1, nodes, self._discrete.width)
        for on, part in zip(self._facets.on, self._forces().swapaxes(0, 1), strict=True):
            by_cell[:, on] += part

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Add the derivative to the blocks of the sides."""
        mass = self._facets.basis.T * self._facets.weights @ self._facets.basis
        sides = blocks.sides
        own = np.einsum("ij,cfab->cfiajb", mass, self._weights()).reshape(sides.shape)
        if (walls := self._discrete.walls) is not None:
            own[walls.cells, walls.facets] = walls.sandwich(own[walls.cells, walls.facets])
        sides += own

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of the term for z = 1 on some sides, for each component."""
        return np.asarray(self._forces()[sides].sum(axis=(0, 1)))

    def _flat_normal(self, F: Facet) -> Expr:
        n = ufl.as_vector(
            [by_side(self._discrete.mesh, n) for n in np.moveaxis(self._normals, 2, 0)]
        )
        return n("+") if F.is_interior else n

    def _weights(self) -> np.ndarray:
        """Return α |F| {n · X n} / h_F by cell and facet."""
        discrete = self._discrete
        facets = self._facets
        n = self._normals
        X = self._X.x.array.reshape(-1, *self._shape)
        neighbours = discrete.sides.opposite.reshape(facets.slots.shape) // (discrete.dim + 1)
        mean = (X[: len(neighbours), None] + X[neighbours]) / 2
        factor = default_alpha(discrete.degree) * facets.areas / facets.lengths
        return np.asarray(np.einsum("cfi,cfaibj,cfj->cfab", factor[..., None] * n, mean, n))

    def _forces(self) -> np.ndarray:
        """Return the residual by cell, facet, node of the side and component."""
        moments = self._facets.basis.T * self._facets.weights @ self._discrete.jumps(self._u)
        forces = np.einsum("cfab,cfjb->cfja", self._weights(), moments)
        if (walls := self._discrete.walls) is not None:
            forces[walls.cells, walls.facets] = walls.tested(forces[walls.cells, walls.facets])
        return np.asarray(forces)
