"""All that the solvers know of a problem."""

from collections.abc import Callable
from typing import Protocol

from petsc4py import PETSc

import numpy as np


class Hierarchy(Protocol):
    """Coarse spaces in `dim` dimensions, as `prolongations` from the top down."""

    dim: int
    prolongations: list[PETSc.Mat]
    # Relaxes the compact matrix for a right side: x forward from 0, or if told so backward.
    sweep: Callable[[PETSc.Vec, PETSc.Vec, bool], None] | None

    def coarse_matrix(self, anyway: bool) -> PETSc.Mat | None:
        """Return the compact matrix on the first coarse space, or None if it is much as it was."""

    def soft_modes(self, depth: int) -> PETSc.NullSpace:
        """Return, if it has such modes, those of a coarse space."""

    def has_soft_modes(self) -> bool:
        """Tell whether more than constants costs next to nothing."""

    def is_uneven(self) -> bool:
        """Tell whether the matrix's weights may vary by orders of magnitude within a cell."""


class System(Protocol):
    """F(x) = 0, with F' as `jacobian` and a positive definite `compact` matrix near it."""

    jacobian: PETSc.Mat
    compact: PETSc.Mat

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Go to x, and unless told otherwise let the lagged parameters follow."""

    def lagged(self) -> list[np.ndarray]:
        """Return the parameters that depend on x, but are fixed in the Jacobian."""

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the x last assigned."""

    def linearize(self, is_first: bool = True) -> None:
        """Bring both matrices up to date. After a first step they need only be near F'."""

    def sparse(self) -> PETSc.Mat:
        """Return `compact` as an AIJ matrix, which follows it from now on."""

    def energy(self) -> float:
        """Return the square of the size of x in the norm of the compact matrix."""

    def hierarchy(self, enough: int) -> Hierarchy:
        """Return coarse spaces down to `enough` unknowns. A small system is never asked."""
