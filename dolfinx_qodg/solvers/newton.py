"""Inexact Newton on PETSc's SNES, for one stage of the continuation."""

import contextlib
import logging
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..backend.compilation.twin import compiling
from ..backend.mpi.callbacks import noting_errors, origin_of, weakly
from ..backend.mpi.failures import Postponed
from ..backend.mpi.ranks import inserted, on_all, remove_inserted
from .forecast import Forecast
from .gauge import Gauge, ratio
from .krylov import Krylov
from .line_search import find_length, is_flat
from .multigrid import DIRECT_SIZE
from .options import UserOptions
from .progress import Outcome, Progress
from .protocols import System

_log = logging.getLogger(__name__)
_Reason = PETSc.SNES.ConvergedReason
_REASONS = {value: name for name, value in vars(_Reason).items() if name.startswith("DIVERGED")}
_LEAST_STEP = 1e-14  # Against u. A smaller step is rounding.
_DEFAULTS = {
    "snes_linesearch_type": "basic",  # The step arrives with its length already found.
    "snes_max_it": 60,
    "snes_max_funcs": 10**6,
    "snes_max_linear_solve_fail": 3,
    "snes_atol": 0.0,
    "snes_stol": _LEAST_STEP,
}
TOLERANCE = 1e-7  # Far below the discretisation error of degree 1, on any mesh that fits.
CHEAP_SIZE = 30_000  # Up to this many unknowns, a few more steps cost next to nothing.
_CHEAP_TOLERANCE = 1e-12  # So such a system is solved to rounding.
_LONG_SERIES_SIZE = 5000  # With more unknowns, a series of solves repays compiled loops.
_NOT_CONVERGED = 91  # PETSc's error code.
_NEAR = 1e-4  # `snes_atol` and `snes_stol` have units, and count only once the error is this small.
_COLLAPSED = 1e-10  # A component that has fallen to this share of its peak starts anew from 0.
_RUNAWAY = 1e12  # A residual that has grown by this does not come back.
_HALVINGS = 20  # A step that is NaN at a millionth of its length leads nowhere.
_FIRST_STEPS = 3  # By then every component has its share in the residual's norm.
_GAIN = 1e-2  # A full step that leaves less than this share of the residual needs no search.


class Manner(NamedTuple):
    """Whether a run `searches` along its steps, and after how many it has lost its way."""

    searches: bool
    most_steps: float


SEARCHING = Manner(True, math.inf)
FULL = Manner(False, 25)  # Full steps converge fast, or not at all.
NEARBY = Manner(False, 8)  # Full steps that need more than this may end on another branch.


class Newton:
    """Solves a system at its current stage. `snes_rtol` bounds the error that `Progress` finds.

    Attributes:
        steps: Those since `solving` began.
        iterations: Likewise, of the Krylov method.
        change: The most that the last solve moved a component, against its largest value.
        gauge: Measures by the last linearisation.
        has_options: Whether the user has given any.
    """

    def __init__(self, comm: MPI.Comm, prefix: str, options: Mapping[str, object]) -> None:
        self._comm = comm
        self._postponed = Postponed(comm)
        self._user = UserOptions(prefix, options)
        self._options: dict[str, object] = {}
        self.has_options = bool(options)
        self.steps = self.iterations = 0
        self.change = 0.0
        self._known = False  # Whether the system stands at `_point`, with the residual `_value`.
        self._verdict: int | None = None
        self._manner = SEARCHING
        self._worst = 0.0
        self._was_slow = self._is_routine = False
        self._default_rtol = TOLERANCE
        self._system: System
        self.snes = PETSc.SNES().create(comm)
        self.snes.setOptionsPrefix(prefix)

    def attach(self, system: System, rtol: float = TOLERANCE, is_direct: bool = False) -> None:
        """Take up a new system, with its default tolerance if large. The SNES keeps its own."""
        snes = self.snes
        prefix = self._user.prefix
        is_first = not self._options
        if is_first or system is not self._system:
            self.gauge = self._new_gauge(system)
            self._usual_rtol = rtol
            self._forecast = Forecast(self.gauge)
            self._precedent: Outcome | None = None
        self._system = system
        self._known = False
        self._progress = Progress(self.gauge, math.inf)
        self._F = system.jacobian.createVecLeft()
        self._trial = self._F.duplicate()
        self._point = self._F.duplicate()
        self._value = self._F.duplicate()
        snes.reset()
        with self._user.refusing(), inserted(prefix, self._user.chosen):
            self._user.refuse_names()
            self._krylov = self._new_krylov(is_direct)
            self._user.note_use()
        tolerance = {"snes_rtol": _CHEAP_TOLERANCE if self._F.size <= CHEAP_SIZE else rtol}
        self._options = {**_DEFAULTS, **tolerance, **self._krylov.options, **self._user.chosen}
        snes.setFunction(weakly(self._residual), self._F)
        snes.setJacobian(weakly(self._linearize), *self._krylov.matrices)
        with self._configured():
            if is_first:
                self._default_rtol = tolerance["snes_rtol"]
                snes.setFromOptions()
                self._user.refuse_solver(snes)
                snes.setLineSearchPreCheck(weakly(self._choose_step))
                snes.setConvergenceTest(weakly(self._test))
            else:
                self._krylov.renew()

    def _new_gauge(self, system: System) -> Gauge:
        return Gauge(system)

    def _new_krylov(self, is_direct: bool) -> Krylov:
        return Krylov(self._system, self.gauge, self.snes.getKSP(), is_direct)

    @contextlib.contextmanager
    def _configured(self) -> Iterator[None]:
        user = self._user
        with user.refusing(), inserted(user.prefix, self._options), self._krylov.configured():
            yield
            user.note_use()

    @contextlib.contextmanager
    def solving(self, is_routine: bool = False) -> Iterator[None]:
        """Count from zero, and let Ctrl-C and the errors of monitors reach all ranks at once.

        A solve that `is_routine` is one of many, such as a step in time. Unless the system is so
        small that it is factorised, it starts from a forecast and does not go on to rounding.
        """
        self._is_routine = is_routine and self._F.size > DIRECT_SIZE
        self._user.refuse_solver(self.snes)
        self.steps = self.iterations = 0
        held = [monitors for o in (self.snes, self.snes.getKSP()) if (monitors := o.getMonitor())]
        originals = [monitors.copy() for monitors in held]
        call = noting_errors(self._postponed.call)
        for monitors in held:
            monitors[:] = [(partial(call, f), *rest) for f, *rest in monitors]
        try:
            is_long = is_routine and self._F.size > _LONG_SERIES_SIZE
            with self._postponed.interrupts(), compiling(is_long):
                yield
        finally:
            for monitors, original in zip(held, originals, strict=True):
                monitors[:] = original
            remove_inserted(self._user.prefix)
        if self.steps:
            self._user.warn_of_unread(self._krylov.has_multigrid)

    def log(self, level: int, *message: object) -> None:
        """Log from rank 0."""
        if self._comm.rank == 0:
            self._postponed.call(_log.log, level, *message)

    def tolerance(self, looser: float) -> float:
        """Return the looser of that and `snes_rtol`."""
        if self._is_routine and not self.has_own_tolerance:
            looser = max(looser, self._usual_rtol)
        return float(max(looser, self.snes.getTolerances()[0]))

    @property
    def has_own_tolerance(self) -> bool:
        """Whether the user has set `snes_rtol`, by any means."""
        in_database = PETSc.Options(self._user.prefix).hasName("snes_rtol")
        is_changed = self.snes.getTolerances()[0] != self._default_rtol
        return bool("snes_rtol" in self._user.chosen or in_database or is_changed)

    def allowed_error(self, looser: float) -> float:
        """Return the error at which a solve may have ended, by any of the user's tolerances."""
        _, atol, stol, _ = self.snes.getTolerances()
        return max(self.tolerance(looser), _NEAR if atol > 0 or stol > _LEAST_STEP else 0.0)

    def solve(self, x: PETSc.Vec, tolerance: float = 0.0, manner: Manner = SEARCHING) -> str | None:
        """Improve x to the looser of `tolerance` and `snes_rtol`, or leave it and say why not."""
        self._progress = Progress(self.gauge, self.tolerance(tolerance))
        self._manner = manner
        self._peaks = self.gauge.peaks(x)
        self._known = self._was_slow = False
        self._verdict = None
        with self._configured():
            iterate = x.copy()  # An exception leaves PETSc's vectors locked.
            try:
                if self._is_routine and self._forecast.advance(
                    iterate, self._system.load(), partial(self.residual_at, x)
                ):
                    self._progress.precedent = self._precedent
                self.snes.solve(None, iterate)
            except (PETSc.Error, FloatingPointError) as error:
                return self._recover(error)
            reason = self.snes.getConvergedReason()
            self.steps += (steps := self.snes.getIterationNumber())
            self.iterations += self.snes.getLinearSolveIterations()
            if reason <= 0:
                self._was_slow = self._krylov.recover()
                return f"{_REASONS.get(reason, reason)} after {steps} steps"
        self._trial.waxpy(-1.0, x, iterate)
        self.change = float(ratio(self.gauge.peaks(self._trial), self.gauge.peaks(iterate)).max())
        iterate.copy(x)
        iterate.destroy()
        F = self.residual_at(x)
        if self._is_routine:
            self._forecast.note(self._trial, F, self._system.load())
            self._precedent = self._progress.first
        self._progress = Progress(self.gauge, math.inf)
        return None

    def _recover(self, error: BaseException) -> str:
        """Say what went wrong, or raise the error if it is not a failure to converge."""
        origin = origin_of(error)
        if "PCApply_MG" in str(error):
            self._krylov.abandon()
        # After a factorisation that has failed, MUMPS may be asked to solve all the same.
        is_singular = isinstance(origin, FloatingPointError) or "MUMPS error in solve" in str(error)
        if not is_singular and getattr(origin, "ierr", 0) != _NOT_CONVERGED:
            raise origin from None
        self.attach(self._system, is_direct=self._krylov.is_direct)
        return "a singular matrix" if is_singular else "an error_if_not_converged option"

    def go_direct(self, anyway: bool = False) -> bool:
        """Factorise the Jacobian from now on if that fits, and the Krylov method ran out of steps.

        Strong convection, a reaction that drives u, or rubber, is beyond the compact matrix.
        """
        if may := (anyway or self._was_slow) and self._krylov.may_go_direct:
            self.attach(self._system, is_direct=True)
        return may

    def go_iterative(self) -> None:
        """Take that back."""
        self.attach(self._system)

    def residual_at(self, x: PETSc.Vec, move_lagged: bool = True) -> PETSc.Vec:
        """Return F(x), without work if the system has stood at x since it was last evaluated."""
        if not (self._known and move_lagged and x.equal(self._point)):
            self._system.assign(x, move_lagged)
            self._system.residual(self._value)
            x.copy(self._point)
            self._known = move_lagged
        return self._value

    def _residual(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self.residual_at(x).copy(F)

    def _linearize(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        F = self.residual_at(x)
        self._krylov.prepare(self._progress, x, F)

    def _choose_step(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Change y, which SNES will subtract from x."""
        gauge = self.gauge
        self._progress.begin_step(self._F, y)
        if (gauge.peaks(y) <= self.snes.getTolerances()[2] * gauge.peaks(x)).all():
            self._verdict = _Reason.CONVERGED_SNORM_RELATIVE
            return False
        searches = self._manner.searches
        length = self._search(x, y, self._F) if searches else self._finite_length(x, y)
        if length is None:
            self._verdict = _Reason.DIVERGED_LINE_SEARCH
        if length != 1:
            gauge.components.scale(y, np.full(gauge.components.width, length or 0.0))
        self._restart_collapsed(x, y)
        return True

    def _restart_collapsed(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Let a step end at exactly 0 where only the rounding of earlier iterates would be left."""
        self._trial.waxpy(-1.0, y, x)
        components = self.gauge.components
        peaks = components.peaks(self._trial)
        for a in np.flatnonzero(peaks < _COLLAPSED * self._peaks):
            components.of(y.array)[a][:] = components.of(x.array_r)[a]
            self._peaks[a] = np.nan  # Once is enough.
        self._peaks = np.maximum(self._peaks, peaks)

    def _finite_length(self, x: PETSc.Vec, y: PETSc.Vec) -> float | None:
        """Return 1, or the first of its halves at which the residual is finite."""
        for length in 0.5 ** np.arange(_HALVINGS):
            self._trial.waxpy(-length, y, x)
            if math.isfinite(self.residual_at(self._trial).norm()):
                return float(length)
        return None

    def _search(self, x: PETSc.Vec, y: PETSc.Vec, F: PETSc.Vec) -> float | None:
        """Return a length for the step. What lags is frozen unless it suits as it is."""
        system = self._system
        trial = self._trial
        weights = self._krylov.pairing
        dots = self.gauge.components.dots

        def slope(length: float, move_lagged: bool = False) -> float:
            trial.waxpy(-length, y, x)
            return -float(weights @ dots(y, self.residual_at(trial, move_lagged)))

        lagged = [array.copy() for array in system.lagged()]
        initial = -float(weights @ dots(y, F))
        full = slope(1.0, move_lagged=True)
        if is_flat(full, initial):
            return 1.0
        if initial >= 0 or len(weights) > 1:  # F need not be monotone, but the step may gain.
            before, after = (weights @ self.gauge.residual(v) ** 2 for v in (F, self._value))
            if after < (1.0 if initial >= 0 else _GAIN**2) * before:
                return 1.0
        reusable = on_all(self._comm, all(map(np.array_equal, system.lagged(), lagged)))
        for array, values in zip(system.lagged(), lagged, strict=True):
            array[:] = values
        self._known &= reusable
        if initial > 0:  # The way down is the opposite one.
            length = find_length(lambda t: -slope(-t), -initial)
            return None if length is None else -length
        return find_length(lambda t: full if reusable and t == 1 else slope(t), initial)

    def _test(self, snes: PETSc.SNES, step: int, norms: tuple[float, float, float]) -> int:
        self._postponed.check()
        _, atol, _, most = snes.getTolerances()
        if self._F.norm(PETSc.NormType.NORM_1) == 0:
            return _Reason.CONVERGED_FNORM_ABS
        if step > 0:
            progress = self._progress
            is_near = progress.end_step(self._point, self._F)
            self.log(
                logging.DEBUG,
                "Newton step %d: %d Krylov iterations, residual %.2e, error %.1e",
                *(step, self._krylov.ksp.getIterationNumber(), norms[2], progress.error),
            )
            is_solved = self._krylov.ksp.getConvergedReason() > 0
            if is_solved and is_near:
                return _Reason.CONVERGED_FNORM_RELATIVE
            if is_solved and norms[2] <= atol and progress.error <= _NEAR:
                return _Reason.CONVERGED_FNORM_ABS
            verdict = self._verdict
            self._verdict = None
            if verdict is not None and (verdict < 0 or progress.error <= _NEAR):
                return verdict if is_solved else _Reason.DIVERGED_LINEAR_SOLVE
        if step < _FIRST_STEPS:
            self._worst = max(norms[2], self._worst if step else 0.0)
        elif norms[2] > _RUNAWAY * self._worst:
            return _Reason.DIVERGED_DTOL
        if step >= min(most, self._manner.most_steps):
            return _Reason.DIVERGED_MAX_IT
        return _Reason.ITERATING
