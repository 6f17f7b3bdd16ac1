"""The problems that users pose: a scheme's system, joined to its solver."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from . import mixed, primal
from .boundary import Dirichlet
from .gradient import Gradients
from .laws import InverseLaw, Law, number
from .loads import Load, Loads
from .parallel import collect_garbage
from .penalty import default_alpha
from .relaxation import Relaxation, Stage
from .setting import Setting
from .smoother import Smoothing
from .solvers.continuation import Continuation
from .solvers.newton import Newton
from .system import System
from .terms import Scheme


class Problem:
    """What `PrimalProblem` and `MixedProblem` have in common. All methods are collective."""

    _law_type: ClassVar[type]
    _law_advice: ClassVar[str]
    _schemes: ClassVar[tuple[str, ...]]
    _build: ClassVar[Callable[..., Scheme]]

    def __init__(
        self,
        V: fem.FunctionSpace,
        law: Law | InverseLaw,
        L: Loads,
        *,
        scheme: str = "ldg",
        alpha: float | None = None,
        averaging: str = "mean",
        dirichlet: Sequence[Dirichlet] | None = None,
        singular_points: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str = "qodg_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        """Pose the problem.

        Args:
            V: The space `("DG", k)`, `("DG", k, (n,))` or `("CR", 1)` on triangles or tetrahedra.
            law: The law S for a primal problem, or its inverse D for a mixed one.
            L: The load: a linear form in V's test function, a `PointLoad`, or a list of these.
            scheme: `"ldg"`, `"iidg"` or, if primal, `"sip"`. In the Crouzeix-Raviart space they
                coincide, and `"cr"` is another name for them.
            alpha: The weight of the penalty, by default 10 k². Only Crouzeix-Raviart allows 0.
            averaging: The smoother's nodal average, `"mean"` or `"single"`.
            dirichlet: The conditions on Γ_D; the rest of the boundary is natural. By default
                u = 0 on the whole boundary.
            singular_points: Points towards which the quadrature of loads and errors is graded.
            quadrature_degree: For the law, the penalty, and loads that are not polynomial and
                state no degree. By default 2k + 2.
            petsc_options: Options for the SNES, over the defaults.
            petsc_options_prefix: The prefix of the SNES's options.
            form_compiler_options: As in DOLFINx.
            jit_options: As in DOLFINx.
        """
        if not isinstance(law, self._law_type):
            raise TypeError(f"{type(self).__name__} takes {self._law_advice}.")
        setting = Setting(
            V, dirichlet, singular_points, quadrature_degree, form_compiler_options, jit_options
        )
        if scheme not in self._schemes and not (scheme == "cr" and setting.is_cr):
            raise ValueError(
                f"scheme must be one of {', '.join(self._schemes)}, not {scheme!r}; "
                'for Crouzeix-Raviart pass the space ("CR", 1).'
            )
        if setting.boundary.is_empty:
            raise ValueError(
                "The problem has no Dirichlet part, so u is fixed only up to a constant: give "
                "qodg.Dirichlet some boundary facets, or leave dirichlet out for u = 0 on all."
            )
        self._alpha = default_alpha(setting.degree) if alpha is None else number("alpha", alpha)
        if not 0 <= self._alpha < math.inf or (self._alpha == 0 and not setting.is_cr):
            raise ValueError(
                f"alpha must be positive (or 0 for Crouzeix-Raviart), not {alpha}: "
                "leave it out for the default."
            )
        self._law, self._smoothing = law, Smoothing(setting, averaging)
        load = Load(setting, self._smoothing.space, L)
        if load.has_points and law.p <= setting.dim:
            warnings.warn(
                f"A point load is not a bounded functional on W^(1,p) for p = {law.p:g} <= d = "
                f"{setting.dim}: the solution has infinite energy, and the error estimates of "
                "the theory do not hold.",
                stacklevel=2,
            )
        relaxation, gradients = Relaxation(setting.mesh, law), Gradients(setting)
        relaxation.select(Stage(0.0, 1.0, 1.0))
        terms = type(self)._build(scheme, setting, relaxation, gradients, self._smoothing)
        self._system = System(
            setting, relaxation, gradients, terms, self._smoothing, load, self._alpha
        )
        self._newton = Newton(self._system, petsc_options_prefix, petsc_options or {})
        self._continuation = Continuation(self._system, self._newton)
        self._solved = False
        self._flux: fem.Function | None = None

    def solve(self, *, start: fem.Function | None = None) -> fem.Function:
        """Solve for the current values of all coefficients, from the last solution if any.

        Args:
            start: A first guess with V's element, on this mesh or on the one that `qodg.refine`
                split once into this one.

        Returns:
            The solution `u`.

        Raises:
            ConvergenceError: On all ranks. The problem keeps its last solution.
        """
        return self._solve(start, 0.0)

    def _solve(self, start: fem.Function | None, tolerance: float) -> fem.Function:
        _ = self._law.p, self._law.delta
        state = self._system.state()
        saved = [array.copy() if array.any() else 0.0 for array in state]
        self._newton.steps = self._newton.iterations = 0
        try:
            if start is not None:
                self._system.unknowns.interpolate(start)
            with np.errstate(all="ignore"):  # A trial step may overflow, and is then rejected.
                self._continuation.solve(self._solved or start is not None, tolerance)
        except BaseException:
            for array, values in zip(state, saved, strict=True):
                array[:] = values
            raise
        self._solved = True
        if self._flux is not None:
            self._system.scheme.flux()
        collect_garbage(self._system.setting.comm)
        return self.u

    def smoothed(self) -> fem.Function:
        """Return E u, with the Dirichlet data on Γ_D: a new, continuous Function."""
        return self._smoothing.apply_with_data(self._system.unknowns.broken)

    @property
    def u(self) -> fem.Function:
        """The solution in V. Every solve updates this one Function."""
        return self._system.unknowns.u

    @property
    def gradient(self) -> fem.Function:
        """The scheme's gradient g in Σ_h: G u, or ∇_h u for `iidg`."""
        return self._system.gradient.value

    @property
    def flux(self) -> fem.Function:
        """The flux in Σ_h: σ in a mixed problem, and the L² projection of S(g) in a primal one.

        Read it on all ranks, as the first reading computes it.
        """
        if self._flux is None:
            self._flux = self._system.scheme.flux()
        return self._flux

    @property
    def shift(self) -> float:
        """The max-shift β(u)."""
        return self._system.relaxation["shift"]

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES. Its counters cover the last stage of the continuation."""
        return self._newton.snes

    @property
    def regularization(self) -> float:
        """The |g| below which a law with δ = 0 was taken as linear. It is 0 if δ sufficed."""
        return self._continuation.regularization

    @property
    def newton_steps(self) -> int:
        """The Newton steps of the last solve, over all stages."""
        return self._newton.steps

    @property
    def linear_iterations(self) -> int:
        """The Krylov iterations of the last solve, over all stages."""
        return self._newton.iterations


class PrimalProblem(Problem):
    """-div S(∇u) = f, as (S(g), ∇E z) + J(u; z) = ⟨f, E z⟩ for all z in V."""

    _law_type, _schemes, _build = Law, primal.SCHEMES, primal.primal_scheme
    _law_advice = "a law S, such as qodg.PowerLaw(p, delta) or qodg.Law(formula, p, delta)"


class MixedProblem(Problem):
    """D(σ) = ∇u and -div σ = f, as (D(σ) - g, T) = 0 and (σ, G z) + J(u; z) = ⟨f, E z⟩."""

    _law_type, _schemes, _build = InverseLaw, mixed.SCHEMES, mixed.mixed_scheme
    _law_advice = (
        "an inverse law D, such as qodg.InversePowerLaw(p, delta) or "
        "qodg.InverseLaw(formula, p, delta)"
    )
