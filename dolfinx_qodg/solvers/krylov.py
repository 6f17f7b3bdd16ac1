"""The linear solver inside Newton's method: its defaults, and how it adapts from step to step."""

import contextlib
import math
from collections.abc import Iterator

from petsc4py import PETSc

from ..backend.parallel import collect_garbage, inserted
from ..backend.products import multiplied_out
from .multigrid import Multigrid, default_options
from .protocols import System

_DIRECT = 200_000  # Up to this many unknowns, the Jacobian is factorised if all else fails.
_RESTART, _SLOW = 50, 30  # Krylov iterations.
_DEFAULTS = {"ksp_type": "fgmres", "ksp_gmres_restart": _RESTART, "ksp_atol": 0, "ksp_max_it": 300}
# Touching the Krylov vectors takes a large system much of its time and memory. So it starts with
# few, and the largest without the second set that FGMRES keeps.
_FRUGAL: dict[int, dict[str, object]] = {
    10**5: {"ksp_gmres_restart": 8},
    2 * 10**6: {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 6},
}


class Krylov:
    """Looks after a KSP, leaving alone whatever the user's options in `chosen` settle.

    Attributes:
        options: The defaults for the KSP and its preconditioner.
        matrices: The operator, and the matrix to precondition with.
        may_go_direct: Whether a factorisation of the Jacobian is left to try.
    """

    def __init__(
        self, system: System, ksp: PETSc.KSP, chosen: PETSc.Options, is_direct: bool
    ) -> None:
        self._system, self.ksp, self._inserted = system, ksp, contextlib.ExitStack()
        self._adapts_forcing = not any(map(chosen.hasName, ("ksp_rtol", "snes_ksp_ew")))
        size = system.compact.getSize()[0]
        frugal = next((o for least, o in reversed(_FRUGAL.items()) if size > least), {})
        self._frugal = bool(frugal) and not any(
            map(chosen.hasName, ["ksp_type", "pc_type", *frugal])
        )
        self.options = {
            **_DEFAULTS,
            **default_options(size, ksp.comm.size),
            **(frugal if self._frugal else {}),
        }
        self.may_go_direct = size <= _DIRECT and not (is_direct or chosen.hasName("pc_type"))
        if is_direct:
            self.options |= {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        kind = chosen.getString("pc_type", str(self.options["pc_type"]))
        self.matrices, self._multigrid = (system.jacobian, system.compact), None
        # Whoever asks for a direct solver expects it to factorise the Jacobian itself.
        self._explicit = kind == "lu"
        if self._explicit:
            self.matrices = (multiplied_out(system.jacobian),) * 2
        elif kind == "mg":
            is_tuned = any(name.startswith("mg_levels") for name in chosen.getAll())
            self._multigrid = Multigrid(system, is_tuned)
            self.matrices = system.jacobian, self._multigrid.finest
        else:
            self.matrices = system.jacobian, system.sparse()
        self._replace_preconditioner()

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
        """Hold the options of the current multigrid method in PETSc's database."""
        with self._inserted:
            self._insert_options()
            yield

    def _insert_options(self) -> None:
        self._inserted.close()
        if self._multigrid:
            options = self._multigrid.options()
            self._inserted.enter_context(inserted(self.ksp.getOptionsPrefix(), options))

    def _replace_preconditioner(self) -> None:
        pc = PETSc.PC().create(self.ksp.comm)
        pc.setOptionsPrefix(self.ksp.getOptionsPrefix())
        self.ksp.setPC(pc)
        if self._multigrid:
            self._multigrid.install(pc)

    def prepare(self, step: float, error: float, tolerance: float) -> bool:
        """Get ready for a Newton step, and tell whether the matrices are new.

        `step` is the relative size of the one before, and `error` what it left. Both may be inf.
        """
        patience = _SLOW / 3 if self._multigrid and self._multigrid.wants_patches() else _SLOW
        is_slow = self.ksp.getIterationNumber() > patience
        if self._frugal and self.ksp.getIterationNumber() > _SLOW / 2:
            self.ksp.setGMRESRestart(_RESTART)
        if is_slow and self._multigrid and self._multigrid.strengthen():
            self.renew()
        if self._adapts_forcing:
            # A step gains nothing from a linear solve that is far better than Newton's own rate.
            share, least, first = (0.5, 0.01, 0.05) if self._multigrid else (0.1, 1e-5, 1e-3)
            forcing = min(0.3, max(least, share * error / step)) if 0 < step < math.inf else first
            enough = 0.3 * tolerance / error if error else 1.0
            self.ksp.setTolerances(rtol=max(forcing, min(0.1, enough)))
        # While the steps are small and gain as much as the forcing allows, old matrices serve.
        if self._multigrid and step < 5e-4 and error < 0.1 * step and not is_slow:
            return False
        self._system.linearize(is_first=step == math.inf)
        if self._multigrid:
            self._multigrid.update()
        if self._explicit:
            different = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
            self.matrices[0].zeroEntries()
            self.matrices[0].axpy(1.0, multiplied_out(self._system.jacobian), different)
            collect_garbage(self.ksp.comm)
        return True
