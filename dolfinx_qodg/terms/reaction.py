"""The term of a load that holds u: reactions, time steps, Robin walls, convection."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.products import Product, SumOfProducts
from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.ranks import maximum, total
from ..laws.relaxation import Relaxation
from ..operators.blend import Blend, share
from ..operators.blended_load import BlendedLoad
from ..operators.load_derivative import Convection, LoadDerivative
from ..operators.strengths import Strengths, by_component
from ..probing.ratchet import Ratchet
from ..solvers.gauge import ROUNDING
from ..spaces.discretization import Discretization
from .load import LoadTerm, Resistance
from .load_rounding import resolutions, scatter
from .stress import Stress
from .term import Blocks

# Where else a term in u is asked whether it holds u, against u's size: a contact may be far off.
# The first is irrational enough to miss the special values of such a term.
_SHIFTS = 0.739, -0.739, 1e6, -1e6, 1e30, -1e30
# A time step's mass term counts for this little in u's size, or the tolerance would hide the step.
_MASS_SHARE = 1e-10
_CARRIED_SHARE = 1e-8  # Convection counts for more, as closed streamlines magnify its rounding.
_USUAL_ROUNDING = 1e-12  # Against u. Any tolerance allows for this much.


class Reaction(LoadTerm):
    """-⟨f(u), T z⟩, with the terms of upwind DG. The θ of T lags.

    Attributes:
        blend: T.
        load: The load on the broken W_k.
    """

    holds_u = True

    def __init__(
        self,
        discrete: Discretization,
        load: BlendedLoad,
        blend: Blend,
        relaxation: Relaxation,
        stress: Stress,
    ) -> None:
        super().__init__(discrete, load.parts, load.values, blend.transpose)
        self.blend = blend
        self.load = load
        self._relaxation = relaxation
        self._stress = stress
        self._u = load.terms.u
        self._u_vector = owned_vector(self._u)
        self._beyond = None if load.beyond is None else owned_vector(load.beyond)
        self._derivative = LoadDerivative(discrete, blend, load, relaxation.u)
        self._strengths = Strengths(discrete, load)
        self._products = self._derivative.products(stress.thawed)
        self._response = SumOfProducts(self._products) if self._products else None
        self._ratchet = Ratchet()
        self.has_gradients = self._derivative.has_gradients
        self._noise = np.zeros(discrete.width)  # The density of the load's rounding, if it matters.

    def _read(self) -> None:
        self.load.read()
        self._strengths.update()
        self._test()

    def on_sides(self, sides: np.ndarray) -> fem.Function:
        """Return the load's ds integrals over the marked sides of cells alone, on W_k."""
        return self.on_continuous(self.load.on_sides(sides))

    def on_continuous(self, functional: fem.Function) -> fem.Function:
        """Return a functional on the broken W_k as one on W_k."""
        return self.blend.on_continuous(owned_vector(functional))

    def state(self) -> list[np.ndarray]:
        """Return the arrays that outlast an evaluation."""
        return [f.x.array for f in (self.values, self.load.beyond) if f is not None]

    def follow(self) -> None:
        """Set θ and the speeds of the upwind term, for the current u."""
        strengths = self._strengths
        strengths.update()
        stiffness = self._law_stiffness()
        theta = self._shares(strengths.ratios(stiffness))
        self.blend.set_shares(self._ratchet.moved(self.blend.shares(), theta))
        if (speeds := self.load.speeds) is not None:
            speeds.x.array[: theta.size] = strengths.speeds(stiffness).ravel()
            speeds.x.scatter_forward()

    def _law_stiffness(self) -> np.ndarray:
        return self._stress.stiffness()

    def _shares(self, ratios: np.ndarray) -> np.ndarray:
        return share(ratios)

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays of θ and of those speeds."""
        return [f.x.array for f in (self.blend.theta, self.load.speeds) if f is not None]

    def ratchets(self) -> list[Ratchet]:
        """Return that of θ."""
        return [self._ratchet]

    def is_affine(self) -> bool:
        """Tell whether the derivative is free of u."""
        return not self._derivative.varies

    def add_residual(self, F: PETSc.Vec) -> None:
        """Evaluate the load anew, and subtract it."""
        self.load.update()
        self._test()
        super().add_residual(F)

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Add -Tᵀ ∂f/∂u."""
        jacobian.extend((-sign, factors) for sign, factors in self._products)

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Assemble the derivative, and add upwind DG's to the blocks."""
        self._derivative.update()
        blocks.cells.add(self._derivative.blocks)
        if (convection := self.convection()) is not None:
            blocks.cells.blocks += convection.cells
            blocks.near_sides.append(convection.sides)

    def sizes(self) -> np.ndarray:
        """Return r |K| by owned cell and component."""
        return by_component(self._strengths.couplings(), self._relaxation.sizes())

    def convection(self) -> Convection | None:
        """Return what the terms with a gradient have last added to the blocks, if there are any."""
        return self._derivative.convection

    def _test(self) -> None:
        self.test.mult(self._values, self.vector)
        if self._beyond is not None:
            self.blend.departure.mult(self._beyond, work := self._discrete.workspace)
            self.vector.axpy(1.0, work)

    def holds(self) -> np.ndarray:
        """Return the energy of a constant in each cell's block, by component."""
        discrete = self._discrete
        nodes = discrete.broken.dofmap.list.shape[1]
        blocks = self._derivative.blocks.blocks.reshape(-1, *(nodes, discrete.width) * 2)
        return np.asarray(np.einsum("ciaja->ca", blocks))

    def resistances(self) -> Iterator[Resistance]:
        """Yield the derivative at the current u, and then at shifted ones."""
        derivative = self._derivative
        if self._response is None:
            return
        sizes = self._discrete.components.peaks(self._u_vector)
        for shift in (0.0, *_SHIFTS) if derivative.varies else (0.0,):
            with self._trying() as values:
                values += shift * np.where(sizes > 0, sizes, 1.0)
                derivative.update()
                self._strengths.update()
            yield Resistance(self._response.matrix, self._strengths.couplings())

    def sees_values_only(self) -> bool:
        """Tell whether no term has a gradient, but for a flow's convection."""
        is_flow = bool(self._relaxation.traits.turning)
        return not self._derivative.has_facet_gradients and (is_flow or not self.has_gradients)

    def forces_along(self, motion: PETSc.Vec, amounts: np.ndarray) -> Iterator[float]:
        """Yield the load along a motion, with each of some amounts of that added to u."""
        for amount in amounts:
            with self._trying():
                self._u_vector.axpy(amount, motion)
                self._u.x.scatter_forward()
                self.load.update()
            self.test.mult(self._values, work := self._discrete.workspace)
            self.load.update()
            yield float(motion.dot(work))

    def add_response(self, change: PETSc.Vec, F: PETSc.Vec) -> None:
        """Add the last derivative of the term for a change of u."""
        if self._response is not None:
            F.axpy(-1.0, self._response.matrix @ change)

    def opposition(self) -> float:
        """Return the largest Péclet number of a pair of components that is no wave."""
        return maximum(self._discrete.comm, self._strengths.opposition(self._law_stiffness()))

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Count u's mass as cancelling, as it does in a time step, and so what rounding hides."""
        discrete = self._discrete
        values = self._u_vector.array_r.reshape(-1, discrete.width, 1)
        mass = np.abs(self._derivative.blocks.quadratic_form(values))
        carried = self._carried(values)
        own = _MASS_SHARE * mass + _CARRIED_SHARE * carried
        if not self._noise.any():
            return own, mass + carried
        hidden = discrete.volume * (self._noise / ROUNDING) ** 2 / self._stiffness()
        return own, hidden + mass + carried

    def _carried(self, values: np.ndarray) -> np.ndarray:
        """Return about |b| ‖u‖² / h, as the convection of a constant cancels too."""
        discrete = self._discrete
        if not self.has_gradients:
            return np.zeros(discrete.width)
        nodes = discrete.broken.dofmap.list.shape[1]
        squares = (values.reshape(-1, nodes, discrete.width) ** 2).mean(axis=1)
        speeds = np.einsum("caa->ca", self._strengths.winds)
        weights = (discrete.volumes / discrete.spacings)[:, None]
        return total(discrete.comm, (weights * speeds * squares).sum(axis=0))

    def read_rounding(self) -> bool:
        """Find out whether the rounding of the terms in u matters at the current u, and tell."""
        with self._trying():
            noise = scatter(self.load, self._u) / self._discrete.volume
            steps = resolutions(self.load, self._derivative, self._u)
            noise = np.maximum(noise, self._mean_size() * steps)
            least = _USUAL_ROUNDING * self._stiffness()
        self.load.update()
        self._derivative.update()
        self._strengths.update()
        sizes = self._discrete.components.peaks(self._u_vector)
        self._noise = np.where(noise > least * sizes, noise, 0.0)
        return bool(self._noise.any())

    def blur(self) -> np.ndarray:
        """Return the change in each component that it explains, or 0 where it did not matter."""
        return self._noise / self._stiffness() if self._noise.any() else self._noise

    def _mean_size(self) -> np.ndarray:
        """Return the mean of r."""
        return self._discrete.mean(self.sizes() / self._discrete.volumes[:, None])

    def _stiffness(self) -> np.ndarray:
        """Return the density of a load that changes u by about 1."""
        discrete = self._discrete
        softest = discrete.harmonic_mean(self._relaxation.sizes())
        return np.asarray(self._mean_size() + softest / discrete.diameter**2)

    @contextlib.contextmanager
    def _trying(self) -> Iterator[np.ndarray]:
        """Yield u's values by node and component, and take back any change to them."""
        values = self._u.x.array.reshape(-1, self._discrete.width)
        saved = values.copy()
        try:
            yield values
        finally:
            values[:] = saved


class FlowReaction(Reaction):
    """The same in a flow. A θ that varied would let a gradient move the fluid."""

    def _law_stiffness(self) -> np.ndarray:
        return self._stress.viscosities()[:, None].repeat(self._discrete.width, axis=1)

    def _shares(self, ratios: np.ndarray) -> np.ndarray:
        return np.full_like(ratios, maximum(self._discrete.comm, share(ratios)))
