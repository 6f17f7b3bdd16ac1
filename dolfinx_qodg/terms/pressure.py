"""The term of the pressure, -(π, div E z). On straight cells that is -(π, tr G z)."""

from petsc4py import PETSc

from dolfinx import fem

from ..backend.matrices.products import SumOfProducts, transposed
from ..backend.mpi.numbering import owned_vector
from ..operators.divergence import Divergence
from ..operators.smoothed_divergence import Work
from ..spaces.discretization import Discretization
from .load import LoadTerm
from .term import PressureTerm


class Pressure(PressureTerm):
    """It does not depend on u.

    Attributes:
        vector: The owned values of π.
        matrix: Takes them to (π, div E z).
    """

    def __init__(
        self, discrete: Discretization, divergence: Divergence, load: LoadTerm, value: fem.Function
    ) -> None:
        self._discrete = discrete
        self.value = value
        self.vector = owned_vector(value)
        self.matrix = transposed(divergence.matrix)
        if discrete.is_curved:
            self._work = Work(discrete, divergence.space, load.values.function_space)
            self._product = SumOfProducts([(1.0, [load.test, self._work.matrix])])
            self.matrix = self._product.matrix

    def is_affine(self) -> bool:
        """It is."""
        return True

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add the term."""
        work = self._discrete.workspace
        self.matrix.mult(self.vector, work)
        F.axpy(-1.0, work)
