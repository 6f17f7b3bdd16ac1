"""The penalty's derivative by way of the shift: (∂J/∂β) (dβ/du), a matrix of rank one.

With β fixed in the Jacobian, each Newton step would leave some percent of the error.
"""

from functools import cached_property

from petsc4py import PETSc

from ..backend.matrices.products import Product
from ..backend.matrices.rank_one import RankOne
from ..backend.mpi.numbering import owned_sizes
from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient
from ..spaces.discretization import Discretization
from .penalty import Penalty
from .term import Blocks, Term

_SETTLED = 1.5  # While β changes by a larger factor, its derivative is a poor guide.


class MovingShift(Term):
    """It has no residual, and counts in the Jacobian only from `anticipate` on."""

    def __init__(
        self, discrete: Discretization, relaxation: Relaxation, gradient: Gradient, penalty: Penalty
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._gradient = gradient
        self._penalty = penalty
        self._derivative = RankOne(discrete.comm, owned_sizes(discrete.broken))
        self._last_shift = 0.0

    def is_affine(self) -> bool:
        """Leave that to the penalty."""
        return True

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add nothing."""

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Add the matrix."""
        jacobian.append((1.0, [self._derivative.shell()]))

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Drop the matrix, which is out of date."""
        self.fix()

    def anticipate(self) -> bool:
        """Let β move if it has about settled and all components share it, and tell whether so."""
        shift = self._relaxation.shift
        traits = self._relaxation.traits
        is_settled = shift / _SETTLED < self._last_shift < shift * _SETTLED
        self._last_shift = shift
        if not is_settled or traits.groups.any():
            return False
        self._by_shift.zeroEntries()
        self._penalty.add_by_shift(self._by_shift)
        self._gradient.write_top_derivative(traits, self._discrete.workspace)
        self._derivative.set(self._by_shift, self._discrete.workspace)
        return True

    def fix(self) -> None:
        """Take β as fixed again."""
        self._derivative.clear()

    @cached_property
    def _by_shift(self) -> PETSc.Vec:
        return self._discrete.workspace.duplicate()
