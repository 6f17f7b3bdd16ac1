"""One solve: read the input, try each way in turn, and keep the first result that is accepted."""

import logging
import math
import warnings

from petsc4py import PETSc

import numpy as np

from ..backend.mpi.ranks import maxima
from ..laws.constitutive import InverseLaw
from ..solvers.continuation import ConvergenceError, DataError
from ..solvers.newton import FULL, Newton
from ..system.system import Start, System
from .acceptance import Given, Rejection, examine
from .advice import explanation
from .resolution import check_resolved
from .rotations import check_rotations
from .stages import Stages, gradient_sizes
from .ways import Plan, Way, has_one_solution

_MOSTLY = 0.5  # A root at which the law is not monotone in more of the cells is never returned.
_SAME_BLUR = 0.5  # Readings of the rounding that differ by a smaller share excuse the same.


class Solver:
    """Takes a system to its solution.

    Attributes:
        regularization: The |g| below which the last solve left the law linear.
    """

    def __init__(self, system: System, newton: Newton) -> None:
        self._system = system
        self._newton = newton
        self._stages: Stages
        self._given: Given
        self.regularization = 0.0

    def solve(self, start: Start | None, is_warm: bool, tolerance: float, plan: Plan) -> None:
        """Solve or raise. The guess is `start` or else u, and is a good one if it `is_warm`."""
        system = self._system
        if start is not None:
            system.start_from(start)
        try:
            with system.solving():
                self._solve(is_warm or start is not None, tolerance, plan)
        except ConvergenceError:
            system.measured.check(system.alpha, system.default_alpha)
            raise
        system.measured.check(system.alpha, system.default_alpha)

    def _solve(self, is_warm: bool, tolerance: float, plan: Plan) -> None:
        system = self._system
        x = self._read_data()
        self._stages = Stages(system, self._newton, tolerance, self._read_law(x, is_warm))
        has_guess = bool(system.components.peaks(x).any())
        if self._is_unloaded() and (has_one_solution(system) or not has_guess):
            x.zeroEntries()
            system.assign(x)
            system.terms.stress.forget()
            self.regularization = 0.0
            return
        if has_one_solution(system) and (
            excess := system.terms.constraint.imbalance(with_law=False)
        ):
            raise _out_of_balance(excess)
        if share := system.terms.constraint.overload():
            raise DataError(
                "A piece of the mesh is held by terms in u alone, and they cannot bear its load: "
                f"however far or fast it moves, {share:.0%} of the net force is left. Friction of "
                "Coulomb's kind does that. Lower the load, or hold the piece."
            )

        self._try(plan(system, is_warm and has_guess), x)
        check_resolved(system)
        check_rotations(system)
        _check_voids(system)
        self.regularization = float(self._stages.regularization().max())
        is_kept = system.components.peaks(x) > system.negligible()
        if not is_kept.all():
            system.components.scale(x, np.where(is_kept, 1.0, 0.0))
            system.assign(x, move_lagged=False)

    def _read_data(self) -> PETSc.Vec:
        """Read and check the Dirichlet data and the load. Return the guess."""
        system = self._system
        x, data = system.read_data()
        system.assign(x, move_lagged=False)
        if system.holds_u and not math.isfinite(x.norm(PETSc.NormType.NORM_1)):
            raise DataError("The first guess is NaN or infinite somewhere: give u other values.")
        for name, value in ("Dirichlet data are", data), ("load is", system.read_load()):
            if not math.isfinite(value):
                raise DataError(f"The {name} NaN or infinite somewhere: check every coefficient.")
        return x

    def _read_law(self, x: PETSc.Vec, is_warm: bool) -> np.ndarray:
        """Survey the law, and read what depends on that. Return slopes that it can take."""
        system = self._system
        discrete = system.discrete
        load = system.terms.load
        values = np.abs(discrete.data.at_points).reshape(-1, discrete.width)
        from_data = maxima(discrete.comm, values) / discrete.diameter
        slopes = np.where(from_data > 0, from_data, 1.0)
        if is_warm or system.holds_u:
            slopes = gradient_sizes(system, x, slopes)
        if (usual := system.measured.survey(slopes)) is None:
            raise DataError(self._where_nan())
        known = np.maximum(from_data, system.measured.rest_slopes) * discrete.diameter
        sizes = system.relaxation.traits.tied(np.maximum(known, system.components.peaks(x)))
        self._given = Given(sizes, system.load().copy() if load.holds_u else system.load())
        if system.relaxation.traits.turning and system.alpha == 0:
            raise ValueError(
                "A law of sym A needs alpha > 0: without jumps Korn's inequality fails."
            )
        system.terms.constraint.read()
        if load.blur().any():  # That takes time, so it is else left until a way has failed.
            load.read_rounding()
        return usual

    def _is_unloaded(self) -> bool:
        """Tell whether the load, the data and the law at rest all vanish."""
        system = self._system
        is_at_rest = not system.measured.rest_slopes.any()
        return system.terms.load.is_zero and system.discrete.data.are_zero and is_at_rest

    def _where_nan(self) -> str:
        system = self._system
        message = (
            "The law is NaN or infinite somewhere whatever the gradient, or else is 0 everywhere: "
            "check its coefficients"
        )
        if system.relaxation.u is not None:
            message += ", and give u a first guess at which it is finite"
        if isinstance(system.law, InverseLaw) and system.width > 1:
            message += ". An inverse law must be invertible on all matrices, not on sym σ alone"
        return message + "."

    def _try(self, ways: list[Way], x: PETSc.Vec) -> None:
        """Leave x and the system at the first result that is accepted."""
        stages = self._stages
        guess = x.copy()
        failures: dict[Way, Rejection] = {}
        roots: dict[Way, PETSc.Vec] = {}
        for way in ways:
            if failures:
                self._go_to(guess, x)
            blur = self._system.terms.load.blur()
            rejection = self._attempt(way, x)
            if rejection and (not failures or blur.any()) and self._finds_other_blur(blur):
                self._go_to(guess, x)
                rejection = self._attempt(way, x)
            if rejection is None:
                if way.caveat:
                    warnings.warn(way.caveat, stacklevel=2)
                return
            stages.newton.log(logging.INFO, "No solution by %s: %s", way.name, rejection.reason)
            failures[way] = rejection
            if rejection.lost_share:
                roots[way] = x.copy()
                self._go_to(guess, x)
                if self._system.measured.lost_share() and rejection.lost_share < _MOSTLY:
                    break  # The guess was no better.

        best = min(roots, key=lambda way: failures[way].lost_share, default=None)
        if best is None or not self._settle_for(roots[best], x):
            self._go_to(guess, x)
            raise ConvergenceError(explanation(stages, failures))

    def _finds_other_blur(self, assumed: np.ndarray) -> bool:
        """Tell whether the load's rounding, where a way has ended, is not what that assumed."""
        load = self._system.terms.load
        load.read_rounding()
        return not np.allclose(load.blur(), assumed, rtol=_SAME_BLUR, atol=0)

    def _settle_for(self, root: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Take a root with a warning, if the law is monotone in most of its cells."""
        self._go_to(root, x)
        if self._stages.finish(x):
            return False
        doubt = examine(self._stages, x, self._given)
        if doubt and 0 < doubt.lost_share < _MOSTLY:
            warnings.warn(
                f"At the solution {doubt.reason}, and no way led to a better one. It may lie on "
                "another branch, or the mesh may be too coarse for a layer.",
                stacklevel=2,
            )
            return True
        return doubt is None

    def _go_to(self, point: PETSc.Vec, x: PETSc.Vec) -> None:
        point.copy(x)
        self._system.assign(x, move_lagged=False)
        self._system.measured.read(self._stages.usual)

    def _attempt(self, way: Way, x: PETSc.Vec) -> Rejection | None:
        """Go one way, and test where it ends."""
        system = self._system
        stages = self._stages
        if failure := way.solve(stages, x):
            return Rejection(failure)
        rejection = examine(stages, x, self._given)
        if rejection and rejection.is_imbalance and system.relaxation.traits.is_geometric:
            # Under strain the load may hold a rotation.
            system.terms.constraint.read(may_turn=False)
            if stages.finish(x, manner=FULL) is None:
                rejection = examine(stages, x, self._given)
        if rejection and rejection.is_imbalance:
            raise _out_of_balance(rejection.reason)
        return rejection


def _check_voids(system: System) -> None:
    """Warn if in some cells neither the law nor a term in u determines the solution."""
    void_share = system.measured.void_share
    if void_share() and (share := void_share(among=system.terms.load.sizes() == 0)):
        warnings.warn(
            f"The law vanishes on {100 * share:.3g}% of the domain, so the values of u there may "
            "be arbitrary. Give it a small positive size, or leave those cells out of the mesh.",
            stacklevel=2,
        )


def _out_of_balance(excess: str) -> DataError:
    return DataError(
        "A piece of the mesh is free to move, as no Dirichlet part or term in u holds it, so its "
        f"load must be in balance: {excess}. Balance it, or add a Dirichlet or Robin condition."
    )
