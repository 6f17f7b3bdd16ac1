"""The system of an incompressible flow: x holds the velocity's unknowns, and then the pressure's.

    F(u) - Bᵀ π = 0        -(B u + data) = 0

F is the sum of the terms, and B the DG divergence. In an enclosure π has the mean zero.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.by_component import Components
from ..backend.matrices.products import multiplied_out
from ..backend.matrices.saddle import Saddle
from ..backend.matrices.sparse import shell
from ..backend.reference import mass
from ..laws.relaxation import Relaxation
from ..operators.divergence import Divergence
from ..operators.smoothing_map import SmoothingMap
from ..solvers.continuation import DataError
from ..spaces.discretization import Discretization
from ..spaces.enclosures import Enclosures
from ..terms.load_pressure import LoadPressure
from ..terms.pressure import Pressure
from ..terms.viscous_penalty import ViscousPenalty, flow_alpha
from .hierarchy import FlowSpaces
from .schur import Schur
from .system import Start, System, Terms
from .unknowns import Unknowns, inherit

_OPEN = 1e-4  # The share of a normal that is not fixed. Files round a flat wall by less.
_EXCESS = 1e-4  # Against ∫ |u_D|. Less is put down to quadrature, and spread evenly.
_BLURRED = 1e-13  # Against the pressure, the stress that is all rounding.


class FlowSystem(System):
    """That system. `compact` and the coarse spaces are the velocity's.

    Attributes:
        pressure: Its term.
        penalty: That of the jumps.
        saddle: The layout of x.
        constraint: B on the velocity's unknowns.
        gradient: Bᵀ, as the equations of those have it.
        enclosures: Where the pressure is known up to a constant.
    """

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
        self.default_alpha = flow_alpha(discrete)
        self.pressure = pressure
        self.penalty = penalty
        self._load_pressure = load_pressure
        self.schur = Schur(discrete, unknowns, divergence, penalty, terms.load)
        self._divergence = divergence
        self._element = element = divergence.space.ufl_element().basix_element
        weights = discrete.volumes[:, None] * mass(element).sum(axis=0)
        weights[discrete.bent.cells] = discrete.bent.mass(element).sum(axis=1)
        self.enclosures = Enclosures(
            discrete, divergence.cells[divergence.unfixed > _OPEN], weights
        )

        self.constraint = unknowns.restricted(divergence.matrix)
        self.saddle = Saddle(self.constraint)
        self.components = Components(self.width, self.saddle.end)
        self._velocity, self._moments = self.constraint.createVecs()
        self._force = discrete.workspace.duplicate()
        self.gradient = shell(
            discrete.comm, self.constraint.getSizes()[::-1], mult=self._mult_gradient
        )
        self.jacobian = shell(
            discrete.comm, [self.saddle.sizes] * 2, mult=self._mult, multiplied_out=self._expand
        )

    def start_from(self, start: Start) -> None:
        """Set u, and π if `start` is a pair."""
        if isinstance(start, tuple) and len(start) == 2:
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

    def widened(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Return a vector on u's unknowns as one on all of x."""
        return self.saddle.joined(vector, 0 * self._moments)

    def read_load(self) -> float:
        """Evaluate the load and return its norm, or refuse data that do not conserve mass."""
        divergence = self._divergence
        excesses = self.enclosures.sums(divergence.of_data().sum(axis=1))
        speeds = np.bincount(divergence.cells, divergence.speeds(), self.discrete.num_cells)
        for excess, size in zip(excesses, self.enclosures.sums(speeds), strict=True):
            if abs(excess) > _EXCESS * size:
                more, less = ("out", "in") if excess > 0 else ("in", "out")
                raise DataError(
                    f"The Dirichlet data do not conserve mass: {abs(excess):.6g} more flows {more} "
                    f"than {less}, which is {abs(excess) / size:.2%} of the integral of their "
                    "speed. Balance them, or leave an outlet without a condition."
                )
        self.penalty.read()
        norm = super().read_load()
        self._load_pressure.read()
        return norm

    def linearize(self, is_first: bool = True) -> None:
        """Bring the matrices up to date with the last residual."""
        super().linearize(is_first)
        self.jacobian.assemble()  # Its preconditioner then knows.

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Go to x, and unless told otherwise let the viscosities follow."""
        self.saddle.split(x, self._velocity, self.pressure.vector)
        self.enclosures.remove_mean(self.pressure.vector.array)
        self.pressure.value.x.scatter_forward()
        super().assign(self._velocity, move_lagged)

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        return [*super().state(), self.pressure.value.x.array]

    def hierarchy(self, enough: int) -> FlowSpaces:
        """Return the coarse spaces of the velocity."""
        return FlowSpaces(self.discrete, self.relaxation, self.unknowns, self._equations, enough)

    def blurred_slopes(self) -> np.ndarray:
        """Return the strain rate whose stress is lost in the rounding of the pressure."""
        discrete = self.discrete
        values = self.pressure.vector.array_r.reshape(-1, self._element.dim)
        size = np.sqrt(discrete.mean((values**2).mean(axis=1)))
        return self.relaxation.balanced(_BLURRED * size / discrete.mean(self.relaxation.sizes()))

    def _evaluate(self, out: PETSc.Vec) -> None:
        super()._evaluate(self._velocity)
        self._divergence.matrix.mult(self.unknowns.broken_vector, self._moments)
        self._moments.array[:] += self._divergence.of_data().ravel()
        self._finish(out)

    def _finish(self, out: PETSc.Vec) -> None:
        self.enclosures.remove_total(self._moments.array)
        self._moments.scale(-1.0)
        self.saddle.join(self._velocity, self._moments, out)

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec, PETSc.Vec]:
        return *self.constraint.createVecs(), self._velocity.duplicate()

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        u, pressure, force = self._work
        self.saddle.split(x, u, pressure)
        self._equations.jacobian.mult(u, self._velocity)
        self.gradient.mult(pressure, force)
        self._velocity.axpy(-1.0, force)
        self.constraint.mult(u, self._moments)
        self._finish(y)

    def _mult_gradient(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.pressure.matrix.mult(x, self._force)
        self.terms.constraint.exchange(self._force)
        self.unknowns.tested(self._force).copy(y)

    def _expand(self) -> PETSc.Mat:
        """Multiply out. One node of each enclosure is held, as the mean would fill the matrix."""
        gradient = self.unknowns.restricted(
            multiplied_out(self.pressure.matrix).transpose(PETSc.Mat())
        )
        held = self._moments.duplicate()
        held.zeroEntries()
        anchors = self.enclosures.anchors()
        held.array[anchors] = self.schur.smooth_weights()[anchors // self._element.dim]
        return self.saddle.matrix(
            multiplied_out(self._equations.jacobian),
            gradient.transpose(PETSc.Mat()),
            self.constraint,
            held,
        )
