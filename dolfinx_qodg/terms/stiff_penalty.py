"""The penalty on the jumps that a law resists far more than others.

    α ⟨{n · X n} [[u]] / h_F, [[z]]⟩        X: the share of the tangent S' that c leaves out

For S = 2μ sym A + λ tr A I this is λ on the normal jump alone, which does not lock (Hansbo and
Larson, 2002). `iidg` and `sip` need it to be stable. The other schemes are stable without it.

On a curved facet [[u]] ⊗ n is projected on P_k first, which `form` cannot say. Without that the
turning normal would stiffen the whole jump, and with the chord's normal `sip` would be unstable.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.mpi.sharing import new_function
from ..forms.statements import Facet, default_alpha, penalty
from ..meshes.mapping import area_vectors
from ..probing.own_law import BuiltInLaw
from ..spaces.discretization import Discretization
from .penalty import add_by_side, penalized_facets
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
        self._mass = self._facets.basis.T * self._facets.weights @ self._facets.basis
        self._bent = discrete.bent.cells
        self._times_normal = _times_normal(discrete)

    def form(self) -> ufl.Form:
        """Return the term in UFL."""
        discrete = self._discrete
        alpha = default_alpha(discrete.degree)
        a, i, b, j = ufl.indices(4)

        def flux(A: Expr, F: Facet) -> Expr:
            X = F.mean(self._X)
            n = F.normal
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
        add_by_side(self._discrete, self._forces(), F)

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Add the derivative to the blocks of the sides."""
        sides = blocks.sides
        X = self._means()
        own = np.einsum("ij,cfab->cfiajb", self._mass, self._on_flat(X))
        own[self._bent] = np.einsum("cfiaqb,qj->cfiajb", self._on_bent(X), self._facets.basis)
        own = own.reshape(sides.shape)
        if (walls := self._discrete.walls) is not None:
            own[walls.cells, walls.facets] = walls.sandwich(own[walls.cells, walls.facets])
        sides += own

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of the term for z = 1 on some sides, for each component."""
        return np.asarray(self._forces()[sides].sum(axis=(0, 1)))

    def _means(self) -> np.ndarray:
        """Return α |F| {X} / h_F by cell and facet."""
        discrete = self._discrete
        facets = self._facets
        X = self._X.x.array.reshape(-1, *self._shape)
        neighbours = discrete.sides.opposite.reshape(facets.slots.shape) // (discrete.dim + 1)
        mean = X[neighbours]
        mean += X[: len(neighbours), None]
        factor = default_alpha(discrete.degree) * facets.areas / facets.lengths / 2
        mean *= factor[..., None, None, None, None]
        return np.asarray(mean)

    def _on_flat(self, X: np.ndarray) -> np.ndarray:
        """Return n · X n by cell and facet."""
        return np.asarray(np.einsum("cfi,cfaibj,cfj->cfab", self._normals, X, self._normals))

    def _on_bent(self, X: np.ndarray) -> np.ndarray:
        """Return by bent cell and facet the matrix from the jump at the points to the residual."""
        N = self._times_normal
        tested = np.einsum("ml,cflpx,pi->cfixm", self._mass, N, self._facets.basis, optimize=True)
        products = np.einsum("cfixm,cfmqy->cfixqy", tested, N)
        return np.asarray(np.einsum("cfixqy,cfaxby->cfiaqb", products, X[self._bent]))

    def _forces(self) -> np.ndarray:
        """Return the residual by cell, facet, node of the side and component."""
        X = self._means()
        jumps = self._discrete.jumps(self._u)
        moments = self._facets.basis.T * self._facets.weights @ jumps
        forces = np.einsum("cfab,cfjb->cfja", self._on_flat(X), moments)
        forces[self._bent] = np.einsum("cfiaqb,cfqb->cfia", self._on_bent(X), jumps[self._bent])
        if (walls := self._discrete.walls) is not None:
            forces[walls.cells, walls.facets] = walls.tested(forces[walls.cells, walls.facets])
        return np.asarray(forces)


def _times_normal(discrete: Discretization) -> np.ndarray:
    """Return, by bent cell and facet, what takes t at the points to the nodes of t n ds / |F|."""
    rule = discrete.sides.tables
    cells = discrete.bent.cells
    by_facet = [area_vectors(discrete.mesh, cells, f, x) for f, x in enumerate(rule.points)]
    normals = np.stack(by_facet, axis=1) / discrete.facet_sizes.areas[cells, :, None, None]
    return np.asarray(np.einsum("jq,cfqx->cfjqx", rule.projection, normals))
