"""The jumps of a flow, which have a rate of their own.

The penalty that steadies a rate takes a share of the jumps away in a step of any length. A flow
needs them to keep its volume, so short steps would lock it. For a flow that penalty therefore acts
on the rate of the jumps, and the clock keeps their earlier values.
"""

from ..problems.problem import Problem
from ..problems.stokes import StokesProblem
from ..terms.viscous_penalty import Past
from .history import History


class Inertia:
    """Lends a flow the past of its jumps. Any other problem has no use for it."""

    def __init__(self, history: History, problem: Problem) -> None:
        self._history = history
        self._flow = problem if isinstance(problem, StokesProblem) else None
        if self._flow is not None:
            is_new = history.jumps is None
            self._flow.memory.past = Past(history.weights, history.track_jumps().earlier)
            if is_new and history.levels:
                self.note(is_solved=False)

    def note(self, is_solved: bool) -> None:
        """Give the history the present jumps. Unless u `is_solved` for, the data are read anew."""
        if self._flow is not None:
            system = self._flow.system
            if not is_solved:
                system.assign(system.read_data()[0], move_lagged=False)
            jumps = system.penalty.jumps()
            self._history.track_jumps().datum.x.array[: jumps.size] = jumps.ravel()
