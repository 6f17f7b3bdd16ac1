"""What a system asks of each of its terms."""

from abc import abstractmethod
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.products import Product
from ..probing.ratchet import Ratchet


class Blocks(NamedTuple):
    """The entries of the compact matrix, which preconditions the Jacobian.

    Attributes:
        cells: A matrix on each owned cell, which need only be near the derivative, and is positive
            but for convection. Add another, such as one that `set_form` has filled, by `cells.add`.
        sides: By owned cell and facet, a matrix from the jump at the side's nodes and components
            to the residual there. These count in the Jacobian too, so they must be exact. If
            each term on the jumps `is_nodal`, there are only their diagonals.
        near_sides: Further such matrices, which do not count in the Jacobian. Only convection
            and a flow's normal jumps append any.
    """

    cells: BlockDiagonal
    sides: np.ndarray
    near_sides: list[np.ndarray]


class Term(Protocol):
    """A part of the residual on V_h. It reads u from the Function that it was built with.

    The terms of a system are called in their order, on all ranks. A subclass inherits the methods
    that it has no use for.
    """

    def update(self) -> None:
        """Take note that u has changed."""
        return

    def follow(self) -> None:
        """Let what lags catch up with u."""
        return

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays that depend on u, but are fixed in the Jacobian."""
        return []

    def ratchets(self) -> list[Ratchet]:
        """Return what keeps those arrays from cycling."""
        return []

    def is_affine(self) -> bool:
        """Tell whether one Newton step would do."""
        return False

    def is_nodal(self) -> bool:
        """Tell whether its blocks on the sides are diagonal."""
        return False

    @abstractmethod
    def add_residual(self, F: PETSc.Vec) -> None:
        """Add the term at the current u."""

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Add, once, the products of matrices that make up the derivative."""
        return

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Bring those matrices up to date with the last residual, and add to the blocks.

        Unless the Newton step `is_first`, the matrices need only be near the derivative.
        """
        return


class PenaltyTerm(Term, Protocol):
    """A term on the jumps, which the fluxes count too."""

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of it for z = 1 on some sides of Γ_D, for each component."""


class PressureTerm(Term, Protocol):
    """A term -(q, div E z) of a broken `value` q, which the estimator and the fluxes count too."""

    value: fem.Function
