"""The linear solver inside Newton's method: its defaults, and how it adapts from step to step."""

import contextlib
import math
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.products import multiplied_out
from ..backend.mpi.ranks import collect_garbage, inserted
from . import forcing, recipes
from .gauge import Gauge
from .multigrid import Multigrid, default_options
from .progress import Progress
from .protocols import System
from .scaling import Scaling

# Up to this many unknowns, the Jacobian is factorised if all else fails.
_DIRECT = {2: 10**6, 3: 200_000}
_OFF_SCALE = 3.0  # Components get new factors once these would change by more than this.
RESTART = 50  # Enough for a solve that is not slow to do without one.
_SLOW = 30  # A solve is slow if it takes more iterations than this for each `_DIGITS`.
_DIGITS = 3
_SLOW_WITHOUT_PATCHES = 10  # Patches are cheap, and come sooner.
_SLOW_IF_FRUGAL = 15  # So does FGMRES, with its full restart length.
_FAST = 3  # Iterations for a digit. With more, a further digit costs more than a Newton step.
_SMALL_STEP = 5e-4  # Old matrices serve while the steps are this small,
_GOOD_RATE = 0.1  # and leave an error of less than this share of themselves.
_UNSYMMETRIC = "gcr", "gmres", "fgmres"  # These take any Jacobian, which a user's method may not.
_MOST_ITERATIONS = 300
_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": RESTART,
    "ksp_atol": 0,
    "ksp_max_it": _MOST_ITERATIONS,
}
# Touching the Krylov vectors takes a large system much of its time and memory. So it starts with
# few, and with GCR, which has FGMRES's iterates and no further vectors. Its restarts can stall it,
# so it is cut short.
_FRUGAL = {"ksp_type": "gcr", "ksp_gcr_restart": 4, "ksp_max_it": _SLOW_IF_FRUGAL + 1}
_FRUGAL_SIZE = 10**5
# Options that begin so are meant for the usual method, or let no linear solve be cut short.
_NOT_FRUGAL = (
    *("pc_type", "ksp_type", "ksp_pc_side", "ksp_norm_type", "ksp_gmres", "ksp_fgmres"),
    *("ksp_max_it", "ksp_error_if", "snes_max_linear", "snes_type"),
)


class Krylov:
    """Looks after a KSP, leaving alone whatever the options in PETSc's database settle.

    Attributes:
        options: The defaults for the KSP and its preconditioner.
        matrices: The operator, and the matrix to precondition with.
        is_direct: Whether the preconditioner is our own factorisation of the Jacobian.
        may_go_direct: Whether that is left to try.
        pairing: The weights of the components in step · residual.
    """

    def __init__(self, system: System, gauge: Gauge, ksp: PETSc.KSP, is_direct: bool) -> None:
        chosen = PETSc.Options(ksp.getOptionsPrefix())
        size = system.compact.getSize()[0]
        self._system = system
        self._gauge = gauge
        self._inserted = contextlib.ExitStack()
        self.ksp = ksp
        self.is_direct = is_direct
        self.may_go_direct = size <= _DIRECT[system.dim] and not (
            is_direct or chosen.hasName("pc_type")
        )
        self.pairing = np.ones(gauge.components.width)
        self._adapts_forcing = not any(map(chosen.hasName, ("ksp_rtol", "snes_ksp_ew")))
        self._is_one_step = chosen.getString("snes_type", "") == "ksponly"
        is_ruled_out = any(name.startswith(_NOT_FRUGAL) for name in chosen.getAll())
        self._is_frugal = self._suits_few_vectors(size) and not is_ruled_out
        self.options = self._defaults(size) | (_FRUGAL if self._is_frugal else {})
        if system.may_convect:  # The multigrid cycle may become nonlinear.
            self.options["ksp_type"] = "fgmres"
        kind = chosen.getString("pc_type", "lu" if is_direct else str(self.options["pc_type"]))
        self._multigrid = None
        self._is_explicit = kind == "lu"
        if self._is_explicit:
            self.options |= self._factorization()
            preconditioner = multiplied_out(system.jacobian)
        elif kind == "mg":
            self._multigrid = Multigrid(system, chosen)
            preconditioner = self._multigrid.finest
        else:
            preconditioner = system.sparse()

        operator = system.jacobian
        self._scaling = None
        if self._is_explicit and not is_direct:
            # Whoever asks for a direct solver expects it to get the Jacobian itself.
            operator = preconditioner
        elif system.width > 1 and not chosen.hasName("snes_ksp_ew"):  # That needs the same hooks.
            self._scaling = Scaling(system.jacobian, gauge, ksp)
            operator = self._scaling.operator
        if self._multigrid:
            # A cycle has no transpose, and PETSc crashes if it finds that out halfway through one.
            # With this option solveTranspose fails at once, as it cannot transpose the Jacobian.
            self.options["ksp_use_explicittranspose"] = True
        self._preconditioner = preconditioner
        self.matrices = operator, preconditioner
        self._replace_preconditioner()

    def _defaults(self, size: int) -> dict[str, object]:
        return _DEFAULTS | default_options(size, self.ksp.comm.size)

    def _factorization(self) -> dict[str, object]:
        """Return the options for factorising the Jacobian. A user's `lu` has PETSc's defaults."""
        return recipes.direct("", "lu") if self.is_direct else {}

    def _suits_few_vectors(self, size: int) -> bool:
        """Tell whether it does. With convection the restarts would double the iterations."""
        return size > _FRUGAL_SIZE and not self._system.may_convect

    @property
    def has_multigrid(self) -> bool:
        """Whether that is the preconditioner."""
        return self._multigrid is not None

    def recover(self) -> bool:
        """Get over a failed solve, and tell whether the Krylov method was too weak for it."""
        reason = self.ksp.getConvergedReason()
        reasons = PETSc.KSP.ConvergedReason
        if reason < 0:
            self.renew(stronger=reason == reasons.DIVERGED_PCSETUP_FAILED)
        return reason in (reasons.DIVERGED_MAX_IT, reasons.DIVERGED_BREAKDOWN)

    def renew(self, stronger: bool = False) -> None:
        """Start from a new preconditioner: PETSc's remembers a failed factorisation for good."""
        if stronger and self._multigrid:
            self._multigrid.strengthen()
        self._replace_preconditioner()
        self.ksp.setOperators(*self.matrices)
        self._insert_options()
        self.ksp.getPC().setFromOptions()

    def abandon(self) -> None:
        """Give up a multigrid cycle that an error cut short, and never free it.

        It still points to the vectors that it had borrowed, and PETSc would free them twice.
        """
        self.ksp.getPC().incRef()
        self.ksp.setPC(PETSc.PC().create(self.ksp.comm))

    @contextlib.contextmanager
    def configured(self) -> Iterator[None]:
        """Hold the options of a new multigrid method in PETSc's database."""
        with self._inserted:
            self._insert_options()
            yield

    def _insert_options(self) -> None:
        self._inserted.close()
        if self._multigrid and self._multigrid.is_new:
            options = self._multigrid.options()
            self._inserted.enter_context(inserted(self.ksp.getOptionsPrefix(), options))

    def _replace_preconditioner(self) -> None:
        pc = PETSc.PC().create(self.ksp.comm)
        pc.setOptionsPrefix(self.ksp.getOptionsPrefix())
        self.ksp.setPC(pc)
        if self._multigrid:
            self._multigrid.install(pc)

    def prepare(self, progress: Progress, x: PETSc.Vec, F: PETSc.Vec) -> None:
        """Get ready for a Newton step from x, where the system stands with the residual F."""
        step = progress.step
        error = progress.error
        digits = -math.log10(self.ksp.getTolerances()[0] or 1.0) if self._adapts_forcing else 0.0
        iterations = self.ksp.getIterationNumber()
        is_slow = self._adapt(iterations, max(1.0, digits / _DIGITS))
        is_near = step < _SMALL_STEP and error < _GOOD_RATE * step
        is_exact = False
        if is_slow or not (self._multigrid and is_near):
            self._linearize(x, F, is_first=step == math.inf)
            is_exact = self.ksp.getType() in _UNSYMMETRIC and self._system.anticipate()
        if self._adapts_forcing:
            may_save_step = is_exact and iterations <= _FAST * digits
            self.ksp.setTolerances(rtol=self._forcing(progress, may_save_step))

    def _adapt(self, iterations: int, allowance: float) -> bool:
        """Get stronger if the last solve was slow, with an allowance for its digits. Tell if so."""
        multigrid = self._multigrid
        patience = _SLOW_WITHOUT_PATCHES if multigrid and multigrid.wants_patches() else _SLOW
        is_slow = iterations > patience * allowance or bool(multigrid and multigrid.needs_patches())
        if self._is_frugal and (iterations > _SLOW_IF_FRUGAL or self.ksp.getType() != "gcr"):
            self._end_frugality()
        if is_slow and multigrid and multigrid.strengthen():
            self.renew()
        return is_slow

    def _end_frugality(self) -> None:
        """Go to the usual method and limit, but leave what a user has set on the KSP itself."""
        self._is_frugal = False
        if self.ksp.getType() == "gcr":
            self.ksp.setType(PETSc.KSP.Type.FGMRES)
            self.ksp.setGMRESRestart(RESTART)
        if self.ksp.getTolerances()[3] == _FRUGAL["ksp_max_it"]:
            self.ksp.setTolerances(max_it=_MOST_ITERATIONS)

    def _linearize(self, x: PETSc.Vec, F: PETSc.Vec, is_first: bool) -> None:
        self._system.linearize(is_first)
        self._gauge.calibrate()
        is_rescaled = self._system.width > 1 and self._balance(x, F)
        if self._multigrid:
            if self._multigrid.follow_convection():
                self.renew()
            self._multigrid.update(self._gauge.columns, is_rescaled)
        if self._is_explicit:
            self._multiply_out()

    def _forcing(self, progress: Progress, may_save_step: bool) -> float:
        if self._system.is_linear or self._is_one_step:
            # Multigrid first shows whether it needs to be stronger.
            return forcing.linear(progress, is_trial=self.has_multigrid and not self._is_one_step)
        if self._multigrid is None:
            return forcing.nonlinear(progress, forcing.TIGHT)
        if self._multigrid.has_patches:
            return forcing.nonlinear(progress, forcing.STEADY)
        return forcing.nonlinear(progress, forcing.QUADRATIC if may_save_step else forcing.LOOSE)

    def _balance(self, x: PETSc.Vec, F: PETSc.Vec) -> bool:
        """Weigh the components by their present sizes, and tell whether their factors are new."""
        gauge = self._gauge
        magnitudes = gauge.magnitudes(x, F)
        if not np.isfinite(magnitudes).all():
            return False
        self.pairing = gauge.pairing(magnitudes)
        rows, columns = gauge.scales(magnitudes)
        changes = np.log([rows / gauge.rows, columns / gauge.columns])
        is_first = (gauge.rows == 1).all()
        if not self._scaling or not (
            is_first or np.ptp(changes, axis=1).max() > np.log(_OFF_SCALE)
        ):
            return False
        gauge.rescale(rows, columns)
        return True

    def _multiply_out(self) -> None:
        matrix = self._preconditioner
        entries = multiplied_out(self._system.jacobian)
        if self._scaling:
            columns, rows = entries.createVecs()
            rows.set(1.0)
            columns.set(1.0)
            self._gauge.weigh_equations(rows)
            self._gauge.weigh_unknowns(columns)
            entries.diagonalScale(rows, columns)
        matrix.zeroEntries()
        matrix.axpy(1.0, entries, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        del entries
        collect_garbage(self.ksp.comm)
