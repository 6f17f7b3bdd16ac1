"""The term of the law: Σ sign · test · response(trial u), as a scheme has it."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.by_component import Factors
from ..backend.matrices.products import Product
from ..backend.mpi.numbering import owned_sizes, owned_vector
from ..laws.constitutive import InverseLaw
from ..laws.relaxation import Relaxation
from ..operators.gradient import GradientMaps
from ..operators.smoothing_map import SmoothingMap
from ..probing.own_law import BuiltInLaw, OwnLaw
from ..probing.ratchet import Ratchet
from ..schemes.scheme import Builder
from ..spaces.discretization import Discretization
from .chord import Chords
from .term import Blocks, Term

_DEAD = 1e-3  # Against the mean strain rate. For p > 2 a slower one would leave the jumps free.


class Stress(Term):
    """It comes first, and so sets the blocks of the cells: ∇_hᵀ K ∇_h, for the tangent K on Σ_h.

    The shift β and the law's sizes lag.

    Attributes:
        gradient: The scheme's g.
        measured: What is known of the law.
        thawed: The factor on any derivative by the u that the law holds: 0 while that is frozen.
    """

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        build: Builder,
        E: SmoothingMap,
        u: fem.Function,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._u = u
        self._u_vector = owned_vector(u)
        self._maps = GradientMaps(discrete)  # Their matrices work for as long as they live.
        self.scheme = scheme = build(discrete, relaxation, self._maps, E)
        self.gradient = scheme.stiffness.gradient
        responses = scheme.stiffness, *(pairing.response for pairing in scheme.pairings)
        self._responses = list(dict.fromkeys(responses))
        self._gradients = list(dict.fromkeys(response.gradient for response in self._responses))
        self.measured = BuiltInLaw(discrete, relaxation)
        if not relaxation.law.is_built_in:
            self.measured = OwnLaw(discrete, relaxation, scheme)
        is_primal = not isinstance(relaxation.law, InverseLaw)
        has_chords = is_primal and relaxation.law.is_built_in
        self._chords = Chords(relaxation, self.gradient) if has_chords else None
        self._tops = np.zeros(discrete.width)
        self._is_frozen = False
        self._thawed = Factors(discrete.comm, owned_sizes(discrete.broken), discrete.width)
        self.thawed = self._thawed.matrix

    @property
    def is_frozen(self) -> bool:
        """Whether the law keeps the u that it saw last."""
        return self._is_frozen

    @contextlib.contextmanager
    def frozen(self) -> Iterator[None]:
        """Let the law keep that u for a while."""
        self._is_frozen = True
        try:
            yield
        finally:
            self._is_frozen = False

    def update(self) -> None:
        """Compute the gradients, and show u to the law."""
        if self._relaxation.u is not None and not self._is_frozen:
            self._relaxation.see(self._u.x.array)
        for gradient in self._gradients:
            gradient.update(self._u)

    def move_shift(self) -> None:
        """Set β from the current gradient."""
        law = self._relaxation.law
        self._tops = np.zeros(self._discrete.width)
        if law.p > 2 or not law.is_built_in:
            self._tops = self.gradient.max_norm(self._relaxation.traits)
        self._relaxation.set_shift(self._tops)

    def follow(self) -> None:
        """Measure the law at the gradient that β was taken from."""
        self.measured.follow(self._tops)

    def stiffness(self) -> np.ndarray:
        """Return the law's viscosity at the largest gradient, by owned cell and component."""
        relaxation = self._relaxation
        numbers = relaxation.numbers
        tops = self._tops
        if relaxation.law.is_built_in and relaxation.law.p < 2:
            tops = self.gradient.max_norm(relaxation.traits)
        relative = relaxation.viscosity(np.maximum(tops, numbers.floor)) ** relaxation.stage.theta
        shape = self._discrete.num_cells, self._discrete.width
        return np.broadcast_to(relaxation.sizes() * relative, shape)

    def viscosities(self) -> np.ndarray:
        """Return a fluid's, at the root mean square of each owned cell's strain rate."""
        unlimited = self.over_pivot() * self.measured.last_sizes()[:, 0]
        return np.asarray(np.minimum(unlimited, np.asarray(self._relaxation.stage.limit).min()))

    def over_pivot(self) -> np.ndarray:
        """Return the current power law's viscosity at those, over that at the pivot."""
        relaxation = self._relaxation
        numbers = relaxation.numbers
        if numbers.exponent[0] == 2:
            return np.ones(self._discrete.num_cells)
        rates = self.gradient.cell_norms(relaxation.traits)[:, 0]
        least = numbers.floor[0]
        if relaxation.law.p > 2:
            least = max(least, _DEAD * np.sqrt(self._discrete.mean(rates**2)))
        base = (numbers.delta[0] + np.maximum(rates, least)) / numbers.reference[0]
        return np.asarray(base ** (numbers.exponent[0] - 2))

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays that hold β and the sizes."""
        return self._relaxation.arrays()

    def ratchets(self) -> list[Ratchet]:
        """Return that of the sizes, if they are measured."""
        return self.measured.ratchets()

    def is_affine(self) -> bool:
        """Tell whether the law is affine in the gradient, and in any u that it follows."""
        relaxation = self._relaxation
        is_affine_in_u = relaxation.is_affine_in_u or self._is_frozen
        return relaxation.traits.is_affine and relaxation.law.p == 2 and is_affine_in_u

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add each flux, tested."""
        work = self._discrete.workspace
        for sign, test, response in self.scheme.pairings:
            test.mult(response.evaluate(), work)
            F.axpy(sign, work)

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Add sign · test · tangent · trial, and the derivative by a u that the law holds."""
        for sign, test, response in self.scheme.pairings:
            jacobian.append((sign, [test, response.tangent, response.gradient.matrix]))
            for factor, matrices in response.by_u():
                jacobian.append((factor * sign, [test, *matrices, self.thawed]))

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Assemble the tangents."""
        self._thawed.values[:] = 0.0 if self._is_frozen else 1.0
        with self._chords.moved(is_first) if self._chords else contextlib.nullcontext():
            for response in self._responses:
                response.linearize()
            self.scheme.stiffness.write_cells(blocks.cells)

    def state(self) -> list[np.ndarray]:
        """Return the arrays that outlast an evaluation."""
        functions = [*self.scheme.memory, *(gradient.value for gradient in self._gradients)]
        if self._relaxation.u is not None:
            functions.append(self._relaxation.u)
        return [function.x.array for function in functions]

    def forget(self) -> None:
        """Drop what the scheme has kept of earlier evaluations."""
        for function in self.scheme.memory:
            function.x.array[:] = 0

    def mean_flux(self) -> np.ndarray:
        """Return the root mean square of the cells' mean fluxes, over each component's group."""
        discrete = self._discrete
        traits = self._relaxation.traits
        means = discrete.cell_means(self.scheme.stiffness.evaluate())
        squares = discrete.mean((means**2).sum(axis=2)) / traits.flux_units**2
        is_joined = traits.groups[:, None] == traits.groups
        return np.asarray(traits.flux_units * np.sqrt(is_joined @ squares))

    def energies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (K g, g) for each component, and the energy of the parts that cancel in it.

        Those are a constant in u, and the terms of the law at rest.
        """
        discrete = self._discrete
        g = self.gradient.by_cell().reshape(-1, discrete.width, discrete.dim)
        own = np.abs(self.scheme.stiffness.energies(g))
        constant = discrete.components.peaks(self._u_vector) / discrete.diameter
        slopes = np.maximum(constant, self.measured.rest_slopes)
        softest = discrete.harmonic_mean(self._relaxation.sizes())
        return own, discrete.volume * softest * slopes**2
