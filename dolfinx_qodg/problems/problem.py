"""The problems that users pose: a scheme's system, joined to its solver."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..backend.mpi.callbacks import origin_of
from ..backend.mpi.changes import inputs_of
from ..backend.mpi.failures import guarded, together, uninterrupted
from ..backend.mpi.ranks import collect_garbage, lasting_comm
from ..backend.mpi.sharing import new_function
from ..laws.constitutive import InverseLaw, Law, number
from ..laws.formula import Formula
from ..meshes.geometry import check_mesh
from ..operators.loads import Load, PointLoad, places_of
from ..schemes.mixed import mixed_scheme
from ..schemes.primal import primal_scheme
from ..schemes.scheme import Scheme
from ..solvers.newton import TOLERANCE, Newton
from ..spaces.dirichlet import Condition, as_conditions, check_independent
from ..spaces.discretization import Choices, Discretization, check_space
from ..spaces.snapshot import Snapshot
from ..strategy.solver import Solver
from ..strategy.ways import Plan, ways_for
from ..system.fluxes import boundary_flux
from ..system.posing import Recipe, pose
from ..system.system import Start, System
from ..terms.term import Term
from .copies import Copies

_HIGH_ORDER_TOLERANCE = 1e-9  # Above degree 1 the discretisation error is smaller.


class Problem:
    """What all problems have in common. All methods are collective.

    Attributes:
        system: The discrete equations, for the package's own measures. They are not public.
    """

    _law_type: ClassVar[type]
    _law_advice: ClassVar[str]
    _schemes: ClassVar[tuple[str, ...]]
    _build: Callable[..., Scheme]
    _newton_type: ClassVar[type[Newton]] = Newton
    _formula: Formula

    def __init__(
        self,
        V: fem.FunctionSpace,
        law: Law | InverseLaw,
        L: Load,
        *,
        u: fem.Function | None = None,
        scheme: str = "ldg",
        alpha: float | None = None,
        averaging: str = "mean",
        dirichlet: Sequence[Condition] | None = None,
        singular_points: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str = "qodg_",
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        """Pose the problem. This and all methods are collective.

        Args:
            V: The space `("DG", k)`, `("DG", k, (n,))` or `("CR", 1)` on triangles or tetrahedra,
                in a Lagrange variant with nodes on the facets.
            law: The law S for a primal problem, or its inverse D for a mixed one.
            L: The load: a linear form in V's test function (`dx`, `ds`, `dS`, `dP`), a
                `PointLoad`, or a list of these. See
                :ref:`what they may hold <limits:What loads, laws and data may hold>`.
            u: A Function in V to solve for, by default a new one. The load and the law may then
                :ref:`depend on it <guide:Terms in u>`, and its value is the first
                guess.
            scheme: `"ldg"`, `"iidg"`, `"cr"` for Crouzeix-Raviart or, if primal, `"sip"`. In the
                space `("CR", 1)` they all coincide.
            alpha: The weight of the :ref:`penalty <method:The penalty>`. By default it is 10 k²
                times the size of the law at each facet. A given one is taken as it is, with a
                warning if it does not suit the law. Only Crouzeix-Raviart allows 0.
            averaging: The smoother's nodal average, `"mean"` or `"single"`.
            dirichlet: One `Dirichlet` or `Slip`, or a list, which may be empty. They hold on Γ_D,
                and the rest of the boundary is natural. By default u = 0 on the whole boundary.
                Where nothing fixes a constant, u has mean zero.
            singular_points: Points towards which the :ref:`quadrature <method:Quadrature>` of
                loads and errors is graded.
            quadrature_degree: For the law, the penalty, and loads that are not polynomial and
                state no degree. By default 2k + 2.
            petsc_options: :ref:`Options <solver:Options>` for the SNES, over the defaults.
            petsc_options_prefix: The prefix of the SNES's options.
            form_compiler_options: As in DOLFINx.
            jit_options: As in DOLFINx.

        Attributes:
            is_solved: Whether a solve has succeeded.
        """
        if not isinstance(law, self._law_type):
            raise TypeError(f"{type(self).__name__} takes {self._law_advice}.")
        self._law = law
        self._scheme = scheme
        self._alpha = alpha
        self._averaging = averaging
        self._loads = list(L) if isinstance(L, list | tuple) else [L]
        options = singular_points, quadrature_degree, form_compiler_options, jit_options
        self._choices = Choices(as_conditions(dirichlet), *options)
        self._check_space(V)
        self._snapshot: Snapshot | None = None
        if u is not None and not (isinstance(u, fem.Function) and u.function_space == V):
            raise ValueError("u must be a Function in V: create it with fem.Function(V).")
        self._u = new_function(V, "u") if u is None else u
        self._is_given = u is not None
        self.is_solved = False
        self._solved_with = Copies([])
        self._comm = lasting_comm(V.mesh.comm)
        self._results: dict[str, fem.Function] = {}
        self._newton = self._newton_type(self._comm, petsc_options_prefix, petsc_options or {})
        with uninterrupted(self._comm):
            guarded(self._comm, self._refresh)
        if self.system.terms.load.parts.has_points and law.p <= (dim := V.mesh.topology.dim):
            warnings.warn(
                f"A point load is not a bounded functional on W^(1,p) for p = {law.p:g} <= d = "
                f"{dim}: the solution has infinite energy, and the error estimates of the theory "
                "do not hold.",
                stacklevel=2,
            )

    def _refresh(self) -> None:
        """Build the system, unless it stands and all that it was built from is unchanged."""
        V = self._u.function_space
        law = self._law
        scheme = self._scheme
        alpha = None if self._alpha is None else number("alpha", self._alpha)
        places = together(self._comm, lambda: places_of(self._loads))
        now = Snapshot(V, self._choices, alpha, *places)
        if not (now.differs(self._snapshot) or self._formula.is_outdated(self._comm)):
            return
        self._snapshot = None
        shape = (*V.value_shape, V.mesh.topology.dim)
        check_mesh(V.mesh)
        check_independent(self._choices.dirichlet, self._u)
        formula = self._formula = together(self._comm, lambda: Formula(law, V.mesh, shape))
        discrete = Discretization(V, self._choices, formula, scheme)
        if scheme not in self._schemes:
            raise ValueError(f"scheme must be one of {', '.join(self._schemes)}, not {scheme!r}.")
        if not (alpha is None or 0 < alpha < math.inf or (alpha == 0 and discrete.is_cr)):
            raise ValueError(
                f"alpha must be positive (or 0 for Crouzeix-Raviart), not {alpha}: "
                "leave it out for the default."
            )
        if alpha == 0 and discrete.boundary.has_walls:
            raise ValueError("Slip and component= are held by the penalty: leave out alpha = 0.")
        recipe = Recipe(
            formula=formula,
            loads=self._loads,
            scheme=functools.partial(self._build, scheme),
            alpha=alpha,
            averaging=self._averaging,
            u=self._u,
            is_unknown=self._is_given,
            other_terms=self._other_terms,
        )
        system = self._pose(discrete, recipe)
        self._newton.attach(system, TOLERANCE if discrete.degree == 1 else _HIGH_ORDER_TOLERANCE)
        self.system = system
        self._solver = Solver(system, self._newton)
        self._inputs = [V.mesh.geometry.x, *inputs_of([self._u, *self.expressions()])]
        self._snapshot = now

    def _check_space(self, V: fem.FunctionSpace) -> None:
        check_space(V)

    def _pose(self, discrete: Discretization, recipe: Recipe) -> System:
        return pose(discrete, recipe)

    def _other_terms(self, discrete: Discretization, u: fem.Function) -> Sequence[Term]:
        """Return the terms that a subclass adds to the system, for the unknown u in V_h."""
        return []

    def solve(self, *, start: Start | None = None, tolerance: float = 0.0) -> fem.Function:
        """Solve for the current mesh and coefficients, from the last solution if any.

        Args:
            start: A first guess with V's element, on this mesh or on the one that `qodg.refine`
                split once into this one. For a flow it may be the pair `(u, pressure)`.
            tolerance: Holds in place of `snes_rtol` if it is looser.

        Returns:
            The solution `u`.

        Raises:
            ConvergenceError: On all ranks. The problem keeps its last solution.
        """
        with self.undone_on_error():
            self._solve(start, tolerance, ways_for, self.is_solved)
        return self.u

    def polish(self, tolerance: float) -> None:
        """Solve again, to a tolerance that gives way to a user's `snes_rtol`."""
        self.solve(tolerance=0.0 if self._newton.has_own_tolerance else tolerance)

    def solve_by(self, plan: Plan, tolerance: float) -> None:
        """Solve from u by some ways, within `undone_on_error`. A user's `snes_rtol` holds."""
        self._solve(None, 0.0 if self._newton.has_own_tolerance else tolerance, plan, False)

    @contextlib.contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """Go back to the present solution if a block of solves fails."""
        last = self.system, self._solver, self.is_solved, self._solved_with
        state = [*self.system.state(), *self._result_arrays()]
        saved = [array.copy() if array.any() else 0.0 for array in state]
        try:
            yield
        except BaseException as error:
            for array, values in zip(state, saved, strict=True):
                array[:] = values
            # PETSc may have been left anywhere, so the next solve builds everything anew.
            self._snapshot = None
            self.system, self._solver, self.is_solved, self._solved_with = last
            if (origin := origin_of(error)) is error:
                raise
            raise origin from None

    def as_solved(self) -> contextlib.AbstractContextManager[None]:
        """Give u, the mesh and all coefficients their values of the last solve, for a while."""
        return self._solved_with.restored()

    def suits_data(self) -> bool:
        """Tell whether u meets the current data wherever it must do so exactly."""
        guarded(self._comm, self._refresh)
        return self.system.suits_data()

    def keeping_multipliers(self) -> contextlib.AbstractContextManager[None]:
        """Let a block of solves leave any pressure as it is."""
        return Copies(self.system.multipliers()).restored()

    def _solve(self, start: Start | None, tolerance: float, plan: Plan, is_warm: bool) -> None:
        def attempt() -> None:
            # A trial step may overflow, and is then rejected.
            with self._newton.solving(is_warm and self.system.holds_u), np.errstate(all="ignore"):
                _ = self._law.p, self._law.delta
                self._refresh()
                has_guess = is_warm or (self._is_given and self._varies())
                self._solver.solve(start, has_guess, tolerance, plan)

        guarded(self._comm, attempt)
        self.is_solved = True
        self._solved_with = Copies(self._inputs)
        self._copy_results()
        collect_garbage(self._comm)

    def _copy_results(self) -> None:
        """Bring those up to date that have been asked for."""
        self.system.terms.stress.gradient.value.x.scatter_forward()  # Only users read its ghosts.
        for name in self._results:
            self._copy_result(name)

    def _result_arrays(self) -> list[np.ndarray]:
        return [result.x.array for result in self._results.values()]

    def fields(self) -> dict[str, fem.Function]:
        """Return what a file holds of the solution, by name."""
        return {"u": self.u, "smoothed": self.smoothed(), "flux": self.flux}

    def expressions(self) -> list[Expr]:
        """Return the UFL of the law, the load and the boundary data."""
        given: list[object] = [self._formula.value, *self._loads]
        given += [condition.value for condition in self._choices.dirichlet or []]
        return list(_expressions_in(given))

    def least_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """Return the size below which the last solve blurs each component, beside these."""
        return np.asarray(np.maximum(self._newton.gauge.driven(sizes), self.system.negligible()))

    def _varies(self) -> bool:
        """Tell whether u is more than a constant, from which Newton's method could not start."""
        values = self._u.x.array.reshape(-1, self._u.x.block_size)
        return bool(self._comm.allreduce(bool((values != values[:1]).any())))

    def _result(self, name: str) -> fem.Function:
        if name in self._results:
            return self._results[name]
        with self.as_solved():
            return self._copy_result(name)

    def _copy_result(self, name: str) -> fem.Function:
        """Copy a result to a Function that outlasts the system."""
        stress = self.system.terms.stress
        source = stress.scheme.flux() if name == "flux" else stress.gradient.value
        if name not in self._results:
            self._results[name] = fem.Function(source.function_space, source.x, name)
        self._results[name].x.array[:] = source.x.array
        return self._results[name]

    def smoothed(self) -> fem.Function:
        """Return E u, with the Dirichlet data on Γ_D: a new, continuous Function."""
        return self.system.E.apply_with_data(self.system.unknowns.broken)

    def boundary_flux(self, facets: ArrayLike) -> float | np.ndarray:
        """Return ∫ S·n over this rank's boundary `facets` and the other ranks', on all ranks.

        It is :ref:`conservative <method:Boundary fluxes>`: over the whole boundary it balances the
        load of the last solve on any mesh. It is a number, or for a vector u one value for each
        component.
        """
        if not self.is_solved:
            raise ValueError("boundary_flux needs a solution: call solve() first.")
        with self.as_solved():
            flux = boundary_flux(self.system, facets)
        return flux if self._u.ufl_shape else float(flux[0])

    @property
    def u(self) -> fem.Function:
        """The solution in V. Every solve updates this one Function."""
        return self._u

    @property
    def gradient(self) -> fem.Function:
        """The scheme's gradient g, a Function in Σ_h that every solve updates.

        It is G u, or ∇_h u for `iidg`.
        """
        return self._result("gradient")

    @property
    def flux(self) -> fem.Function:
        """The flux, a Function in Σ_h that every solve updates.

        It is σ in a mixed problem, and the L² projection of S(g) in a primal one. Read it on all
        ranks, as the first reading computes it.
        """
        return self._result("flux")

    @property
    def shift(self) -> float:
        """The max-shift β(u)."""
        return self.system.relaxation.shift

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES, valid while the problem lives.

        Its counters cover the last stage of the continuation.
        """
        return self._newton.snes

    @property
    def regularization(self) -> float:
        """The |g| below which a law with δ = 0 was taken as linear. It is 0 if δ sufficed.

        This is the ε of the :ref:`continuation <solver:Continuation>`.
        """
        return self._solver.regularization

    @property
    def newton_steps(self) -> int:
        """The Newton steps of the last solve, over all stages."""
        return self._newton.steps

    @property
    def linear_iterations(self) -> int:
        """The Krylov iterations of the last solve, over all stages."""
        return self._newton.iterations


def _expressions_in(given: object) -> Iterator[Expr]:
    if isinstance(given, Expr):
        yield given
    elif isinstance(given, ufl.Form):
        yield from (integral.integrand() for integral in given.integrals())
    elif isinstance(given, PointLoad):
        yield from _expressions_in([given.points, given.weights])
    elif isinstance(given, list | tuple):
        for part in given:
            yield from _expressions_in(part)


class PrimalProblem(Problem):
    """The problem -div S(∇u) = f, as (S(g), ∇E z) + J(u; z) = ⟨f, E z⟩ for all z in V."""

    _law_type = Law
    _schemes = ("ldg", "iidg", "sip", "cr")
    _build = staticmethod(primal_scheme)
    _law_advice = "a law S, such as qodg.PowerLaw(p, delta) or qodg.Law(formula, p, delta)"


class MixedProblem(Problem):
    """D(σ) = ∇u and -div σ = f, as (D(σ) - g, T) = 0 and (σ, G z) + J(u; z) = ⟨f, E z⟩."""

    _law_type = InverseLaw
    _schemes = ("ldg", "iidg", "cr")
    _build = staticmethod(mixed_scheme)
    _law_advice = "an inverse law D, such as qodg.InversePowerLaw or qodg.InverseLaw"
