"""Inexact Newton on PETSc's SNES, for one stage of the continuation."""

import contextlib
import logging
import math
from collections.abc import Iterator, Mapping
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..backend.failures import Postponed
from ..backend.parallel import inserted, origin_of, weakly
from .krylov import Krylov
from .line_search import find_length, is_flat
from .protocols import System

_log = logging.getLogger(__name__)
_Reason = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.startswith("DIVERGED")}
_DEFAULTS = {
    "snes_linesearch_type": "basic",  # The step arrives with its length already found.
    "snes_max_it": 60,
    "snes_max_funcs": 10**6,
    "snes_max_linear_solve_fail": 3,
    "snes_atol": 0.0,
    "snes_stol": 1e-14,
}
_STALLED_TOLERANCE = 1e-8
CHEAP_SIZE = 30_000  # Up to this many unknowns, a few more steps cost next to nothing.
_NOT_CONVERGED = 91  # PETSc's error code.


class Newton:
    """Solves a system at its current stage.

    The error of an iterate is estimated as the last step, in the energy norm of the linearised
    problem and relative to the solution, times the drop of the residual in that step. This
    measures the natural distance, on any mesh and in any units; `snes_rtol` bounds it.
    """

    def __init__(self, comm: MPI.Comm, prefix: str, options: Mapping[str, object]) -> None:
        self._comm, self._prefix, self._postponed = comm, prefix, Postponed(comm)
        self._chosen = {name.lstrip("-"): value for name, value in options.items()}
        self._options: dict[str, object] = {}
        self.steps = self.iterations = 0
        self._known = False  # Whether the system stands at `_point`, with the residual `_value`.
        self._tolerance = self._step = self._error = self._norm = math.inf
        self._verdict: int | None = None
        self.snes = PETSc.SNES().create(comm)
        self.snes.setOptionsPrefix(prefix)

    def attach(self, system: System, rtol: float = 1e-7, is_direct: bool = False) -> None:
        """Take up a new system, with its default tolerance if large. The SNES keeps its own."""
        snes, is_first = self.snes, not self._options
        self._system, self._known = system, False
        self._F, self._trial, self._point, self._value, self._weights = (
            system.jacobian.createVecLeft() for _ in range(5)
        )
        snes.reset()
        with inserted(self._prefix, self._chosen):
            self._krylov = Krylov(system, snes.getKSP(), PETSc.Options(self._prefix), is_direct)
        tolerance = {"snes_rtol": 1e-12 if self._F.size <= CHEAP_SIZE else rtol}
        self._options = {**_DEFAULTS, **tolerance, **self._krylov.options, **self._chosen}
        snes.setFunction(weakly(self._residual), self._F)
        snes.setJacobian(weakly(self._linearize), *self._krylov.matrices)
        with inserted(self._prefix, self._options), self._krylov.configured():
            if is_first:
                snes.setFromOptions()
                snes.setLineSearchPreCheck(weakly(self._search))
                snes.setConvergenceTest(weakly(self._test))
            else:
                self._krylov.renew()

    @contextlib.contextmanager
    def solving(self) -> Iterator[None]:
        """Count from zero, and let Ctrl-C and the errors of monitors reach all ranks at once."""
        self.steps = self.iterations = 0
        held = [monitors for o in (self.snes, self.snes.getKSP()) if (monitors := o.getMonitor())]
        originals = [monitors.copy() for monitors in held]
        for monitors in held:
            monitors[:] = [(partial(self._postponed.call, f), *rest) for f, *rest in monitors]
        try:
            with self._postponed.interrupts():
                yield
        finally:
            for monitors, original in zip(held, originals, strict=True):
                monitors[:] = original

    def log(self, level: int, *message: object) -> None:
        """Log from rank 0."""
        if self._comm.rank == 0:
            self._postponed.call(_log.log, level, *message)

    def solve(self, x: PETSc.Vec, tolerance: float = 0.0) -> str | None:
        """Improve x to the looser of `tolerance` and `snes_rtol`. Return None, or what failed."""
        self._tolerance = max(tolerance, self.snes.getTolerances()[0])
        self._known, self._verdict, self._was_slow = False, None, False
        self._step = self._error = math.inf
        with inserted(self._prefix, self._options), self._krylov.configured():
            iterate = x.copy()  # An exception leaves PETSc's vectors locked.
            try:
                self.snes.solve(None, iterate)
            except (PETSc.Error, FloatingPointError) as error:
                origin = origin_of(error)
                if "PCApply_MG" in str(error):
                    self._krylov.abandon()
                is_singular = isinstance(origin, FloatingPointError)
                if not is_singular and getattr(origin, "ierr", 0) != _NOT_CONVERGED:
                    raise origin from None
                self.attach(self._system)
                return "a singular matrix" if is_singular else "an error_if_not_converged option"
            iterate.copy(x)
            iterate.destroy()
            reason = self.snes.getConvergedReason()
            self.steps += (steps := self.snes.getIterationNumber())
            self.iterations += self.snes.getLinearSolveIterations()
            if reason <= 0:
                linear = self._krylov.ksp.getConvergedReason()
                self._was_slow = linear == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
                if linear < 0:
                    self._krylov.renew(
                        stronger=linear == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
                    )
                return f"{_REASONS.get(reason, reason)} after {steps} steps"
        self._evaluate(x)
        self._step = self._error = math.inf
        return None

    def go_direct(self) -> bool:
        """Factorise the Jacobian from now on, if the Krylov method ran out of steps and that fits.

        Strong convection, or a reaction that drives u, is beyond the compact matrix.
        """
        if may := self._was_slow and self._krylov.may_go_direct:
            self.attach(self._system, is_direct=True)
        return may

    def _evaluate(self, x: PETSc.Vec, move_lagged: bool = True) -> PETSc.Vec:
        """Return F(x), without work if the system stands at x already."""
        if not (self._known and move_lagged and x.equal(self._point)):
            self._system.assign(x, move_lagged)
            self._system.residual(self._value)
            x.copy(self._point)
            self._known = move_lagged
        return self._value

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self._evaluate(x).copy(F)

    def _linearize(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._evaluate(x)
        is_new = self._krylov.prepare(self._step, self._error, self._tolerance)
        if is_new:
            self._system.compact.getDiagonal(self._weights)
            self._weights.sqrtabs()
        if self._weights.min()[1] < 1e-150:  # PETSc would stop, and on some ranks only.
            raise FloatingPointError("The linearised law has underflowed to 0.")
        self._norm = self._scaled_norm(self._F)

    def _scaled_norm(self, residual: PETSc.Vec) -> float:
        """Scale by the diagonal, or a stiff material would hide the residual of a soft one."""
        self._trial.pointwiseDivide(residual, self._weights)
        return float(self._trial.norm())

    def _search(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Scale y, which SNES will subtract from x. What lags is frozen unless y suits as it is."""
        system, trial = self._system, self._trial
        system.compact.mult(y, trial)
        self._step = math.sqrt(abs(y.dot(trial)))
        size = PETSc.NormType.INFINITY
        if y.norm(size) <= self.snes.getTolerances()[2] * x.norm(size):
            self._verdict = _Reason.CONVERGED_SNORM_RELATIVE
            return False
        lagged, initial = [array.copy() for array in system.lagged()], -y.dot(self._F)

        def slope(length: float, move_lagged: bool = False) -> float:
            trial.waxpy(-length, y, x)
            return -y.dot(self._evaluate(trial, move_lagged))

        full = slope(1.0, move_lagged=True)
        if is_flat(full, initial) or (initial >= 0 and self._scaled_norm(self._value) < self._norm):
            return False
        reusable = self._comm.allreduce(all(map(np.array_equal, system.lagged(), lagged)), MPI.LAND)
        for array, values in zip(system.lagged(), lagged, strict=True):
            array[:] = values
        self._known &= reusable
        if initial > 0:  # The scheme is not monotone here, so the way down is the opposite one.
            y.scale(-1.0)
            initial, reusable = -initial, False
        length = find_length(lambda t: full if reusable and t == 1 else slope(t), initial)
        if length is None:
            self._verdict, length = _Reason.DIVERGED_LINE_SEARCH, 0.0
        y.scale(length)
        return True

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        self._postponed.check()
        _, atol, _, most = snes.getTolerances()
        if norms[2] <= atol:
            return _Reason.CONVERGED_FNORM_ABS
        if step > 0:
            energy = self._system.energy()
            drop = min(1.0, self._scaled_norm(self._F) / self._norm) if self._norm else 1.0
            self._step = self._step / math.sqrt(energy) if energy > 0 else math.inf
            self._error = self._step * drop
            self.log(
                logging.DEBUG,
                "Newton step %d: %d Krylov iterations, residual %.2e, error %.1e",
                *(step, self._krylov.ksp.getIterationNumber(), norms[2], self._error),
            )
            solved = self._krylov.ksp.getConvergedReason() > 0
            # Rounding may keep the residual from falling as far as a tight tolerance asks.
            stalled = drop > 0.5 and self._step <= self._rounding(energy)
            if solved and (self._error <= self._tolerance or stalled):
                return _Reason.CONVERGED_FNORM_RELATIVE
            if self._verdict is not None:
                return self._verdict if solved else _Reason.DIVERGED_LINEAR_SOLVE
        return _Reason.DIVERGED_MAX_IT if step >= most else _Reason.ITERATING

    def _rounding(self, energy: float) -> float:
        """Return the relative step that rounding explains. It is larger where materials differ."""
        self._trial.pointwiseMult(self._point, self._weights)
        noise = 1e-15 * self._trial.norm() / math.sqrt(energy) if energy > 0 else 0.0
        return min(max(_STALLED_TOLERANCE, noise), 1e-5)
