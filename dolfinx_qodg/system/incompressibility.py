"""The constraint tr G u = 0, joined to the equations of a velocity.

    F(u) - Bᵀ π = 0        -(B u + data) = 0

B is the DG divergence. An enclosure's equations add up to its data alone, which must conserve mass.
"""

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.products import multiplied_out
from ..backend.matrices.saddle import Saddle
from ..backend.matrices.sparse import shell
from ..backend.mpi.ranks import maximum
from ..meshes.pieces import first_cells
from ..operators.divergence import Divergence
from ..solvers.continuation import DataError
from ..solvers.gauge import ROUNDING, ratio
from ..spaces.discretization import Discretization
from ..spaces.enclosures import Enclosures
from ..terms.floating import Anchored
from .schur import Schur
from .unknowns import Unknowns

_OPEN = 1e-4  # The share of a normal that is not fixed. Files round a flat wall by less.
# An excess is put down to quadrature and to the mesh, and taken off the data, if each side accounts
# for no more than this share of its ∫ |u_D|, nor for much more than flows through it.
_EXCESS = 1e-4
_THROUGH = 2.0


class Incompressibility:
    """The rows and columns that the pressure adds to the derivative `inner` of F, with its `push`.

    Attributes:
        enclosures: Where the pressure is known up to a constant.
        constraint: B on the velocity's unknowns.
        gradient: Bᵀ, as the equations of those have it.
        saddle: The layout of the whole vector.
        jacobian: The whole derivative.
    """

    def __init__(
        self,
        discrete: Discretization,
        unknowns: Unknowns,
        inner: PETSc.Mat,
        divergence: Divergence,
        push: PETSc.Mat,
        motions: Anchored,
        schur: Schur,
    ) -> None:
        self._discrete = discrete
        self._unknowns = unknowns
        self._inner = inner
        self._divergence = divergence
        self._push = push
        self._motions = motions
        self._schur = schur
        self.enclosures = Enclosures(discrete, divergence.cells[divergence.unfixed > _OPEN])
        self.constraint = B = unknowns.restricted(divergence.matrix)
        self.saddle = Saddle(B)
        self._velocity, self._pressures = B.createVecs()
        self._forces, self._moments = B.createVecs()
        self._broken = discrete.workspace.duplicate()
        comm = discrete.comm
        self.gradient = shell(comm, B.getSizes()[::-1], mult=self._mult_gradient)
        sizes = [self.saddle.sizes] * 2
        self.jacobian = shell(comm, sizes, mult=self._mult, multiplied_out=self._expand)

    def check_data(self) -> None:
        """Make the Dirichlet data, as last read, conserve mass, or raise if they are far off."""
        divergence = self._divergence
        divergence.balance(np.zeros(len(divergence.cells)))
        excesses = self.enclosures.sums(divergence.of_data().sum(axis=1))
        speeds, flows = divergence.sizes()
        allowed = np.minimum(_EXCESS * speeds, _THROUGH * flows) + ROUNDING * speeds
        bounds, totals = (
            self.enclosures.sums(np.bincount(divergence.cells, by_side, self._discrete.num_cells))
            for by_side in (allowed, flows)
        )
        shares = np.append(ratio(excesses, totals), 0.0)  # The last is that of open pieces.
        divergence.balance(shares[self.enclosures.of_cell[divergence.cells]])
        for excess, bound, size in zip(excesses, bounds, totals, strict=True):
            if abs(excess) > bound:
                more, less = ("out", "in") if excess > 0 else ("in", "out")
                raise DataError(
                    f"The Dirichlet data do not conserve mass: {abs(excess):.6g} more flows {more} "
                    f"than {less}, which is {abs(excess) / size:.2%} of all that crosses the "
                    "boundary. Balance them, leave an outlet without a condition, or bend a round "
                    "wall with qodg.curve."
                )

    def violation(self) -> float:
        """Return how far the current u is from the constraint, against what crosses the facets."""
        divergence = self._divergence
        divergence.matrix.mult(self._unknowns.broken_vector, self._moments)
        misfits = np.abs(self._moments.array_r + divergence.of_data().ravel())
        flows = np.abs(divergence.flows(self._unknowns.broken))
        comm = self._discrete.comm
        return float(ratio(np.array(maximum(comm, misfits)), np.array(maximum(comm, flows))))

    def residual(self, F: PETSc.Vec, out: PETSc.Vec) -> None:
        """Join the velocity's residual to the constraint's at the current u."""
        self._divergence.matrix.mult(self._unknowns.broken_vector, self._moments)
        self._moments.array[:] += self._divergence.of_data().ravel()
        self._join(F, out)

    def _join(self, F: PETSc.Vec, out: PETSc.Vec) -> None:
        self.enclosures.remove_total(self._moments.array)
        self._moments.scale(-1.0)
        self.saddle.join(F, self._moments, out)

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.saddle.split(x, self._velocity, self._pressures)
        self._inner.mult(self._velocity, self._forces)
        self.constraint.mult(self._velocity, self._moments)
        if (rigid := self._motions.carried(self._unknowns.embedded(self._velocity))) is not None:
            self._moments.axpy(-1.0, self._divergence.matrix @ rigid)
        self.gradient.mult(self._pressures, push := self._velocity)
        self._forces.axpy(-1.0, push)
        self._join(self._forces, y)

    def _mult_gradient(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._push.mult(x, self._broken)
        self._motions.exchange(self._broken)
        self._unknowns.tested(self._broken, y)

    def _expand(self) -> PETSc.Mat:
        """Multiply out. One node of each enclosure is held, as its mean would fill the matrix."""
        on_broken = multiplied_out(self._push).transpose(PETSc.Mat())
        gradient = self._unknowns.restricted(on_broken).transpose(PETSc.Mat())
        held = 0 * self._moments
        cells = first_cells(self._discrete.comm, self.enclosures.of_cell)
        nodes = self._divergence.space.dofmap.list
        held.array[nodes[cells, 0]] = self._schur.smooth_weights()[cells]
        return self.saddle.matrix(multiplied_out(self._inner), gradient, self.constraint, held)
