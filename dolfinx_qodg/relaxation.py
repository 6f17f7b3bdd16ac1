"""The family of laws that leads from a linear law to the user's, and its current member."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .laws import InverseLaw, Law, at_least, norm, power, power_law

# Newton's matrix, not the residual, gets this share of the penalty's viscosity. Where the
# gradient vanishes and p > 2 the matrix would otherwise be singular to rounding.
_STIFFENING = 1e-13
_NAMES = ("theta", "pivot", "floor", "flux_pivot", "flux_floor", "stiffening")
_PENALTY_NAMES = ("exponent", "delta", "gain", "shift")
_INDEX = {name: i for i, name in enumerate(_NAMES + _PENALTY_NAMES)}


class Stage(NamedTuple):
    """A member of the family: the law's viscosity is taken at pivot · (max(|A|, floor)/pivot)^θ.

    With θ = 0 the law is linear. With θ = 1 it is the user's wherever |A| ≥ floor. In between,
    a power law has the exponent 2 + θ(p - 2), and a monotone isotropic law stays monotone.
    """

    theta: float
    pivot: float
    floor: float


class Relaxation:
    """Holds the stage and the max-shift in one Constant, so that neither ever compiles a form."""

    def __init__(self, mesh: Mesh, law: Law | InverseLaw) -> None:
        self.law = law
        self.values = fem.Constant(mesh, np.zeros(len(_INDEX)))

    def __getitem__(self, name: str) -> float:
        """Return the current value of a parameter."""
        return float(self.values.value[_INDEX[name]])

    def viscosity(self, gradient: float) -> float:
        """Return (δ + gradient)^(p-2), the size of flux over gradient."""
        return float(np.float64(self.law.delta + gradient) ** (self.law.p - 2))

    def select(self, stage: Stage) -> None:
        """Make `stage` the current member, with the current p and δ of the law."""
        theta, pivot, floor = stage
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
        )

    def set_shift(self, shift: float) -> None:
        """Set β, and the stiffening that goes with a penalty of that size."""
        viscosity = self["gain"] * self.viscosity(shift) ** self["theta"] if shift else 0.0
        self._set(shift=shift, stiffening=_STIFFENING * viscosity)

    def flux(self, A: Expr) -> Expr:
        """Return the current S(A)."""
        return self._relax(A, self._symbol("pivot"), self._symbol("floor"))

    def gradient(self, sigma: Expr) -> Expr:
        """Return the current D(σ), for an inverse law."""
        return self._relax(sigma, self._symbol("flux_pivot"), self._symbol("flux_floor"))

    def shifted_flux(self, A: Expr) -> Expr:
        """Return the current S_β(A) of the penalty, a power law whatever the law in the cells."""
        exponent, delta, gain, shift = map(self._symbol, _PENALTY_NAMES)
        return gain * power_law(A, exponent, delta + shift, norm(A, self._symbol("floor")))

    @property
    def stiffening(self) -> Expr:
        """The viscosity that is added to every linearised law."""
        return self._symbol("stiffening")

    def _relax(self, A: Expr, pivot: Expr, floor: Expr) -> Expr:
        # The nudge gives A = 0 a direction, and is lost to rounding in any other A.
        nudge = np.zeros(A.ufl_shape)
        nudge.flat[0] = 1e-100
        a = A * (1 / pivot) + ufl.as_tensor(nudge.tolist())
        square = ufl.inner(a, a)
        taken = power(at_least(square, (floor / pivot) ** 2), self._symbol("theta") / 2)
        stretch = taken / ufl.sqrt(square)
        return self.law(pivot * stretch * a) * (1 / stretch)

    def _symbol(self, name: str) -> Expr:
        return self.values[_INDEX[name]]

    def _set(self, **values: float) -> None:
        for name, value in values.items():
            self.values.value[_INDEX[name]] = value
