"""The nonlinear system F(x) = 0 that a list of terms makes, as the solvers see it."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.mpi.ranks import maximum
from ..forms.statements import default_alpha
from ..laws.relaxation import Relaxation, Stage
from ..operators.smoothing_map import SmoothingMap
from ..spaces.discretization import Discretization
from ..terms.floating import Anchored
from ..terms.load import LoadTerm
from ..terms.motions import families
from ..terms.normal_jumps import NormalJumps
from ..terms.shift import MovingShift
from ..terms.stress import Stress
from ..terms.term import PenaltyTerm, PressureTerm, Term
from .hierarchy import CoarseSpaces
from .sum import Sum
from .transport import Transport
from .unknowns import Unknowns, inherit

_NUDGED = 1e-85  # Against the pivot: all that the nudge of a zero gradient may leave in u.
_LEAST_VALUE = 1e-140  # The square of less would underflow.
SUITED = 1e-11  # Against u. What it misses of a constraint by less is rounding.

type Start = fem.Function | tuple[fem.Function, fem.Function]  # u, or for a flow u and π.


class Terms(NamedTuple):
    """The terms of a system, by the names under which the strategy and the measures find them."""

    stress: Stress
    load: LoadTerm
    pressures: Sequence[PressureTerm]
    penalties: Sequence[PenaltyTerm]
    shifts: Sequence[MovingShift]
    others: Sequence[Term]
    constraint: Anchored
    normal_jumps: NormalJumps | None = None

    def in_order(self) -> list[Term]:
        """Return them all. The last two act on the sum of those before them."""
        return [
            self.stress,
            self.load,
            *self.pressures,
            *self.penalties,
            *self.shifts,
            *self.others,
            *([self.normal_jumps] if self.normal_jumps else []),
            self.constraint,
        ]


class System:
    """F(x) = 0 for the vector x of `unknowns`, at the current stage of `relaxation`.

    Attributes:
        alpha: The penalty's weight, if the user has given one.
        default_alpha: The weight otherwise, for a law of size 1.
        measured: What is known of the law.
        holds_u: Whether the law or the load depends on the unknown u.
    """

    _spaces_type: ClassVar[type[CoarseSpaces]] = CoarseSpaces

    def __init__(
        self,
        discrete: Discretization,
        unknowns: Unknowns,
        relaxation: Relaxation,
        E: SmoothingMap,
        terms: Terms,
        alpha: float | None,
    ) -> None:
        self.discrete = discrete
        self.unknowns = unknowns
        self.relaxation = relaxation
        self.E = E
        self.terms = terms
        self.alpha = alpha
        self.default_alpha = default_alpha(discrete.degree)
        self.width = discrete.width
        self.components = discrete.components
        self.dim = discrete.dim
        self.is_one_vector = discrete.boundary.has_slip
        self.may_convect = terms.load.has_gradients
        self.law = relaxation.law
        self.measured = terms.stress.measured
        self.holds_u = relaxation.u is not None or terms.load.holds_u
        self._all = terms.in_order()
        self._ratchets = [ratchet for term in self._all for ratchet in term.ratchets()]
        has_more = self.may_convect or terms.normal_jumps is not None
        whole = Sum(discrete, self._all, [*terms.penalties, *terms.others], has_more)
        self._equations = unknowns.equations(whole)
        self.jacobian = self._equations.jacobian
        self.compact = self._equations.compact
        self._transport = Transport(discrete, terms.load, self._equations)
        self._is_solving = False
        self._offset: PETSc.Vec | None = None

    @contextlib.contextmanager
    def solving(self) -> Iterator[None]:
        """Let the sizes follow x for a while. Outside a solve F' is F's derivative."""
        self._is_solving = True
        try:
            yield
        finally:
            self._is_solving = False
            for shift in self.terms.shifts:
                shift.fix()

    def start_from(self, start: Start) -> None:
        """Set u from a function on this mesh or on its parent."""
        inherit(self.unknowns.u, start, "start", "V's")

    def as_start(self) -> Start:
        """Return the current solution, as `start_from` takes it."""
        return self.unknowns.u

    def read_data(self) -> tuple[PETSc.Vec, float]:
        """Read the Dirichlet data. Return a new x for the current u, and their largest size."""
        self.discrete.boundary.read()
        return self.unknowns.read(), self.discrete.data.read()

    def suits_data(self) -> bool:
        """Read the Dirichlet data, and tell whether u meets those that it must meet exactly."""
        before = self.unknowns.u.x.array.copy()
        self.unknowns.assign(System.read_data(self)[0])
        changes = np.abs(self.unknowns.u.x.array - before)
        return maximum(self.discrete.comm, changes) <= SUITED * maximum(
            self.discrete.comm, abs(before)
        )

    def multipliers(self) -> list[np.ndarray]:
        """Return the arrays of the unknowns besides u."""
        return []

    def widened(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Return a vector on u's unknowns as one on all of x."""
        return vector

    def read_load(self) -> float:
        """Evaluate the load with the current coefficients and data, and return its norm."""
        return self.terms.load.read()

    def load(self) -> PETSc.Vec:
        """Return the load on x as it was last evaluated, to be read only."""
        return self.widened(self.unknowns.tested(self.terms.load.vector))

    def select(self, stage: Stage) -> None:
        """Go to a member of the law's family, in which the sizes move freely at first."""
        self.relaxation.select(stage)
        for ratchet in self._ratchets:
            ratchet.release()

    def is_held_up(self) -> bool:
        """Tell whether the sizes may be those of earlier iterates."""
        return any(ratchet.is_held_up() for ratchet in self._ratchets)

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Go to x, and unless told otherwise let β and the sizes follow."""
        self.unknowns.assign(x)
        self.terms.constraint.move_walls()
        for term in self._all:
            term.update()
        if move_lagged:
            self.terms.stress.move_shift()
        if move_lagged and self._is_solving:
            for term in self._all:
                term.follow()

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the x last assigned."""
        self._evaluate(out)
        if self._offset is not None:
            out.axpy(-1.0, self._offset)

    def _evaluate(self, out: PETSc.Vec) -> None:
        self._equations.residual(out)

    def linearize(self, is_first: bool = True) -> None:
        """Bring the matrices up to date with the last residual."""
        self._equations.linearize(is_first)

    def anticipate(self) -> bool:
        """Let the Jacobian foresee β's move until it is renewed or the solve ends. Tell if so."""
        return any(shift.anticipate() for shift in self.terms.shifts)

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Let `compact` have these factors on its components, from now on."""
        self._equations.rescale(rows, columns)

    def sparse(self) -> PETSc.Mat:
        """Return `compact` as an AIJ matrix, which follows it from now on."""
        return self._equations.sparse()

    def hierarchy(self, enough: int) -> CoarseSpaces:
        """Return the coarse spaces of the multigrid method."""
        return self._spaces_type(
            self.discrete, self.relaxation, self.unknowns, self._equations, self._transport, enough
        )

    def has_inclusions(self) -> bool:
        """Deny it, as the coarse spaces cope with those of a solid."""
        return False

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays that depend on x, but are fixed in the Jacobian."""
        return [array for term in self._all for array in term.lagged()]

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        terms = self.terms
        return [*self.unknowns.arrays(), *terms.stress.state(), *terms.load.state(), *self.lagged()]

    @property
    def is_linear(self) -> bool:
        """Whether F seems to be affine in x."""
        return all(term.is_affine() for term in self._all)

    def set_offset(self, offset: PETSc.Vec | None) -> None:
        """Take a vector from F from now on, or none."""
        self._offset = offset

    def is_as_posed(self) -> bool:
        """Tell whether nothing is frozen, left out or taken from F."""
        return self._offset is None and self.terms.load.is_on and not self.terms.stress.is_frozen

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's energy, and that of the parts which cancel in it."""
        own, cancelling = np.add(self.terms.stress.energies(), self.terms.load.energies())
        return own, cancelling

    def negligible(self) -> np.ndarray:
        """Return the value of each component that cannot be told from 0."""
        nudged = _NUDGED * self.relaxation.numbers.pivot * self.discrete.diameter
        return np.asarray(np.maximum(nudged, _LEAST_VALUE))

    def blur(self) -> np.ndarray:
        """Return the change in each component that rounding explains, as far as that is known."""
        return self.terms.load.blur()

    def blurred_slopes(self) -> np.ndarray:
        """Return the gradients that the rounding of other unknowns hides."""
        return np.zeros(self.width)

    def kinship(self) -> np.ndarray:
        """Return the P for which P e is the energy of each component's group, in its own units."""
        traits = self.relaxation.traits
        energies = traits.units * traits.flux_units
        is_joined = traits.groups[:, None] == traits.groups
        return np.where(is_joined, energies[:, None] / energies, 0.0)

    def ties(self) -> np.ndarray:
        """Mark the pairs of components that must share one scale, as a rotation mixes them."""
        labels = families(self.relaxation.traits, self.width)
        return np.asarray(labels[:, None] == labels)
