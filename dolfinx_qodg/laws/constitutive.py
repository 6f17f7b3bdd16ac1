"""Constitutive laws with (p, δ)-structure, and the quantities that measure errors in them."""

import math
import numbers
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.domain import extract_domains

type Parameter = float | fem.Constant
type Scalar = float | Expr

_REAL = float, int, numbers.Real  # The test for the last is slow.
TINY = 1e-300  # It keeps a logarithm finite, and is lost to rounding beside any real square.
_LEAST_NORM = 1e-150  # Its root.
_NUDGE = 1e-100  # Far below any gradient, and far above that.
_SERIES = 1e-3  # Below this t / offset, four terms of φ's series beat its closed form's rounding.
_INVERSION_STEPS = 7  # Newton's method reaches rounding in these, from the asymptotes.


def at_least(value: Scalar, floor: Scalar) -> Expr:
    """Return the larger of the two. `ufl.max_value` would compile to a slow library call."""
    return ufl.conditional(ufl.gt(value, floor), value, floor)


def at_most(value: Scalar, ceiling: Scalar) -> Expr:
    """Return the smaller of the two."""
    return ufl.conditional(ufl.lt(value, ceiling), value, ceiling)


def norm(A: Expr) -> Expr:
    """Return max(|A|, 1e-150), whose powers and derivatives stay finite at A = 0."""
    return ufl.sqrt(at_least(ufl.inner(A, A), TINY))


def power(base: Expr, exponent: Scalar) -> Expr:
    """Return a power of a positive base, in a form whose derivative reuses its value."""
    return ufl.exp(exponent * ufl.ln(base))


def beside_zero(A: Expr) -> np.ndarray:
    """Return a value of A's shape that has a direction in every row, and no size to speak of."""
    return _NUDGE * np.arange(1.0, 1 + math.prod(A.ufl_shape)).reshape(A.ufl_shape)


def power_law(A: Expr, p: Scalar, offset: Scalar) -> Expr:
    """Return (offset + |A|)^(p-2) A: S for offset δ, and the shifted S_a for offset δ + a."""
    return power(offset + norm(A), p - 2) * A


def natural(A: Expr, p: Scalar, delta: Scalar) -> Expr:
    """Return F(A) = (δ + |A|)^((p-2)/2) A. With p' and δ^(p-1) it is F*."""
    return power_law(A, p / 2 + 1, delta)


def n_function(A: Expr, p: Scalar, offset: Scalar) -> Expr:
    """Return φ(|A|) for φ(t) = ∫₀ᵗ (offset + s)^(p-2) s ds.

    Where the closed form cancels it is the series, whose second derivative holds at A = 0 too.
    """
    a = at_least(offset, _LEAST_NORM)
    square = ufl.inner(A, A)
    t = norm(A)
    x = t / a
    series = 1 / 2 + (p - 2) * x * (1 / 3 + (p - 3) * x * (1 / 8 + (p - 4) * x / 30))
    closed = (power(a + t, p - 1) * ((p - 1) * t - a) + a**p) / (p * (p - 1))
    is_small = ufl.lt(square, (_SERIES * a) ** 2)
    return ufl.conditional(is_small, a ** (p - 2) * square * series, closed)


def number(name: str, value: object) -> float:
    """Return the value of a real number or of a scalar Constant."""
    if isinstance(value, _REAL):
        return float(value)
    if isinstance(value, fem.Constant) and value.ufl_shape == ():
        return float(value.value)
    raise TypeError(f"{name} must be a number or a scalar fem.Constant, not {value!r}.")


class Structure:
    """What the penalty, the continuation and the errors know of a law: its p and δ."""

    def __init__(self, p: Parameter, delta: Parameter) -> None:
        self._p = p
        self._delta = delta
        _ = self.p, self.delta

    @property
    def p(self) -> float:
        """The current exponent."""
        p = number("p", self._p)
        if not 1 < p < math.inf:
            raise ValueError(f"p must be finite and greater than 1, not {p}: choose 1 < p.")
        return p

    @property
    def delta(self) -> float:
        """The current δ."""
        delta = number("delta", self._delta)
        if not 0 <= delta < math.inf:
            raise ValueError(f"delta must be finite and non-negative, not {delta}: use delta >= 0.")
        return delta

    @property
    def has_fixed_p(self) -> bool:
        """Whether p is no Constant."""
        return not isinstance(self._p, fem.Constant)

    @property
    def is_built_in(self) -> bool:
        """Whether the law has the power law's size and vanishes at 0, so needs no measuring."""
        return type(self) in (PowerLaw, CarreauLaw, InversePowerLaw)

    def in_ufl(self, A: Expr) -> tuple[Scalar, Scalar]:
        """Return p and δ as Constants on the mesh of A, so that new values compile nothing."""
        domains = extract_domains(A)
        plain = [0.0 if isinstance(x, fem.Constant) else float(x) for x in (self._p, self._delta)]
        held = fem.Constant(domains[0], plain) if domains else plain
        return (
            self._p if isinstance(self._p, fem.Constant) else held[0],
            self._delta if isinstance(self._delta, fem.Constant) else held[1],
        )


class _Formula(Structure):
    """A law in either direction, given by a function of a UFL vector or matrix."""

    def __init__(
        self, formula: Callable[[Expr], Expr], p: Parameter, delta: Parameter = 0.0
    ) -> None:
        super().__init__(p, delta)
        if not callable(formula):
            raise TypeError(f"A law is a function of a UFL expression, not {formula!r}.")
        self._formula = formula

    def __call__(self, A: Expr) -> Expr:
        """Evaluate the law on a UFL vector or matrix."""
        value = self._formula(A)
        if getattr(value, "ufl_shape", None) != A.ufl_shape:
            raise ValueError(
                f"The law must return a UFL expression of its argument's shape, {A.ufl_shape}."
            )
        return value


class Law(_Formula):
    """A user's own law S, for `PrimalProblem`.

    Args:
        formula: Maps a UFL gradient A to the flux S(A). It must be strictly monotone or
            hyperelastic, may be in any units, and may hold any Function or Constant. The solver
            never calls it at A = 0.
        p: The growth of S: S'(A) behaves like (δ + |A|)^(p-2).
        delta: The gradient below which S is about linear.
    """


class InverseLaw(_Formula):
    """A user's own inverse law D = S⁻¹, for `MixedProblem`.

    Args:
        formula: Maps a UFL flux σ to the gradient D(σ), under the same conditions as in `Law`.
        p: The growth of S, not of D.
        delta: The gradient below which S is about linear.
    """


class PowerLaw(Law):
    """S(A) = (δ + |A|)^(p-2) A. Both parameters are numbers or Constants."""

    def __init__(self, p: Parameter, delta: Parameter = 0.0) -> None:
        super().__init__(lambda A: power_law(A, *self.in_ufl(A)), p, delta)


class CarreauLaw(Law):
    """S(A) = (δ² + |A|²)^((p-2)/2) A. Both parameters are numbers or Constants."""

    def __init__(self, p: Parameter, delta: Parameter = 0.0) -> None:
        super().__init__(lambda A: _carreau(A, *self.in_ufl(A)), p, delta)


class InversePowerLaw(InverseLaw):
    """The paper's D(σ) = (δ^(2(p-1)) + |σ|²)^((p'-2)/2) σ, with p' = p/(p-1).

    It inverts `PowerLaw` for δ = 0 only. Both parameters are numbers or Constants.
    """

    def __init__(self, p: Parameter, delta: Parameter = 0.0) -> None:
        super().__init__(lambda sigma: _carreau(sigma, *conjugate(*self.in_ufl(sigma))), p, delta)

    def flux(self, A: Expr) -> Expr:
        """Return the σ with D(σ) = A, as a UFL expression."""
        p, delta = self.in_ufl(A)
        q, offset = conjugate(p, delta)
        # Newton's method for y = ln(|σ|/|A|). It starts on the asymptotes of ln|D|, which is
        # convex or concave in y, and so it converges from one side.
        t = norm(A)
        y = (p - 2) * ufl.ln(at_least(t, delta))
        for _ in range(_INVERSION_STEPS):
            square = (t * ufl.exp(y)) ** 2
            total = offset * offset + square + TINY
            y = y - (y + (q - 2) / 2 * ufl.ln(total)) / (1 + (q - 2) * square / total)
            y = ufl.variable(y)  # Keeps UFL from walking the shared steps again and again.
        return ufl.exp(y) * A


def conjugate(p: Scalar, delta: Scalar) -> tuple[Scalar, Scalar]:
    """Return (p', δ^(p-1)), the structure of the inverse of a law with (p, δ)-structure."""
    return p / (p - 1), delta ** (p - 1)


def _carreau(A: Expr, p: Scalar, delta: Scalar) -> Expr:
    return power(delta * delta + ufl.inner(A, A) + TINY, (p - 2) / 2) * A
