"""The family of laws that leads from a linear law to the user's, and its current member."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .constitutive import at_least, at_most, beside_zero, norm, power, power_law
from .formula import Formula

# Newton's matrix, not the residual, gets this share of the penalty's viscosity. Where the
# gradient vanishes and p > 2 the matrix would otherwise be singular to rounding.
_STIFFENING = 1e-13
_NAMES = ("theta", "pivot", "floor", "flux_pivot", "flux_floor", "stiffening", "give", "lift")
_PENALTY_NAMES = ("exponent", "delta", "gain", "shift")
_INDEX = {name: i for i, name in enumerate((*_NAMES, *_PENALTY_NAMES, "symmetry"))}


class Stage(NamedTuple):
    """A member of the family: the law's viscosity is taken at pivot · (max(|A|, floor)/pivot)^θ.

    With θ = 0 the law is linear. With θ = 1 it is the user's wherever |A| ≥ floor. In between,
    a power law has the exponent 2 + θ(p - 2), and a monotone isotropic law stays monotone.

    For p < 2 the floor rises in a material so stiff that its viscosity would exceed `limit`.
    Rounding in u would otherwise swamp the flux of the other materials.
    """

    theta: float
    pivot: float
    floor: float
    limit: float = math.inf


class Relaxation:
    """Holds the stage and the max-shift in one Constant, so that neither ever compiles a form.

    Attributes:
        size: The law over the power law: 1 for a built-in one, and else a Function on the cells.
        key: Stands for the family on any mesh.
        inputs: The Functions and Constants that its members hold.
        u: The unknown in V_h if they hold that, or None.
        is_constant: Whether they hold nothing that varies within a cell.
    """

    def __init__(self, mesh: Mesh, formula: Formula, unknown: Mapping[Expr, Expr]) -> None:
        self.law = law = formula.law
        self._formula, self.at_zero, self.is_constant = (
            formula,
            formula.at_zero,
            formula.is_constant,
        )
        self.key, held, self.u = formula.bind(unknown)
        self.values = fem.Constant(mesh, np.zeros(len(_INDEX)))
        self._numbers = self.values.value
        self.size: fem.Function = 1.0
        if not law.is_built_in:
            self.size = fem.Function(fem.functionspace(mesh, ("DG", 0)))
            self.size.x.array[:] = 1
        self.inputs = [self.values, self.size, *held]
        self.select(Stage(0.0, 1.0, 1.0))

    def __getitem__(self, name: str) -> float:
        """Return the current value of a parameter."""
        return float(self._numbers[_INDEX[name]])

    def sizes(self) -> np.ndarray:
        """Return the values of `size`, of which a built-in law has one for all cells."""
        return np.ones(1) if self.law.is_built_in else self.size.x.array

    def arrays(self) -> list[np.ndarray]:
        """Return the arrays that hold the current member."""
        return [self._numbers, self.sizes()]

    def viscosity(self, gradient: float) -> float:
        """Return (δ + gradient)^(p-2), the size of flux over gradient."""
        return float(np.float64(self.law.delta + gradient) ** (self.law.p - 2))

    def slope_for(self, flux: float, power: float = 1.0) -> float:
        """Return roughly the t with ((δ + t)^(p-2))^power t = flux."""
        growth, delta = power * (self.law.p - 2), self.law.delta
        if not flux > 0:
            return 0.0
        logarithm = math.log(flux) / (1 + growth)
        if delta > 0 and logarithm < math.log(delta):
            logarithm = math.log(flux) - growth * math.log(delta)
        return math.exp(min(700.0, max(-700.0, logarithm)))

    def select(self, stage: Stage) -> None:
        """Make `stage` the current member, with the current p and δ of the law."""
        theta, pivot, floor, limit = stage
        viscosity = self.viscosity(pivot)
        self._set(
            theta=theta,
            pivot=pivot,
            floor=floor,
            flux_pivot=viscosity * pivot,
            flux_floor=max(self.viscosity(floor) * floor, 1e-60 * viscosity * pivot),
            exponent=2 + theta * (self.law.p - 2),
            delta=self.law.delta,
            gain=viscosity ** (1 - theta),
            give=1 / limit if self.law.p < 2 else 0.0,
            lift=1 / (2 - self.law.p) if self.law.p < 2 else 1.0,
        )

    @contextlib.contextmanager
    def exact(self, slope: float) -> Iterator[None]:
        """Make the law the user's own for a while, for gradients not far from `slope`."""
        saved = self._numbers.copy()
        self.select(Stage(1.0, slope, 1e-60 * slope))
        self._set(flux_floor=1e-60 * self["flux_pivot"], stiffening=0.0)
        yield
        self._numbers[:] = saved

    def set_shift(self, shift: float) -> None:
        """Set β, and the stiffening that goes with a penalty of that size."""
        viscosity = self["gain"] * self.viscosity(shift) ** self["theta"] if shift else 0.0
        self._set(shift=shift, stiffening=_STIFFENING * viscosity)

    def flux(self, A: Expr) -> Expr:
        """Return the current S(A) - S(0)."""
        if not self.law.is_built_in and A.ufl_shape == A.ufl_shape[-1:] * 2:
            A = A - self._symbol("symmetry") * ufl.skew(A)
        return self._relax(A, self._symbol("pivot"), self._floor(self.size))

    def gradient(self, sigma: Expr) -> Expr:
        """Return the current D(σ) - D(0), for an inverse law."""
        pivot, floor = (self.size * self._symbol(name) for name in ("flux_pivot", "flux_floor"))
        if not self.law.is_built_in:
            lifted = self._lifted(self.size)
            viscosity = power(self._symbol("delta") + abs(lifted), self._symbol("exponent") - 2)
            floor = at_least(self.size * viscosity * lifted, floor)
        return self._relax(sigma, pivot, floor)

    def stiffening(self) -> Expr:
        """Return the viscosity that is added to every linearised law."""
        return self.size * self._symbol("stiffening")

    def shifted_flux(self, A: Expr, size: Expr | None) -> Expr:
        """Return the current c S_β(A) of the penalty, a power law of a given size or of size 1."""
        exponent, delta, gain, shift = map(self._symbol, _PENALTY_NAMES)
        floor = self._symbol("floor") if size is None else self._floor(size)
        flux = gain * power_law(A, exponent, delta + shift, norm(A, floor))
        return flux if size is None else size * flux

    def shifted_numbers(self, alpha: float) -> tuple[float, ...]:
        """Return the parameters of α times that law, as the loop `penalize` takes them."""
        exponent, delta, gain, shift = (self[name] for name in _PENALTY_NAMES)
        lifting = (self[name] for name in ("floor", "give", "lift", "delta", "pivot"))
        return alpha * gain, exponent - 2, delta + shift, *lifting

    def set_symmetry(self, is_symmetric: bool) -> None:
        """Say whether the law sees only sym A, whose size must then decide on stage and floor."""
        self._set(symmetry=is_symmetric)

    def _floor(self, size: Expr) -> Expr:
        floor = self._symbol("floor")
        return floor if self.law.is_built_in else at_least(self._lifted(size), floor)

    def _lifted(self, size: Expr) -> Expr:
        """Return the gradient at which the viscosity meets the limit, but at most the pivot."""
        give, lift, delta, pivot = map(self._symbol, ("give", "lift", "delta", "pivot"))
        return at_most(power(size * give + 1e-300, lift) - delta, pivot)

    def _relax(self, A: Expr, pivot: Expr, floor: Expr) -> Expr:
        # The nudge gives A = 0 a direction, and is lost to rounding in any other A.
        a = A * (1 / pivot) + ufl.as_tensor(beside_zero(A).tolist())
        square = ufl.inner(a, a)
        taken = power(at_least(square, (floor / pivot) ** 2), self._symbol("theta") / 2)
        stretch = taken / ufl.sqrt(square)
        return (self._formula(pivot * stretch * a) - self.at_zero()) * (1 / stretch)

    def _symbol(self, name: str) -> Expr:
        return self.values[_INDEX[name]]

    def _set(self, **values: float) -> None:
        for name, value in values.items():
            self._numbers[_INDEX[name]] = value
