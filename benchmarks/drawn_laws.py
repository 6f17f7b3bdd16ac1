"""The families of laws that `against_conforming.py` draws from, in natural units.

A formula takes the gradient with a row for each component, the vector u, and the law's numbers as
Constants, so that a family compiles once for each of its variants. To add one, extend `FAMILIES`.
"""

import dataclasses
import math
import random
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

import dolfinx_qodg as qodg

type Numbers = Mapping[str, Any]
type Formula = Callable[[Expr, Expr, Numbers], Expr]

_LEAST_SQUARE = 1e-60  # Added to |A|², so that the derivative at A = 0 is a number.
_LEAST_FLUX_SQUARE = 1e-240  # The |σ|² that goes with it for p = 5.


@dataclasses.dataclass(frozen=True)
class Family:
    """A law with free numbers, and the discretisations that it is tried with.

    Attributes:
        flux: S(A, u, numbers).
        numbers: Draws the numbers, given the dimension.
        variants: A dimension, a degree and one of "primal", "sip" and "mixed". Each is compiled.
        inverse: D(σ, u, numbers), for δ = 0.
        built_in: The package's classes for S and D, if it has them.
        components: How many u has. A displacement has None, for one in each direction.
        has_materials: Whether a factor on S may jump in space.
        reads_u: Whether S depends on u.
        is_linear: Whether S is linear.
        has_branches: Whether a large load has other solutions than the one that grows from rest.
        flux_at_pressure: S(A, λ div u, numbers), for a law that locks conforming elements.
    """

    flux: Formula
    numbers: Callable[[random.Random, int], dict[str, Any]]
    variants: tuple[tuple[int, int, str], ...]
    inverse: Formula | None = None
    built_in: tuple[type, ...] = ()
    components: int | None = 1
    has_materials: bool = False
    reads_u: bool = False
    is_linear: bool = False
    has_branches: bool = False
    flux_at_pressure: Formula | None = None


def rounded(value: Any) -> Any:
    """Return a number to three digits, or an array as nested tuples of such."""
    return tuple(map(rounded, value)) if np.ndim(value) else float(f"{value:.3g}")


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return rounded(low * (high / low) ** rng.random())


def _viscosity(A: Expr, p: Expr, delta: Expr | float) -> Expr:
    return (delta * delta + ufl.inner(A, A) + _LEAST_SQUARE) ** ((p - 2) / 2)


def _power(A: Expr, u: Expr, c: Numbers) -> Expr:
    return (c["delta"] + ufl.sqrt(ufl.inner(A, A) + _LEAST_SQUARE)) ** (c["p"] - 2) * A


def _carreau(A: Expr, u: Expr, c: Numbers) -> Expr:
    return _viscosity(A, c["p"], c["delta"]) * A


def _inverse_power(sigma: Expr, u: Expr, c: Numbers) -> Expr:
    dual = c["p"] / (c["p"] - 1)
    return (ufl.inner(sigma, sigma) + _LEAST_FLUX_SQUARE) ** ((dual - 2) / 2) * sigma


def _growth(rng: random.Random, dim: int) -> dict[str, Any]:
    p = rng.choice([1.3, 1.5, 2.0, 3.0, 5.0, log_uniform(rng, 1.3, 5), log_uniform(rng, 1.3, 5)])
    return {"p": p, "delta": rng.choice([0.0, log_uniform(rng, 1e-4, 1)])}


def _pair(A: Expr, u: Expr, c: Numbers) -> Expr:
    exponents = c["p"], c["second_p"]
    rows = [_viscosity(A[i, :], p, c["delta"]) * A[i, :] for i, p in enumerate(exponents)]
    return ufl.as_tensor(rows)


def _two_growths(rng: random.Random, dim: int) -> dict[str, Any]:
    first = _growth(rng, dim)
    return first | {"second_p": rng.choice([first["p"], 2.0, log_uniform(rng, 1.5, 4)])}


def _tensor(rng: random.Random, dim: int) -> dict[str, Any]:
    """Draw a conductivity that is up to 100 times larger along one direction."""
    along = np.array([rng.gauss() for _ in range(dim)])
    excess = (log_uniform(rng, 1, 100) - 1) * np.outer(along, along) / (along @ along)
    return {"K": tuple(map(tuple, (np.eye(dim) + excess).round(2).tolist()))}


def _conductivity(u: Expr, c: Numbers) -> Expr:
    """Return a k(u) with a positive floor, so that every load has a solution."""
    return 0.2 + ufl.exp(c["rate"] * u[0]) + c["square"] * u[0] ** 2


def _rates(rng: random.Random, dim: int) -> dict[str, Any]:
    rate = log_uniform(rng, 1, 7)
    square = log_uniform(rng, 1, 30)
    rate, square = rng.choice([(rate, 0.0), (-rate, 0.0), (0.0, square), (rate, square)])
    return {"rate": rate, "square": square}


def _diffusivities(rng: random.Random, dim: int) -> dict[str, Any]:
    """Draw a matrix with a positive symmetric part. A third of them are diagonal."""
    second = log_uniform(rng, 1, 10)
    limit = rng.choice([0, 0.7, 0.7]) * math.sqrt(second)
    upper = rng.uniform(-limit, limit)
    lower = rng.uniform(-limit, limit)
    return {"D": rounded([[1, upper], [lower, second]])}


def _lame(*ratios: float) -> Callable[[random.Random, int], dict[str, Any]]:
    """Return what draws one of some Poisson ratios. Young's modulus is 1."""
    return lambda rng, dim: {"nu": rng.choice(ratios)}


def shear_modulus(c: Numbers) -> Expr:
    """Return μ."""
    return 1 / (2 + 2 * c["nu"])


def lame_modulus(c: Numbers) -> Expr:
    """Return λ."""
    return c["nu"] / ((1 + c["nu"]) * (1 - 2 * c["nu"]))


def _stress(A: Expr, pressure: Expr, c: Numbers) -> Expr:
    return 2 * shear_modulus(c) * ufl.sym(A) + pressure * ufl.Identity(A.ufl_shape[0])


def _hooke(A: Expr, u: Expr, c: Numbers) -> Expr:
    return _stress(A, lame_modulus(c) * ufl.tr(A), c)


def _st_venant(A: Expr, u: Expr, c: Numbers) -> Expr:
    identity = ufl.Identity(A.ufl_shape[0])
    F = identity + A
    return F * _hooke((F.T * F - identity) / 2, u, c)


def _neo_hooke(A: Expr, u: Expr, c: Numbers) -> Expr:
    F = ufl.Identity(A.ufl_shape[0]) + A
    G = ufl.inv(F).T
    return shear_modulus(c) * (F - G) + lame_modulus(c) * ufl.ln(ufl.det(F)) * G


def _variants(**kinds: tuple[int, ...]) -> tuple[tuple[int, int, str], ...]:
    """List the variants in 2D by their degrees. `space` gives the primal ones in 3D."""
    return tuple(
        (3, degree, "primal") if kind == "space" else (2, degree, kind)
        for kind, degrees in kinds.items()
        for degree in degrees
    )


FAMILIES = {
    "power": Family(
        _power,
        _growth,
        _variants(primal=(1, 2, 3), sip=(1, 2), mixed=(1, 2), space=(1, 2)),
        built_in=(qodg.PowerLaw, qodg.InversePowerLaw),
    ),
    "vector Carreau": Family(
        _carreau,
        _growth,
        _variants(primal=(1, 2), mixed=(1,)),
        built_in=(qodg.CarreauLaw, qodg.InversePowerLaw),
        components=2,
    ),
    "own power": Family(
        _carreau,
        _growth,
        _variants(primal=(1, 2, 3), sip=(1,), mixed=(1, 2), space=(1,)),
        inverse=_inverse_power,
        has_materials=True,
    ),
    "tensor": Family(
        lambda A, u, c: A * c["K"],
        _tensor,
        _variants(primal=(1, 2, 3), sip=(2,), mixed=(1, 3), space=(2,)),
        inverse=lambda sigma, u, c: sigma * ufl.inv(c["K"]),
        has_materials=True,
        is_linear=True,
    ),
    "k(u)": Family(
        lambda A, u, c: _conductivity(u, c) * A,
        _rates,
        _variants(primal=(1, 2, 3), sip=(1,), mixed=(2,), space=(1,)),
        inverse=lambda sigma, u, c: sigma / _conductivity(u, c),
        has_materials=True,
        reads_u=True,
    ),
    "pair": Family(
        _pair, _two_growths, _variants(primal=(1, 2), sip=(1,)), components=2, has_materials=True
    ),
    "cross-diffusion": Family(
        lambda A, u, c: c["D"] * A,
        _diffusivities,
        _variants(primal=(1, 2, 3), sip=(1,), mixed=(1, 2)),
        inverse=lambda sigma, u, c: ufl.inv(c["D"]) * sigma,
        components=2,
        has_materials=True,
        is_linear=True,
    ),
    "elastic": Family(
        _hooke,
        _lame(0.1, 0.3, 0.45, 0.49, 0.499, 0.4999, 0.49999, 0.49999),
        _variants(primal=(1, 2, 3), sip=(1, 2), space=(1,)),
        components=None,
        is_linear=True,
        flux_at_pressure=_stress,
    ),
    "St Venant": Family(
        _st_venant,
        _lame(0.1, 0.3, 0.3, 0.4, 0.45),
        _variants(primal=(1, 2), sip=(2,)),
        components=None,
        has_branches=True,
    ),
    "neo-Hooke": Family(
        _neo_hooke,
        _lame(0.1, 0.3, 0.3, 0.4, 0.45),
        _variants(primal=(1, 2, 3)),
        components=None,
        has_branches=True,
    ),
}
