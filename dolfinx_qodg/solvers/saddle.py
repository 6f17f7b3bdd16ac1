"""What Newton's method and its Krylov method do differently for a system with a constraint."""

from typing import cast

from petsc4py import PETSc

from . import recipes
from .gauge import Gauge
from .krylov import RESTART, Krylov
from .multigrid import DIRECT_SIZE
from .newton import Newton
from .protocols import Constrained, System
from .saddle_gauge import SaddleGauge
from .triangle import Triangle

_DEFAULTS = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_max_it": 400}
_SPARE = 400  # Percent of room for the pivots that a zero diagonal delays.
_CHEAP = {2: 200_000, 3: 20_000}  # Up to so many unknowns, factorising beats a long struggle.
_IMPATIENT = {"ksp_max_it": 250, "snes_max_linear_solve_fail": 1}
_FACTORISED = {"ksp_max_it": RESTART}  # Beyond one restart, GMRES only chases rounding.
_METHODS = "gmres", "fgmres", "lgmres", "dgmres", "gcr", "bcgs", "fbcgs", "tfqmr", "preonly"
_SETTLED = 1e-6  # Against the residual before a step.
_SLOWER = 2.0  # A solve takes about this many times the iterations of one without a constraint.


class SaddleKrylov(Krylov):
    """Puts the usual preconditioner into a `Triangle`, unless the whole Jacobian is factorised."""

    _system: Constrained
    _gauge: SaddleGauge

    def recover(self) -> bool:
        """Do so. An inner preconditioner that fails shows as NaN, and counts as too weak."""
        has_failed = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        return super().recover() or has_failed

    def abandon(self) -> None:
        """Give up a multigrid cycle that an error cut short, and never free it."""
        self._triangle.inner.incRef()
        super().abandon()

    def _defaults(self, size: int) -> dict[str, object]:
        is_cheap = self.may_go_direct and size <= _CHEAP[self._system.dim]
        limits = _FACTORISED if self.is_direct else _IMPATIENT if is_cheap else {}
        return super()._defaults(size) | _DEFAULTS | limits

    def _factorization(self) -> dict[str, object]:
        """Return them for a user's `lu` too, as PETSc's own does not pivot."""
        return recipes.direct("", "lu", _SPARE)

    def _suits_few_vectors(self, size: int) -> bool:
        return False

    def _replace_preconditioner(self) -> None:
        super()._replace_preconditioner()
        if self._is_explicit:
            return
        inner = self.ksp.getPC()
        inner.setOperators(self._preconditioner, self._preconditioner)
        self._triangle = Triangle(self._system, self._gauge, inner)
        pc = self._triangle.new_pc()
        pc.setOptionsPrefix(self.ksp.getOptionsPrefix() + "triangle_")
        self.ksp.setPC(pc)
        self.matrices = self.matrices[0], self._system.jacobian

    def _adapt(self, iterations: int, allowance: float) -> bool:
        return super()._adapt(iterations, _SLOWER * allowance)

    def _balance(self, x: PETSc.Vec, F: PETSc.Vec) -> bool:
        return False


class SaddleNewton(Newton):
    """The multipliers take their whole step, and the search runs along that of the unknowns."""

    def _new_gauge(self, system: System) -> Gauge:
        return SaddleGauge(cast(Constrained, system))

    def _new_krylov(self, is_direct: bool) -> Krylov:
        chosen = PETSc.Options(self._user.prefix)
        _check_options(chosen)
        is_small = self._system.compact.getSize()[0] <= DIRECT_SIZE
        is_direct |= is_small and not chosen.hasName("pc_type")
        return SaddleKrylov(self._system, self.gauge, self.snes.getKSP(), is_direct)

    def _search(self, x: PETSc.Vec, y: PETSc.Vec, F: PETSc.Vec) -> float | None:
        along = y.duplicate()
        self.gauge.components.select(y, 0, along)
        whole = y - along
        force = self._system.jacobian @ whole
        force.aypx(-1.0, F)
        whole.aypx(-1.0, x)
        length = super()._search(whole, along, force)
        for vector in along, whole, force:
            vector.destroy()
        return 1.0 if length is None and self._is_settled_by(x, y, F) else length

    def _is_settled_by(self, x: PETSc.Vec, y: PETSc.Vec, F: PETSc.Vec) -> bool:
        """Tell whether a whole step does the work. At rest, all that it moves u by is rounding."""
        self._trial.waxpy(-1.0, y, x)
        after = self.gauge.residual(self.residual_at(self._trial))
        return bool(after[0] < _SETTLED * self.gauge.residual(F)[0])


def _check_options(chosen: PETSc.Options) -> None:
    """Raise if a user's Krylov method or preconditioner does not suit a `Triangle`."""
    if (method := chosen.getString("ksp_type", "gmres")) not in _METHODS:
        raise ValueError(
            f"The ksp_type {method} does not suit a flow, whose preconditioner is not symmetric "
            f"and stands on the right: take one of {', '.join(_METHODS)}."
        )
    if (kind := chosen.getString("pc_type", "mg")) == "fieldsplit":
        raise ValueError("A flow is split into its fields already: pc_type is the velocity's.")
    PETSc.PC().create(PETSc.COMM_SELF).setType(kind)  # In a callback its message would be lost.
