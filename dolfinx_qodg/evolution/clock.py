"""`Clock`: the time derivative in UFL, and the loop that steps a problem through time."""

import bisect
import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from ..backend.compilation.terminals import current_numbers
from ..backend.mpi.failures import guarded, require, together
from ..laws.screening import Placeholder
from ..meshes.geometry import check_domain
from ..problems.problem import Problem
from .chosen_steps import Accuracy, ChosenSteps
from .control import Control, Pace
from .fixed_steps import FixedSteps
from .history import History, Level, Weights
from .progress_bar import ProgressBar, is_on_terminal
from .stepper import Stepper
from .times import blur

_TOLERANCE = 1e-4
_LEAST_TOLERANCE = 1e-10  # The solves would have to be better than rounding allows.


class Clock:
    """The time of a problem, and the earlier values that its derivatives in time need.

    The steps are those of :ref:`BDF2 <time:The method>`, which has order 2 and is L-stable. All
    methods are collective.

    Args:
        u: The unknown, which the problem gets as `u=`. What it holds when `run` begins is the
            initial value.
        start: The initial time.

    Attributes:
        steps: How many have been accepted.
        solves: How many these took, with those of the rejected ones.
    """

    def __init__(self, u: fem.Function, start: float = 0.0) -> None:
        if not isinstance(u, fem.Function):
            raise TypeError(f"A Clock takes the unknown, a Function, not a {type(u).__name__}.")
        self.history = History(u, _number(start, "start"))
        self.pace: Pace | None = None
        self.steps = self.solves = 0

    @property
    def u(self) -> fem.Function:
        """The unknown."""
        return self.history.u

    @property
    def time(self) -> fem.Constant:
        """The time, as a Constant for loads, laws and boundary data."""
        return self.history.time

    @property
    def step(self) -> float:
        """The length of the last step. Before the first it is 0."""
        return self.pace.last_step if self.pace else 0.0

    def reset(self, start: float = 0.0) -> None:
        """Go to a time, and forget the earlier values. Every rate is then 0 until the next step."""
        self.history.levels = ()
        self.history.look_back(_number(start, "start"), ())
        self.pace = None

    def rate(self, e: Expr) -> Expr:
        """Return de/dt as UFL, for any expression: of u, the time, other Functions and Constants.

        It differences all of e, so the steps conserve its integral. After a step it is the rate in
        that step, and before the first it is 0.
        """
        if not isinstance(e, Expr):
            raise TypeError(
                f"rate takes a UFL expression, not a {type(e).__name__}: write rate(e) * v * dx."
            )
        if any(isinstance(constant, Placeholder) for constant in extract_constants(e)):
            raise ValueError(
                "rate cannot take a law's argument: write the term in the load, as "
                "-inner(rate(grad(u)), grad(v)) * dx."
            )
        check_domain(self.history.u.function_space.mesh, e, "The expression under rate")
        return self.history.rate(e)

    def run(
        self,
        problem: Problem,
        until: float,
        *,
        tolerance: float | None = None,
        step: float | None = None,
        stops: Iterable[float] = (),
        max_step: float | None = None,
        least_size: ArrayLike | None = None,
        progress: bool | None = None,
    ) -> Iterator[float]:
        """Step on from the present time, and yield the time after each accepted step.

        A step that fails, or misses the tolerance, is taken again smaller. A later run goes on
        where this one ended or was left. Nothing is solved unless the result is iterated over.

        Args:
            problem: A problem that was posed with this clock's u as `u=`.
            until: The time on which the last step lands.
            tolerance: The bound on each step's error, against the :ref:`size <time:The error of a
                step>` of each component. It is 1e-4 unless it or `step` is given.
            step: The length of fixed steps, in place of a tolerance.
            stops: Times on which steps land too. Those outside the run are passed over.
            max_step: The longest step to a tolerance. By default it is a tenth of the way from the
                clock's start to the next stop.
            least_size: A component below this size needs no smaller error than one of this size.
                It is one number, or one for each component.
            progress: Whether rank 0 shows a progress bar. By default it does on a terminal.

        Raises:
            ConvergenceError: If not even a step near rounding succeeds. The clock and the problem
                are then at the last accepted step, as they are after any other error.
        """
        comm = self.history.comm
        self._check(problem)
        now = float(self.time.value)
        targets = together(comm, lambda: _targets(now, until, stops))
        stepper = Stepper(self.history, problem, max(targets[-1] - now, blur(now, 1.0)))
        options = tolerance, step, max_step, least_size
        control = together(comm, lambda: _control(stepper, targets[-1], *options))
        mine = targets, [np.asarray(option).tolist() for option in options]
        require(comm, mine == comm.bcast(mine), "Give run the same arguments on all ranks.")
        is_shown = comm.rank == 0 and (is_on_terminal() if progress is None else progress)
        return self._steps(stepper, control, targets, is_shown)

    def _check(self, problem: Problem) -> None:
        """Raise unless the problem's unknown is this clock's, and no other clock's."""
        u = self.history.u
        if not isinstance(problem, Problem):
            raise TypeError(f"run takes a problem, not a {type(problem).__name__}.")
        if problem.u is not u:
            raise ValueError("The problem solves for another u than the clock's: pose it with u=u.")
        held = (c for expression in problem.expressions() for c in extract_constants(expression))
        if any(isinstance(c, Weights) and c.u is u and c is not self.history.weights for c in held):
            raise ValueError("The problem holds the rate of another Clock: run that one.")
        if names := list(self.history.unclaimed.values()):
            self.history.unclaimed.clear()
            warnings.warn(
                f"{' and '.join(names)} changed under a rate before the checkpoint, but no rate "
                "holds what load returned. The first steps will miss that change: use the loaded "
                "field, and not a new one.",
                stacklevel=3,
            )

    def _steps(
        self, stepper: Stepper, control: Control, targets: list[float], is_shown: bool
    ) -> Iterator[float]:
        bar = ProgressBar(float(self.time.value), targets[-1], is_shown)
        with contextlib.closing(bar):
            while True:
                now = float(self.time.value)
                ahead = bisect.bisect(targets, now + blur(now))
                if ahead == len(targets):
                    return
                self._advance(stepper, control, targets[ahead])
                bar.show(float(self.time.value), self.step)
                with bar.hidden():
                    yield float(self.time.value)

    def _advance(self, stepper: Stepper, control: Control, stop: float) -> None:
        """Take one step, or leave everything at the last one."""
        history = self.history
        levels, pace = self._outset(stepper)
        solves = stepper.solves
        try:
            with stepper.problem.undone_on_error():
                after = guarded(history.comm, lambda: control.advance(levels, pace, stop))
            pace.last_step = after[0].time - levels[0].time
            levels = after
            self.steps += 1
        finally:
            history.go_to(levels)
            self.solves += stepper.solves - solves

    def _outset(self, stepper: Stepper) -> tuple[Sequence[Level], Pace]:
        """Return what the next step starts from. A user's change of u or of the time counts."""
        history = self.history
        now = float(self.time.value)
        is_same = math.isfinite(now) and now == history.comm.bcast(now)
        require(history.comm, is_same, "clock.time must be finite, and the same on all ranks.")
        history.u.x.scatter_forward()
        history.read_coordinates()
        if not history.levels or history.levels[0].time != now:
            self.reset(now)
        if self.pace and not history.has_other_u():
            return history.completed(), self.pace
        require(
            history.comm,
            np.isfinite(history.u.x.array).all(),
            f"u is NaN or infinite somewhere at t = {now:g}: give it other values.",
        )
        if history.levels:
            history.carry_along()
        level = history.present(now)
        zeros = np.zeros(history.u.x.block_size)
        self.pace = self.pace or Pace(now, stepper.range(level), noise=zeros, foreseen=zeros)
        return [level], self.pace


def _number(value: object, name: str) -> float:
    array = current_numbers(value, name)
    if array.shape or not np.isfinite(array):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(array)


def _targets(now: float, until: float, stops: Iterable[float]) -> list[float]:
    """Return the times to land on, in order. Of two that rounding blurs, the later one stays."""
    until = _number(until, "until")
    if until < now - blur(now):
        raise ValueError(f"until = {until:g} lies before the clock's time, {now:g}.")
    given = list(stops) if isinstance(stops, Iterable) else [stops]
    times = sorted(_number(stop, "Each of the stops") for stop in given)
    times = [*(time for time in times if time < until), until]
    later = [*times[1:], math.inf]
    return [time for time, other in zip(times, later, strict=True) if other - time > 2 * blur(time)]


def _control(
    stepper: Stepper,
    until: float,
    tolerance: float | None,
    step: float | None,
    max_step: float | None,
    least_size: ArrayLike | None,
) -> Control:
    """Return what chooses the steps, or raise what is wrong with the arguments of `run`."""

    def length(value: float, name: str) -> float:
        if not (result := _number(value, name)) > blur(until):
            raise ValueError(f"{name} must be positive, and above the times' rounding: {result:g}")
        return result

    if step is not None:
        if any(option is not None for option in (tolerance, max_step, least_size)):
            raise ValueError("With a fixed step, leave out tolerance, max_step and least_size.")
        return FixedSteps(stepper, length(step, "step"))

    tolerance = _TOLERANCE if tolerance is None else _number(tolerance, "tolerance")
    if not _LEAST_TOLERANCE <= tolerance < 1:
        raise ValueError(
            f"tolerance is relative, and must lie from {_LEAST_TOLERANCE:g} to below 1, not at "
            f"{tolerance:g}."
        )
    least = current_numbers(0.0 if least_size is None else least_size, "least_size")
    is_valid = np.isfinite(least) & (least >= 0)
    if least.shape not in ((), stepper.history.u.ufl_shape) or not is_valid.all():
        raise ValueError("least_size must be a number of at least 0, or one for each component.")
    longest = None if max_step is None else length(max_step, "max_step")
    return ChosenSteps(stepper, Accuracy(tolerance, least, longest))
