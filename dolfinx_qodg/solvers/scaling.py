"""Units in which a Krylov method sees all components of u alike.

Its norm would otherwise add up kelvins and pascals, and leave the smaller unsolved. The factors
act only while the KSP solves. Anyone else who applies the Jacobian gets the derivative of F.
"""

from petsc4py import PETSc

from ..backend.matrices.sparse import shell
from ..backend.mpi.callbacks import weakly
from .gauge import Gauge


class Scaling:
    """Has a KSP solve (R J C) x̃ = R b for x = C x̃, with the factors R and C of a gauge.

    Attributes:
        operator: J, or during a solve R J C.
    """

    def __init__(self, jacobian: PETSc.Mat, gauge: Gauge, ksp: PETSc.KSP) -> None:
        self._jacobian = jacobian
        self._gauge = gauge
        self._work, self._right_side = jacobian.createVecs()
        self._is_on = False
        self.operator = shell(jacobian.comm, jacobian.getSizes(), mult=self._mult)
        ksp.setPreSolve(weakly(self._enter))
        ksp.setPostSolve(weakly(self._leave))

    def _enter(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.copy(self._right_side)
        self._gauge.weigh_equations(b)
        self._gauge.weigh_unknowns(x, is_inverse=True)
        self._is_on = True

    def _leave(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._right_side.copy(b)
        self._gauge.weigh_unknowns(x)
        self._is_on = False

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not self._is_on:
            self._jacobian.mult(x, y)
            return
        x.copy(self._work)
        self._gauge.weigh_unknowns(self._work)
        self._jacobian.mult(self._work, y)
        self._gauge.weigh_equations(y)
