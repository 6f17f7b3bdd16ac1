"""The preconditioner of a system with a constraint: the inverse of [[A, -Bᵀ], [0, -S]].

A is the compact matrix, and S stands for the Schur complement B A⁻¹ Bᵀ.
"""

from types import SimpleNamespace

from petsc4py import PETSc

from ..backend.mpi.callbacks import weakly
from ..backend.mpi.ranks import inserted
from .multigrid import algebraic_options
from .protocols import Constrained
from .saddle_gauge import SaddleGauge


class Triangle:
    """That inverse, for equations in the units of a gauge. `inner` inverts A."""

    def __init__(self, system: Constrained, gauge: SaddleGauge, inner: PETSc.PC) -> None:
        self._system = system
        self._gauge = gauge
        self.inner = inner
        self._unknowns, self._multipliers = system.constraint.createVecs()
        self._forces, self._sources = system.constraint.createVecs()
        self._seepage = self._sources.duplicate()
        self._darcy: PETSc.Mat | None = None
        self._darcy_pc: PETSc.PC | None = None
        self._mobility = 0.0

    def new_pc(self) -> PETSc.PC:
        """Return it as a PC, which works while this object lives."""
        context = SimpleNamespace(
            setFromOptions=weakly(self._configure),
            setUp=weakly(self._set_up),
            apply=weakly(self._apply),
        )
        return PETSc.PC().createPython(context, self.inner.comm)

    def _configure(self, pc: PETSc.PC) -> None:
        """Pass the options on."""
        self.inner.setFromOptions()

    def _set_up(self, pc: PETSc.PC) -> None:
        """Find a new A's response to a unit force, and set up Darcy's matrix if that counts."""
        schur = self._system.schur
        self.inner.apply(schur.unit_force, self._unknowns)
        matrix, self._mobility = schur.darcy(self._unknowns) or (None, 0.0)
        if matrix is self._darcy:
            return
        self._darcy = matrix
        self._darcy_pc = None
        if matrix is not None:
            prefix = self.inner.getOptionsPrefix() + "darcy_"
            self._darcy_pc = PETSc.PC().create(pc.comm)
            self._darcy_pc.setOptionsPrefix(prefix)
            self._darcy_pc.setOperators(matrix, matrix)
            chosen = PETSc.Options(prefix).getString("pc_type", "")
            with inserted(prefix, algebraic_options(self._system, matrix, chosen)):
                self._darcy_pc.setFromOptions()
                self._darcy_pc.apply(self._sources, self._seepage)

    def _apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve for the multipliers, and then for the unknowns."""
        system = self._system
        b.copy(x)
        self._gauge.weigh_equations(x, is_inverse=True)
        system.saddle.split(x, self._forces, self._sources)
        self._sources.scale(-1.0)
        system.schur.solve_viscous(self._sources, self._multipliers)
        if self._darcy_pc is not None:
            system.schur.add_drift(self._multipliers, self._sources)
            self._darcy_pc.apply(self._sources, self._seepage)
            self._multipliers.axpy(1 / self._mobility, self._seepage)
        system.gradient.mult(self._multipliers, self._unknowns)
        self._forces.axpy(1.0, self._unknowns)
        self.inner.apply(self._forces, self._unknowns)
        system.saddle.join(self._unknowns, self._multipliers, x)
