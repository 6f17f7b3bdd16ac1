"""All that the solvers know of a problem."""

from typing import Protocol

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.saddle import Saddle


class Sweeps(Protocol):
    """Relaxes the compact matrix for a right side b."""

    def sweep_forward(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Sweep from x = 0."""

    def sweep_backward(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Sweep from x, in the reverse order."""

    def add_boundary(self, cells: np.ndarray) -> None:
        """Add to blocks on the cells those of their sides on Γ_D."""

    def follow_wind(self) -> None:
        """Sweep each cell after those that feed it."""


class Hierarchy(Protocol):
    """Coarse spaces in `dim` dimensions, as `prolongations` from the top down."""

    dim: int
    prolongations: list[PETSc.Mat]
    sweep: Sweeps | None

    def seen_from_below(self) -> PETSc.Mat:
        """Return a cheap matrix that the first space cannot tell from the compact one."""

    def peclets(self) -> list[float]:
        """Read the convection. If it matters, return each space's Péclet number, and else none.

        The coarse matrices then hold it from now on.
        """

    def coarse_matrix(self, anyway: bool) -> PETSc.Mat | None:
        """Return the compact matrix on the first coarse space, or None if it is much as it was."""

    def regularize(self, depth: int, matrix: PETSc.Mat) -> None:
        """Make a deeper Galerkin matrix regular where its prolongation has a kernel."""

    def soft_modes(self, depth: int, units: np.ndarray) -> PETSc.NullSpace:
        """Return, if it has such modes, those of a coarse space whose components have units."""

    def has_soft_modes(self) -> bool:
        """Tell whether more than constants costs next to nothing."""

    def penalty_contrast(self) -> float:
        """Return the factor by which the matrix's weights may vary along a facet."""


class System(Protocol):
    """F(x) = 0, with F' as `jacobian` and a positive definite `compact` matrix near it.

    x has `width` components at each node of a mesh in `dim` dimensions. If it `is_one_vector`,
    they must keep one scale, as the coarse spaces mix them. If it `may_convect`, F' has terms of
    first order, which `compact` lacks. If it `holds_u`, the law or the load has terms in u.
    """

    width: int
    dim: int
    is_one_vector: bool
    holds_u: bool
    may_convect: bool
    jacobian: PETSc.Mat
    compact: PETSc.Mat

    @property
    def is_linear(self) -> bool:
        """Whether F seems to be affine in x."""

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Go to x, and unless told otherwise let the lagged parameters follow."""

    def lagged(self) -> list[np.ndarray]:
        """Return the parameters that depend on x, but are fixed in the Jacobian."""

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the x last assigned."""

    def load(self) -> PETSc.Vec:
        """Return what the load took from F when it was last evaluated, to be read only."""

    def linearize(self, is_first: bool = True) -> None:
        """Bring both matrices up to date. After a first step they need only be near F'."""

    def anticipate(self) -> bool:
        """Add lagged parameters' move to the Jacobian, which loses its symmetry. Tell if so."""

    def sparse(self) -> PETSc.Mat:
        """Return `compact` as an AIJ matrix, which follows it from now on."""

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Let `compact` have these factors on its components, from now on."""

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's energy, and that of the parts which cancel in it."""

    def negligible(self) -> np.ndarray:
        """Return the value of each component that cannot be told from 0."""

    def kinship(self) -> np.ndarray:
        """Return the P for which P e is the energy of each component's group, in its own units."""

    def ties(self) -> np.ndarray:
        """Mark the pairs of components that must share one scale."""

    def has_inclusions(self) -> bool:
        """Tell whether stiff bodies may move freely in a soft material."""

    def hierarchy(self, enough: int) -> Hierarchy:
        """Return coarse spaces down to `enough` unknowns. A small system is never asked."""


class Schur(Protocol):
    """Two stand-ins for B A⁻¹ Bᵀ, whose inverses add up. A is the compact matrix."""

    @property
    def unit_force(self) -> PETSc.Vec:
        """A right side for A, whose solution `darcy` needs."""

    def energy(self, pressure: PETSc.Vec) -> float:
        """Return about that of some multipliers."""

    def solve_viscous(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the inverse of the first, which is local."""

    def darcy(self, response: PETSc.Vec) -> tuple[PETSc.Mat, float] | None:
        """Return the second as a matrix and a factor on it, or None if it is not needed."""

    def add_drift(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """Add to the second's right side b what convection makes of the first's solution x."""


class Constrained(System, Protocol):
    """A system whose x ends with the multipliers of a `constraint` B, as `saddle` lays it out.

    The Jacobian is [[F', -gradient], [-B, 0]], where `gradient` is about Bᵀ. `compact` and the
    coarse spaces know the unknowns alone.
    """

    saddle: Saddle
    constraint: PETSc.Mat
    gradient: PETSc.Mat

    @property
    def schur(self) -> Schur:
        """What stands in for the Schur complement."""
