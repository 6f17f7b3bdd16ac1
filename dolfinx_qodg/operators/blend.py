"""The test function of a problem with terms in u: T z = E z + θ (z - E z), cell by cell.

E is made for the diffusion. Where convection or a mass term outweighs that, z itself takes over:

    θ = s² / (1 + s²)        s = |b| h / (2 ν) + r h² / (30 ν)

T z lies in the broken W_k. In a flow the BDM interpolant stands for z, and θ is one number.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.by_component import CellFactors
from ..backend.matrices.products import Product, SumOfProducts, transposed
from ..backend.matrices.transfer import Transfer
from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.ranks import local_size
from ..backend.mpi.sharing import new_function, shared_space
from ..backend.reference import interpolation
from ..spaces.discretization import Discretization
from ..spaces.elements import shaped, smoother_element
from .bdm import Projection
from .smoothing_map import SmoothingMap

_LEAST = 1e-30  # The mean on a facet divides by the θ of its cells.
_MOST_RATIO = 1e10  # With this s, θ is 1 to rounding.


class Blend:
    """T, and D = T - E. Both take V_h to the broken W_k, and are held as their transposes.

    Args:
        discrete: That of the problem.
        E: Its smoother.
        projection: What stands for z, if z itself does not.

    Attributes:
        space: The broken W_k.
        theta: θ, by cell and component.
        transpose: Tᵀ.
        departure: Dᵀ.
    """

    def __init__(
        self, discrete: Discretization, E: SmoothingMap, projection: Projection | None = None
    ) -> None:
        self.E = E
        self.projection = projection
        element = smoother_element(discrete.dim, discrete.degree, is_broken=True)
        self.space = shared_space(discrete.mesh, shaped(element, discrete.shape))
        self.theta = new_function(discrete.space(0, True, (discrete.width,)))
        self.theta.x.array[:] = _LEAST
        self._by_cell = self.theta.x.array.reshape(-1, discrete.width)[: discrete.num_cells]
        self.polynomials = interpolation(
            element.basix_element, discrete.broken.ufl_element().basix_element
        )
        self._gather = self._embedding(E.space, np.eye(element.dim))
        self._include = self._embedding(discrete.broken, self.polynomials)
        theta = self._by_cell  # A matrix that held the blend would keep both alive.
        self._share = CellFactors(self.space, lambda: theta)
        self._rest = CellFactors(self.space, lambda: 1 - theta)

        smoothed = [E.transpose, transposed(self._gather.matrix)]
        direct = [transposed(self._include.matrix), self._share.matrix]
        self._unprojected = SumOfProducts([(1.0, list(direct))])
        if projection is not None:
            direct.insert(0, projection.transpose)
        both: Product = 1.0, direct
        self._whole = SumOfProducts([both, (1.0, [*smoothed, self._rest.matrix])])
        self._departure = SumOfProducts([both, (-1.0, [*smoothed, self._share.matrix])])
        self.transpose = self._whole.matrix
        self.departure = self._departure.matrix

    def shares(self) -> np.ndarray:
        """Return θ by owned cell and component, to be read only."""
        return self._by_cell

    def set_shares(self, theta: np.ndarray) -> None:
        """Take a new θ."""
        self._by_cell[:] = theta
        self.theta.x.scatter_forward()

    def on_continuous(self, functional: PETSc.Vec) -> fem.Function:
        """Return a functional on the broken W_k as one on W_k."""
        result = new_function(self.E.space)
        self._gather.matrix.multTranspose(functional, owned_vector(result))
        return result

    def weighted(self, functional: PETSc.Vec) -> PETSc.Vec:
        """Return θ times it."""
        return self._share.matrix @ functional

    def on_unprojected(self, functional: PETSc.Vec) -> PETSc.Vec:
        """Return it at θ z, for the basis z of V_h."""
        return self._unprojected.matrix @ functional

    def on_own(self, functional: PETSc.Vec) -> PETSc.Vec:
        """Return the same with what stands for z."""
        own = self.on_unprojected(functional)
        return own if self.projection is None else self.projection.transpose @ own

    def _embedding(self, V: fem.FunctionSpace, reference: np.ndarray) -> Transfer:
        return Transfer(self.space, V, reference, np.ones(local_size(V.dofmap.index_map)), None)


def share(ratio: np.ndarray) -> np.ndarray:
    """Return θ for some s. Where s is NaN, the law has no stiffness to speak of."""
    squares = np.fmin(ratio, _MOST_RATIO) ** 2
    return np.asarray(np.maximum(squares / (1 + squares), _LEAST))
