"""The term of the load: -⟨f, E z⟩."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..backend.mpi.numbering import owned_vector
from ..operators.loads import RightSide
from ..operators.smoothing_map import SmoothingMap
from ..spaces.discretization import Discretization
from .term import Term


class Resistance(NamedTuple):
    """The `derivative` of the terms in u on V_h, and the `couplings` of their `LoadDerivative`."""

    derivative: PETSc.Mat
    couplings: np.ndarray


class FixedLoad(Term):
    """A load that does not depend on u. `Reaction` is one that does.

    Attributes:
        right_side: The load on W_k.
        vector: The load on V_h, as last evaluated.
        is_zero: Whether it was 0 when it was last read.
        has_gradients: Whether a term in u holds one.
    """

    holds_u = False
    has_gradients = False

    def __init__(self, discrete: Discretization, right_side: RightSide, E: SmoothingMap) -> None:
        self._discrete = discrete
        self._E = E
        self._values = owned_vector(right_side.values)
        self._is_on = True
        self.right_side = right_side
        self.vector = E.transpose.createVecLeft()
        self.is_zero = True

    def read(self) -> float:
        """Evaluate the load with the current coefficients, and return its norm."""
        self.right_side.read()
        self._test()
        norm = float(self.vector.norm(PETSc.NormType.NORM_1))
        self.is_zero = norm == 0
        return norm

    @property
    def is_on(self) -> bool:
        """Whether the load acts."""
        return self._is_on

    @contextlib.contextmanager
    def switched_off(self) -> Iterator[None]:
        """Leave the load out of the residual for a while."""
        self._is_on = False
        try:
            yield
        finally:
            self._is_on = True

    @contextlib.contextmanager
    def only_u_changing(self) -> Iterator[None]:
        """Count on the coefficients to stay as they are, as they do during a solve."""
        yield

    def is_affine(self) -> bool:
        """A constant is."""
        return True

    def add_residual(self, F: PETSc.Vec) -> None:
        """Subtract the load."""
        if self._is_on:
            F.axpy(-1.0, self.vector)

    def sizes(self) -> np.ndarray:
        """Return r |K| by owned cell and component, where r is the size of the derivative by u."""
        return np.zeros((self._discrete.num_cells, self._discrete.width))

    def sizes_anew(self) -> np.ndarray:
        """Return the same for the current coefficients."""
        return self.sizes()

    def omitted(self) -> np.ndarray | None:
        """Return what the cells' blocks lack of the last derivative, if a term has a gradient."""
        return None

    def holds(self) -> np.ndarray:
        """Return how firmly terms in u hold a constant, by owned cell and component."""
        return np.zeros((self._discrete.num_cells, self._discrete.width))

    def resistances(self) -> Iterable[Resistance]:
        """Return the derivatives by u that might hold a rigid motion."""
        return ()

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what terms in u add to both `Stress.energies`."""
        return np.zeros(self._discrete.width), np.zeros(self._discrete.width)

    def read_rounding(self) -> bool:
        """Find out whether the rounding of terms in u matters at the current u, and tell."""
        return False

    def blur(self) -> np.ndarray:
        """Return the change in each component that it explains, or 0 where it did not matter."""
        return np.zeros(self._discrete.width)

    def _test(self) -> None:
        self._E.transpose.mult(self._values, self.vector)
