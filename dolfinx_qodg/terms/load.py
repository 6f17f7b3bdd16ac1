"""The term of the load: -⟨f, E z⟩."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.mpi.numbering import owned_vector
from ..operators.load_derivative import Convection
from ..operators.loads import Load, Parts, RightSide
from ..operators.smoothing_map import SmoothingMap
from ..spaces.discretization import Discretization
from .term import Term


class Resistance(NamedTuple):
    """The `derivative` of the terms in u on V_h, and the `couplings` of their `Strengths`."""

    derivative: PETSc.Mat
    couplings: np.ndarray


class LoadTerm(Term):
    """All that others ask of a load. The answers here are those of one without u.

    Attributes:
        parts: What the user wrote.
        values: The load on W_k, or on the broken W_k, as last evaluated.
        test: Takes a functional on that space to its values at the test functions.
        vector: The load on V_h, as last evaluated.
        is_zero: Whether it was 0 when it was last read.
        has_gradients: Whether a term in u joins the cells, as one with a gradient does.
    """

    holds_u = False
    has_gradients = False

    def __init__(
        self, discrete: Discretization, parts: Parts, values: fem.Function, test: PETSc.Mat
    ) -> None:
        self._discrete = discrete
        self._values = owned_vector(values)
        self._is_on = True
        self.parts = parts
        self.values = values
        self.test = test
        self.vector = test.createVecLeft()
        self.is_zero = True

    def read(self) -> float:
        """Evaluate the load with the current coefficients, and return its norm."""
        self._read()
        norm = float(self.vector.norm(PETSc.NormType.NORM_1))
        self.is_zero = norm == 0
        return norm

    @abstractmethod
    def _read(self) -> None:
        """Set `values` and `vector`."""

    @abstractmethod
    def on_sides(self, sides: np.ndarray) -> fem.Function:
        """Return the load's ds integrals over the marked sides of cells alone, on W_k."""

    def on_continuous(self, functional: fem.Function) -> fem.Function:
        """Return a functional on the space of `values` as one on W_k."""
        return functional

    def state(self) -> list[np.ndarray]:
        """Return the arrays that outlast an evaluation."""
        return [self.values.x.array]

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

    def convection(self) -> Convection | None:
        """Return what the terms with a gradient have last added to the blocks, if there are any."""
        return None

    def holds(self) -> np.ndarray:
        """Return how firmly terms in u hold a constant, by owned cell and component."""
        return np.zeros((self._discrete.num_cells, self._discrete.width))

    def resistances(self) -> Iterable[Resistance]:
        """Return the derivatives by u that might hold a rigid motion."""
        return ()

    def sees_values_only(self) -> bool:
        """Tell whether a rigid motion shows all that the terms in u can bear."""
        return True

    def forces_along(self, motion: PETSc.Vec, amounts: np.ndarray) -> Iterator[float]:
        """Yield the load along a motion, with each of some amounts of that added to u."""
        return (float(motion.dot(self.vector)) for _ in amounts)

    def add_response(self, change: PETSc.Vec, F: PETSc.Vec) -> None:
        """Add the last derivative of the term for a change of u."""

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what terms in u add to both `Stress.energies`."""
        return np.zeros(self._discrete.width), np.zeros(self._discrete.width)

    def read_rounding(self) -> bool:
        """Find out whether the rounding of terms in u matters at the current u, and tell."""
        return False

    def blur(self) -> np.ndarray:
        """Return the change in each component that it explains, or 0 where it did not matter."""
        return np.zeros(self._discrete.width)


class FixedLoad(LoadTerm):
    """A load that does not depend on u. `Reaction` is one that does."""

    def __init__(self, discrete: Discretization, loads: Load, E: SmoothingMap) -> None:
        self._right_side = right_side = RightSide(discrete, E.space, loads)
        super().__init__(discrete, right_side.parts, right_side.values, E.transpose)

    def _read(self) -> None:
        self._right_side.read()
        self.test.mult(self._values, self.vector)

    def on_sides(self, sides: np.ndarray) -> fem.Function:
        """Return the load's ds integrals over the marked sides of cells alone."""
        return self._right_side.on_sides(sides)
