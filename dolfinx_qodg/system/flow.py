"""The system of an incompressible flow: x holds the velocity's unknowns, and then the pressure."""

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.by_component import Components
from ..backend.matrices.products import SumOfProducts
from ..backend.mpi.ranks import extremes
from ..laws.relaxation import Relaxation
from ..operators.divergence import Divergence
from ..operators.smoothing_map import SmoothingMap
from ..solvers.gauge import ROUNDING
from ..spaces.discretization import Discretization
from ..terms.load_pressure import LoadPressure
from ..terms.pressure import Pressure
from ..terms.viscous_penalty import ViscousPenalty, flow_alpha
from .hierarchy import FlowSpaces
from .incompressibility import Incompressibility
from .schur import Schur
from .system import SUITED, Start, System, Terms
from .unknowns import Unknowns, inherit

_BLURRED = 1e-13  # Against the pressure, the stress that is all rounding.
_CONTRAST = 100.0  # An aggregate of GAMG may span materials that differ by less.


class FlowSystem(System):
    """That system, which is `Constrained`. `compact` and the coarse spaces are the velocity's.

    Attributes:
        pressure: Its term.
        penalty: That of the jumps.
        enclosures: Where the pressure has the mean zero.
    """

    _spaces_type = FlowSpaces

    def __init__(
        self,
        discrete: Discretization,
        unknowns: Unknowns,
        relaxation: Relaxation,
        E: SmoothingMap,
        terms: Terms,
        alpha: float | None,
        divergence: Divergence,
    ) -> None:
        super().__init__(discrete, unknowns, relaxation, E, terms, alpha)
        pressure, load_pressure = terms.pressures
        penalty = terms.penalties[0]
        assert isinstance(pressure, Pressure) and isinstance(load_pressure, LoadPressure)
        assert isinstance(penalty, ViscousPenalty)
        self.pressure = pressure
        self.divergence = divergence
        self.penalty = penalty
        self._load_pressure = load_pressure
        self.default_alpha = flow_alpha(discrete)
        self.schur = Schur(discrete, unknowns, divergence, penalty, terms.load, self._transport)
        pushes = [pressure.matrix]
        if terms.normal_jumps is not None and discrete.is_curved:  # Else Π z has z's divergence.
            pushes.insert(0, terms.normal_jumps.projection.transpose)
        self._push = SumOfProducts([(1.0, pushes)])
        self._whole = whole = Incompressibility(
            discrete,
            unknowns,
            self.jacobian,
            divergence,
            self._push.matrix,
            terms.constraint,
            self.schur,
        )
        self.enclosures = whole.enclosures
        self.constraint = whole.constraint
        self.gradient = whole.gradient
        self.saddle = whole.saddle
        self.jacobian = whole.jacobian
        self.components = Components(self.width, self.saddle.end)
        self._velocity = self.constraint.createVecRight()

    def start_from(self, start: Start) -> None:
        """Set u, and π if `start` is a pair."""
        if isinstance(start, tuple | list) and len(start) == 2:
            start, pressure = start
            inherit(self.pressure.value, pressure, "The pressure in start", "the pressure's")
        super().start_from(start)

    def as_start(self) -> Start:
        """Return the current solution, as `start_from` takes it."""
        return self.unknowns.u, self.pressure.value

    def read_data(self) -> tuple[PETSc.Vec, float]:
        """Do so, and let x hold the current π too."""
        velocity, size = super().read_data()
        return self.saddle.joined(velocity, self.pressure.vector), size

    def suits_data(self) -> bool:
        """Tell also whether it keeps its volume."""
        suits = super().suits_data()
        self._whole.check_data()
        return suits and self._whole.violation() <= SUITED

    def multipliers(self) -> list[np.ndarray]:
        """Return the array of the pressure."""
        return [self.pressure.value.x.array]

    def widened(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Return a vector on u's unknowns as one on all of x."""
        return self.saddle.joined(vector, 0 * self.pressure.vector)

    def read_load(self) -> float:
        """Evaluate the load and return its norm, or refuse data that do not conserve mass."""
        self._whole.check_data()
        norm = super().read_load()
        self._load_pressure.read()
        return norm

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Go to x, and unless told otherwise let the viscosities follow."""
        self.saddle.split(x, self._velocity, self.pressure.vector)
        self.enclosures.remove_mean(self.pressure.vector.array)
        self.pressure.value.x.scatter_forward()
        super().assign(self._velocity, move_lagged)

    def linearize(self, is_first: bool = True) -> None:
        """Bring the matrices up to date with the last residual."""
        super().linearize(is_first)
        self.jacobian.assemble()  # Its preconditioner then knows.

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        return [*super().state(), *self.multipliers()]

    def has_inclusions(self) -> bool:
        """Tell whether the fluid's viscosity varies much by itself."""
        (least,), (most,) = extremes(self.discrete.comm, self.relaxation.sizes()[:, :1])
        return bool(most > _CONTRAST * least)

    def blur(self) -> np.ndarray:
        """Count also the speed that the rounding of the pressure drives."""
        discrete = self.discrete
        fluidity = discrete.comm.allreduce(self.schur.smooth_weights().sum()) / discrete.volume
        return super().blur() + ROUNDING * self._pressure_size() * fluidity * discrete.diameter

    def blurred_slopes(self) -> np.ndarray:
        """Return the strain rate whose stress is lost in the rounding of the pressure."""
        viscosity = self.discrete.mean(self.relaxation.sizes())
        return self.relaxation.balanced(_BLURRED * self._pressure_size() / viscosity)

    def _pressure_size(self) -> float:
        pressure = self.pressure.vector
        return float(np.sqrt(pressure.dot(pressure) / pressure.size))

    def _evaluate(self, out: PETSc.Vec) -> None:
        super()._evaluate(self._velocity)
        self._whole.residual(self._velocity, out)
