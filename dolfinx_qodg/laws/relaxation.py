"""The family of laws that leads from a linear law to the user's, and its current member.

Every size here is an array over the components of u, each in that component's own units.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..backend.mpi.ranks import num_cells
from ..backend.mpi.sharing import new_function, shared_space
from .constitutive import TINY, InverseLaw, at_least, at_most, beside_zero, power
from .formula import Formula
from .traits import Traits

# Newton's matrix, not the residual, gets this share of the penalty's viscosity. Where the
# gradient vanishes and p > 2 the matrix would otherwise be singular to rounding.
_STIFFENING = 1e-13
_LEAST_FLUX = 1e-60  # Against the flux at the pivot. The square of less would underflow.
_LARGEST_LOGARITHM = 700  # Of a number that does not overflow.


class Stage(NamedTuple):
    """A member of the family: the law's viscosity is taken at pivot · (max(|A|, floor)/pivot)^θ.

    With θ = 0 the law is linear. With θ = 1 it is the user's wherever |A| ≥ floor. In between,
    a power law has the exponent 2 + θ(p - 2), and a monotone isotropic law stays monotone.

    Attributes:
        limit: For p < 2 the floor rises in a material so stiff that its viscosity would exceed
            this. Rounding in u would otherwise swamp the flux of the other materials.
        spares_law: Whether the floor is for the penalty alone, as the law is regular at rest.
    """

    theta: float
    pivot: ArrayLike
    floor: ArrayLike
    limit: ArrayLike = math.inf
    spares_law: bool = False


class Parameters[T](NamedTuple):
    """The numbers of the current member, as arrays or as UFL vectors.

    Attributes:
        reference: δ + pivot. Viscosities are relative to their value there, so none overflows.
        give: One over the stage's limit.
        lift: 1 / (2 - p), the power that turns a viscosity into a gradient.
        floored: 0 if the floor spares the law, and else 1.
        flux_floor: The flux at the floor, over the law's size.
        viscosity: The power law's at the pivot.
        stiffening: What Newton's matrix gains, over the law's size.
    """

    theta: T
    exponent: T
    delta: T
    pivot: T
    reference: T
    floor: T
    give: T
    lift: T
    floored: T
    flux_floor: T
    viscosity: T
    shift: T
    stiffening: T


class Relaxation:
    """Holds the stage and the max-shift in Constants, so that neither ever compiles a form.

    Attributes:
        stage: The current member.
        numbers: Its parameters.
        traits: What is known of the law.
        key: Stands for the family on any mesh.
        inputs: The Functions and Constants that its members hold.
        u: The unknown in V_h if they hold that, or None.
        is_affine_in_u: Whether that adds only a term that is linear in it.
        is_constant: Whether they hold nothing that varies within a cell.
    """

    def __init__(
        self, mesh: Mesh, formula: Formula, unknown: Mapping[Expr, Expr], width: int
    ) -> None:
        self.law = formula.law
        self.at_zero = formula.at_zero
        self.is_constant = formula.is_constant
        self.key, held, self.u = formula.bind(unknown)
        self.is_affine_in_u = formula.is_affine_in_u()
        self._formula = formula
        self._width = width
        self._values = fem.Constant(mesh, np.ones((len(Parameters._fields), width)))
        self.numbers = Parameters(*self._values.value)
        self._metric = fem.Constant(mesh, np.zeros((width, width)))
        self._links = fem.Constant(mesh, np.zeros((width, width)))
        self._turning = fem.Constant(mesh, np.zeros((mesh.topology.dim, width)))
        self.inputs = [self._values, self._metric, self._links, self._turning, *held]
        self._size: fem.Function | None = None
        sizes = self.numbers.viscosity[None]
        if not self.law.is_built_in:
            element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(width,))
            self._size = new_function(shared_space(mesh, element))
            self._size.x.array[:] = 1
            self.inputs.append(self._size)
            sizes = self._size.x.array.reshape(-1, width)
        self._sizes = sizes[: num_cells(mesh)]
        self.learn(Traits.of_power_law(width, self.law.p))
        self.select(Stage(0.0, 1.0, 1.0))
        self.set_shift(np.zeros(width))

    @property
    def shift(self) -> float:
        """β, or the largest if the components have their own."""
        return float(self.numbers.shift.max())

    def sizes(self) -> np.ndarray:
        """Return the law's viscosity at the pivot, by owned cell and component, to be read only.

        A built-in law has one row for all cells.
        """
        view = self._sizes.view()
        view.flags.writeable = False
        return view

    def set_sizes(self, sizes: np.ndarray) -> None:
        """Take the sizes that were measured of a user's law."""
        self._sizes[:] = sizes

    def see(self, values: np.ndarray) -> None:
        """Give the u that the law holds these local values."""
        assert self.u is not None
        self.u.x.array[:] = values.ravel()

    def arrays(self) -> list[np.ndarray]:
        """Return the arrays that hold the current member, to be saved and written back."""
        return [self._values.value, self._sizes]

    def viscosity(self, slopes: ArrayLike) -> np.ndarray:
        """Return the power law's viscosity at some gradients, over that at the pivot."""
        return np.asarray(
            ((self.law.delta + np.asarray(slopes)) / self.numbers.reference) ** (self.law.p - 2)
        )

    def balanced(self, slopes: np.ndarray, share: ArrayLike = 1.0) -> np.ndarray:
        """Return roughly the t with viscosity(t)^share · t = slopes.

        For the share 1, the power law has at t the flux that its linear member has at `slopes`.
        """
        growth = np.asarray(share) * (self.law.p - 2)
        delta = self.law.delta
        with np.errstate(divide="ignore", invalid="ignore"):
            flux = np.log(slopes) + growth * np.log(self.numbers.reference)
            above = flux / (1 + growth)
            below = flux - growth * np.log(delta)
            logarithm = np.where(above < np.log(delta), below, above)
        logarithm = np.clip(logarithm, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
        return np.where(slopes > 0, np.exp(logarithm), 0.0)

    def learn(self, traits: Traits) -> None:
        """Measure gradients as these traits say."""
        self.traits = traits
        self._metric.value = traits.metric
        self._links.value = traits.links[:, None] == traits.links
        self._turning.value = 0.0
        self._turning.value[range(len(traits.turning)), list(traits.turning)] = 1

    def select(self, stage: Stage) -> None:
        """Make `stage` the current member, with the current p and δ of the law."""
        numbers = self.numbers
        p = self.law.p
        delta = self.law.delta
        self.stage = stage
        if self._size is not None:
            sizes = self._sizes * self.viscosity(stage.pivot)
            np.copyto(self._sizes, sizes, where=(sizes > 0) & (sizes < np.inf))
        numbers.theta[:] = stage.theta
        numbers.exponent[:] = 2 + stage.theta * (p - 2)
        numbers.delta[:] = delta
        numbers.pivot[:] = stage.pivot
        numbers.reference[:] = delta + numbers.pivot
        numbers.floor[:] = stage.floor
        numbers.give[:] = 1 / np.asarray(stage.limit) if p < 2 else 0.0
        numbers.lift[:] = 1 / (2 - p) if p < 2 else 1.0
        numbers.floored[:] = 0.0 if stage.spares_law else 1.0
        numbers.flux_floor[:] = np.maximum(
            self.viscosity(numbers.floor) * numbers.floor, _LEAST_FLUX * numbers.pivot
        )
        with np.errstate(over="ignore"):
            numbers.viscosity[:] = numbers.reference ** (p - 2)

    @contextlib.contextmanager
    def exact(self) -> Iterator[None]:
        """Make the law the user's own for a while, with no floor."""
        saved = self._values.value.copy()
        self.numbers.theta[:] = 1
        self.numbers.floored[:] = 0
        self.numbers.stiffening[:] = 0
        try:
            yield
        finally:
            self._values.value = saved

    def set_shift(self, tops: np.ndarray) -> None:
        """Set β and the stiffening, from the largest gradient that each component sees."""
        is_degenerate = self.law.p > 2 or not (self.law.is_built_in or self.traits.is_regular)
        stiffening = _STIFFENING * self.viscosity(np.where(tops > 0, tops, 1.0)) ** self.stage.theta
        self.numbers.shift[:] = tops if self.law.p > 2 else 0.0
        self.numbers.stiffening[:] = np.where(is_degenerate & (tops > 0), stiffening, 0.0)

    def flux(self, A: Expr) -> Expr:
        """Return the current S(A) - S(0)."""
        symbols = self._symbols()
        floors = [s.floored * self._floor(s, self._size_of(a)) for a, s in enumerate(symbols)]
        return self._relax(self._strain(A), [s.pivot for s in symbols], floors)

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the formula shows that all members are the law itself."""
        return self._formula.is_linear()

    def whole_flux(self, A: Expr) -> Expr:
        """Return the current S(A)."""
        return self._formula(self._strain(A)) if self.is_linear else self.flux(A) + self.at_zero()

    def plain_flux(self, u: Expr) -> Expr | None:
        """Return the user's own S(∇u) with this u in it, if the law is one that holds u."""
        return None if isinstance(self.law, InverseLaw) else self._plain(u)

    def plain_inverse(self, u: Expr) -> Expr | None:
        """Return the same for an inverse law, in which ∇u stands for the flux."""
        return self._plain(u) if isinstance(self.law, InverseLaw) else None

    def _plain(self, u: Expr) -> Expr | None:
        if self.u is None:
            return None
        return ufl.replace(self._formula(self._strain(ufl.grad(u))), {self.u: u})

    def _strain(self, A: Expr) -> Expr:
        """Return what the formula is handed for a gradient."""
        return A

    def gradient(self, sigma: Expr) -> Expr:
        """Return the current D(σ) - D(0), for an inverse law."""
        pivots = []
        floors = []
        for a, s in enumerate(self._symbols()):
            size = self._size_of(a)
            floor = s.flux_floor
            if not self.law.is_built_in:
                lifted = self._lifted(s, size)
                viscosity = power((s.delta + abs(lifted)) / s.reference, s.exponent - 2)
                floor = at_least(viscosity * lifted, floor)
            pivots.append(size * s.pivot)
            floors.append(s.floored * size * floor)
        return self._relax(sigma, pivots, floors)

    def stiffening(self, step: Expr) -> Expr:
        """Return the flux that every linearised law gains for a step of the gradient."""
        factors = [self._size_of(a) * s.stiffening for a, s in enumerate(self._symbols())]
        return _times(factors, step)

    def shifted_flux(self, A: Expr, sizes: Expr | None) -> Expr:
        """Return the penalty's current c S_β(A), for a vector A and the sizes c, or else c = 1."""
        fluxes = []
        for a, s in enumerate(self._symbols()):
            square = sum(self._metric[a, b] * A[b] ** 2 for b in range(self._width))
            floor = s.floor if sizes is None else self._floor(s, sizes[a])
            base = s.delta + s.shift + ufl.sqrt(at_least(square, floor**2))
            size = s.viscosity if sizes is None else sizes[a]
            fluxes.append(size * power(base / s.reference, s.exponent - 2) * A[a])
        return ufl.as_vector(fluxes)

    def _symbols(self) -> list[Parameters[Expr]]:
        rows = range(len(Parameters._fields))
        return [Parameters(*(self._values[i, a] for i in rows)) for a in range(self._width)]

    def _size_of(self, a: int) -> Expr:
        return self._symbols()[a].viscosity if self._size is None else self._size[a]

    def _floor(self, s: Parameters[Expr], size: Expr) -> Expr:
        return s.floor if self.law.is_built_in else at_least(self._lifted(s, size), s.floor)

    def _lifted(self, s: Parameters[Expr], size: Expr) -> Expr:
        """Return the gradient at which the viscosity meets the limit, but at most the pivot."""
        return at_most(s.reference * power(size * s.give + TINY, s.lift) - s.delta, s.pivot)

    def _has_one_norm(self) -> bool:
        return self.law.is_built_in or self._width == 1

    def _relax(self, A: Expr, pivots: list[Expr], floors: list[Expr]) -> Expr:
        """Take the law at a stretched A, and shrink its value by as much."""
        has_one_norm = self._has_one_norm()
        if has_one_norm:
            pivots = pivots[:1]
            floors = floors[:1]
        scaled = _times([1 / pivot for pivot in pivots], A)
        rotation = ufl.zero(*A.ufl_shape)
        if not has_one_norm and self._width >= A.ufl_shape[1]:
            rotation = self._turning.T * ufl.skew(self._turning * scaled)
        # The nudge gives A = 0 a direction, and is lost to rounding in any other A.
        strain = scaled - rotation + ufl.as_tensor(beside_zero(A).tolist())
        if has_one_norm:
            squares = [ufl.inner(strain, strain)]
        else:
            rows = [ufl.inner(strain[b, :], strain[b, :]) for b in range(self._width)]
            squares = [ufl.dot(self._links[a, :], ufl.as_vector(rows)) for a in range(self._width)]
        theta = self._symbols()[0].theta
        stretches = [
            _stretch(square, (floor / pivot) ** 2, theta)
            for square, floor, pivot in zip(squares, floors, pivots, strict=True)
        ]
        value = self._formula(_times(pivots, _times(stretches, strain) + rotation))
        return _times([1 / stretch for stretch in stretches], value - self.at_zero())


def _stretch(square: Expr, least: Expr, theta: Expr) -> Expr:
    """Return max(t, floor)^θ / t from the squares. It is exactly 1 where the law is the user's."""
    is_relaxed = ufl.Or(ufl.lt(theta, 1), ufl.lt(square, least))
    stretch = power(at_least(square, least), theta / 2) / ufl.sqrt(square)
    return ufl.conditional(is_relaxed, stretch, 1)


def _times(factors: list[Expr], A: Expr) -> Expr:
    """Multiply each row by its factor, or all by a single one."""
    if len(factors) == 1:
        return factors[0] * A
    return ufl.as_tensor([factor * A[a, :] for a, factor in enumerate(factors)])
