"""The term of the pressure, -(π, div E z). On straight cells that is -(π, tr G z)."""

from petsc4py import PETSc

from dolfinx import fem

from ..backend.matrices.products import SumOfProducts, transposed
from ..backend.mpi.numbering import owned_vector
from ..operators.divergence import Divergence
from ..operators.smoothed_divergence import work_blocks
from ..operators.smoothing_map import SmoothingMap
from ..spaces.discretization import Discretization
from .term import PressureTerm


class Pressure(PressureTerm):
    """It does not depend on u.

    Attributes:
        vector: The owned values of π.
        matrix: Takes them to (π, div E z).
    """

    def __init__(
        self, discrete: Discretization, divergence: Divergence, E: SmoothingMap, value: fem.Function
    ) -> None:
        self._discrete = discrete
        self.value = value
        self.vector = owned_vector(value)
        self.matrix = transposed(divergence.matrix)
        if discrete.is_curved:
            self._blocks = work_blocks(discrete, divergence.space, E.space)
            self._product = SumOfProducts([(1.0, [E.transpose, transposed(self._blocks.shell())])])
            self.matrix = self._product.matrix

    def is_affine(self) -> bool:
        """It is."""
        return True

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add the term."""
        work = self._discrete.workspace
        self.matrix.mult(self.vector, work)
        F.axpy(-1.0, work)
