"""The term of a load that holds u: reactions, time steps, Robin walls, convection."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.products import Product, SumOfProducts
from ..backend.mpi.numbering import owned_vector
from ..laws.relaxation import Relaxation
from ..operators.load_derivative import LoadDerivative
from ..operators.loads import RightSide
from ..operators.smoothing_map import SmoothingMap
from ..solvers.gauge import ROUNDING
from ..spaces.discretization import Discretization
from .load import FixedLoad, Resistance
from .load_rounding import resolutions, scatter
from .term import Blocks

# Where else a term in u is asked whether it holds u, against u's size: a contact may be far off.
# The first is irrational enough to miss the special values of such a term.
_SHIFTS = 0.739, -0.739, 1e6, -1e6, 1e30, -1e30
# A time step's mass term counts for this little in u's size, or the tolerance would hide the step.
_MASS_SHARE = 1e-10
_USUAL_ROUNDING = 1e-12  # Against u. Any tolerance allows for this much.


class Reaction(FixedLoad):
    """-⟨f(u), E z⟩. The blocks of the cells gain a positive matrix near its derivative."""

    holds_u = True

    def __init__(
        self,
        discrete: Discretization,
        right_side: RightSide,
        E: SmoothingMap,
        relaxation: Relaxation,
        u: fem.Function,
    ) -> None:
        super().__init__(discrete, right_side, E)
        self._relaxation = relaxation
        self._u = u
        self._u_vector = owned_vector(u)
        self._derivative = LoadDerivative(discrete, right_side.in_u, u, E.space)
        self.has_gradients = self._derivative.has_gradients
        self._is_only_u_changing = False
        self._noise = np.zeros(discrete.width)  # The density of the load's rounding, if it matters.

    def read(self) -> float:
        """Evaluate the load with the current coefficients and u, and return its norm."""
        self._derivative.forget(only_u_changed=False)
        return super().read()

    @contextlib.contextmanager
    def only_u_changing(self) -> Iterator[None]:
        """Keep a derivative that does not depend on u, for a while."""
        self._is_only_u_changing = True
        try:
            yield
        finally:
            self._is_only_u_changing = False

    def update(self) -> None:
        """Drop the derivative if it may have changed."""
        self._derivative.forget(only_u_changed=self._is_only_u_changing)

    def follow(self) -> None:
        """Bring `sizes` up to date."""
        self._derivative.update()

    def is_affine(self) -> bool:
        """Tell whether the derivative is free of u."""
        return not self._derivative.varies

    def add_residual(self, F: PETSc.Vec) -> None:
        """Evaluate the load anew, and subtract it."""
        self.right_side.update()
        self._test()
        super().add_residual(F)

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Add -Eᵀ ∂f/∂u."""
        jacobian.append((-1.0, [self._E.transpose, self._derivative.matrix]))

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Assemble the derivative."""
        self._derivative.update()
        blocks.cells.add(self._derivative.blocks)

    def sizes(self) -> np.ndarray:
        """Return r |K| by owned cell and component."""
        return self._derivative.sizes(self._relaxation.sizes())

    def sizes_anew(self) -> np.ndarray:
        """Return the same for the current coefficients."""
        self._derivative.forget(only_u_changed=False)
        self._derivative.update()
        return self.sizes()

    def omitted(self) -> np.ndarray | None:
        """Return what the cells' blocks lack of the last derivative, if a term has a gradient."""
        return self._derivative.omitted()

    def holds(self) -> np.ndarray:
        """Return the energy of a constant in each cell's block, by component."""
        discrete = self._discrete
        nodes = discrete.broken.dofmap.list.shape[1]
        blocks = self._derivative.blocks.blocks.reshape(-1, *(nodes, discrete.width) * 2)
        return np.asarray(np.einsum("ciaja->ca", blocks))

    def resistances(self) -> Iterator[Resistance]:
        """Yield the derivative at the current u, and then at shifted ones."""
        derivative = self._derivative
        product = SumOfProducts([(1.0, [self._E.transpose, derivative.matrix])])
        sizes = self._discrete.components.peaks(self._u_vector)
        for shift in (0.0, *_SHIFTS) if derivative.varies else (0.0,):
            with self._trying() as values:
                values += shift * np.where(sizes > 0, sizes, 1.0)
                derivative.update()
            yield Resistance(product.matrix, derivative.couplings)

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Count u's mass as cancelling, as it does in a time step, and so what rounding hides."""
        discrete = self._discrete
        values = self._u_vector.array_r.reshape(-1, discrete.width, 1)
        mass = np.abs(self._derivative.blocks.quadratic_form(values))
        if not self._noise.any():
            return _MASS_SHARE * mass, mass
        hidden = discrete.volume * (self._noise / ROUNDING) ** 2 / self._stiffness()
        return _MASS_SHARE * mass, hidden + mass

    def read_rounding(self) -> bool:
        """Find out whether the rounding of the terms in u matters at the current u, and tell."""
        with self._trying():
            noise = scatter(self.right_side, self._u) / self._discrete.volume
            steps = resolutions(self.right_side, self._derivative, self._u)
            noise = np.maximum(noise, self._mean_size() * steps)
            least = _USUAL_ROUNDING * self._stiffness()
        self.right_side.update()
        self._derivative.update()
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
            self._derivative.forget(only_u_changed=True)
