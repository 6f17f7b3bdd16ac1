"""Newton's method in every cell, for a monotone equation P(σ) = g with P(0) = 0.

It works in units, in which all entries are of one size: s is σ over its unit, and g and P are over
that of g. The entries fall into sets that P does not couple, and each set is measured alone.
"""

from typing import NamedTuple

import numpy as np

from ..compilation.loop import Loop, inlined
from . import dense
from .dense import inner
from .indices import unsigned
from .kernels import Kernel, add_tensor, move_to_cell
from .scratch import clear

# A cell takes a few steps. This only ends the search where P has no root.
_MAX_STEPS = 200
# Past the 53 bits of a double, a shorter step changes nothing.
_MAX_HALVINGS = 60
# Bounds on (g, s) / (P, s), about √2 either way. Further out, Newton's steps on a high power of s
# would creep or overshoot, so s is first scaled along its ray.
_LEAST_RATIO = 0.7
_GREATEST_RATIO = 1.4
# One such scaling is by at most e³⁰ ≈ 1e13, so that a poor estimate of the power cannot overflow.
_LONGEST_LOG_STEP = 30.0
# The square of a relative defect of 1e-14, which is the rounding in P.
_ROUNDING_SQUARED = 1e-28
# The square of a relative step after which quadratic convergence leaves only rounding.
_LAST_STEP_SQUARED = 1e-15


class CellForm(NamedTuple):
    """The kernel of one integral over all cells, and where σ starts among its coefficients."""

    kernel: Kernel
    offset: int


class Masses(NamedTuple):
    """The inner product on a cell: the `whole`, and `by_set` with zeros outside each set."""

    whole: np.ndarray
    by_set: np.ndarray


class Iterate(NamedTuple):
    """The work arrays, which hold the state of one cell at a time.

    Attributes:
        per_g: One over the unit of g, which is the same in all cells.
        unit: That of σ.
        g: The right side.
        s: The unknown.
        P: P(s).
        A: P'(s).
        work: The defect g - P, or on a ray A s.
        step: Newton's step.
        step_column: The same values, as a matrix of one column.
    """

    per_g: np.ndarray
    unit: np.ndarray
    g: np.ndarray
    s: np.ndarray
    P: np.ndarray
    A: np.ndarray
    work: np.ndarray
    step: np.ndarray
    step_column: np.ndarray


def new_iterate(g_unit: np.ndarray) -> Iterate:
    """Return the work arrays for a unit of each entry of g."""
    size = len(g_unit)
    unit, g, s, P, work, step = np.empty((6, size))
    A = np.empty((size, size))
    return Iterate(1 / g_unit, unit, g, s, P, A, work, step, step.reshape(size, 1))


@Loop
def solve_cells(
    value: CellForm,
    slope: CellForm,
    masses: Masses,
    now: Iterate,
    units: np.ndarray,
    g: np.ndarray,
    sigma: np.ndarray,
) -> None:
    """Overwrite the start σ of each cell with the solution, or with NaN where Newton fails."""
    size = len(now.s)
    for c in range(len(g)):
        for k in range(size):
            now.unit[k] = _unit(units, c, k)
            now.g[k] = g[c, k] * now.per_g[k]
            now.s[k] = sigma[c, k] / now.unit[k]
        if not inner(masses.whole, now.g, now.g) > 0:  # g is 0, or not a number.
            for k in range(size):
                sigma[c, k] = 0.0 if now.g[k] == 0 else np.nan
            continue
        move_to_cell(value.kernel, c)
        move_to_cell(slope.kernel, c)
        _mend_start(masses, now)
        has_converged = _newton(value, slope, masses, c, now)
        for k in range(size):
            sigma[c, k] = now.unit[k] * now.s[k] if has_converged else np.nan


@Loop
def write_weighted_inverses(
    slope: Kernel,
    mass: np.ndarray,
    units: np.ndarray,
    A: np.ndarray,
    X: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write mass · P'(σ)⁻¹ for each cell, with the work arrays A and X.

    Its transpose X solves P'ᵀ X = mass, whose rows are weighed by the units for the pivoting.
    """
    size = len(mass)
    for c in range(len(out)):
        move_to_cell(slope, c)
        for k in range(size):
            clear(X[k])
        add_tensor(slope, c, X)
        for k in range(size):
            for s in range(size):
                A[k, s] = X[s, k] * _unit(units, c, k)
        for k in range(size):
            for s in range(size):
                X[k, s] = mass[k, s] * _unit(units, c, k)
        dense.solve(A, X)
        for k in range(size):
            for s in range(size):
                out[c, k, s] = X[s, k]


@inlined
def _unit(units: np.ndarray, c: int, k: int) -> float:
    """Return the unit of an entry of σ. `units` has a row for each cell, or one for all."""
    return units[min(c, len(units) - 1), k]


@inlined
def _mend_start(masses: Masses, now: Iterate) -> None:
    """Start a set from g / |g| unless (g, s) > 0, as it is at the solution."""
    for mass in masses.by_set:
        if not inner(mass, now.g, now.s) > 0:
            norm = np.sqrt(inner(mass, now.g, now.g))
            for k in range(len(now.s)):
                if _is_in_set(mass, k):
                    now.s[k] = now.g[k] / norm if norm != 0 else 0.0


@inlined
def _newton(value: CellForm, slope: CellForm, masses: Masses, c: int, now: Iterate) -> bool:
    """Iterate in one cell, and tell whether that has converged."""
    _evaluate(value, c, now)
    for _ in range(_MAX_STEPS):
        _differentiate(slope, c, now)
        if _is_off_ray(masses, now):
            _move_on_rays(masses, now)
            _evaluate(value, c, now)
            continue
        descent = _take_step(masses, now)
        if _has_converged(masses, now):
            return True
        if not np.isfinite(descent):
            return False
        _shorten_step(value, masses, c, descent, now)
    return False


@inlined
def _pack(form: CellForm, c: int, now: Iterate) -> None:
    """Give a kernel σ = unit · s."""
    for k in range(len(now.s)):
        form.kernel.coefficients[c, unsigned(form.offset + k)] = now.unit[k] * now.s[k]


@inlined
def _evaluate(value: CellForm, c: int, now: Iterate) -> None:
    """Set P = P(s)."""
    _pack(value, c, now)
    clear(now.P)
    add_tensor(value.kernel, c, now.P)
    for k in range(len(now.s)):
        now.P[k] *= now.per_g[k]


@inlined
def _differentiate(slope: CellForm, c: int, now: Iterate) -> None:
    """Set A = P'(s)."""
    _pack(slope, c, now)
    for k in range(len(now.s)):
        clear(now.A[k])
    add_tensor(slope.kernel, c, now.A)
    for k in range(len(now.s)):
        for s in range(len(now.s)):
            now.A[k, s] *= now.per_g[k] * now.unit[s]


@inlined
def _is_in_set(mass: np.ndarray, k: int) -> bool:
    return mass[k, k] != 0


@inlined
def _is_off_ray(masses: Masses, now: Iterate) -> bool:
    """Tell whether a set's s is far too large or too small."""
    for mass in masses.by_set:
        ratio = inner(mass, now.g, now.s) / inner(mass, now.P, now.s)
        if ratio > 0 and not _LEAST_RATIO < ratio < _GREATEST_RATIO:
            return True
    return False


@inlined
def _move_on_rays(masses: Masses, now: Iterate) -> None:
    """Scale each set's s so that (P, s) = (g, s).

    Along its ray P is nearly a power, with the exponent (A s, s) / (P, s). So this is a Newton step
    in the logarithms.
    """
    size = len(now.s)
    for k in range(size):
        now.work[k] = 0.0
        for s in range(size):
            now.work[k] += now.A[k, s] * now.s[s]
    for mass in masses.by_set:
        reached = inner(mass, now.P, now.s)
        ratio = inner(mass, now.g, now.s) / reached
        if ratio > 0:
            logarithm = np.log(ratio) * reached / inner(mass, now.work, now.s)
            factor = np.exp(min(_LONGEST_LOG_STEP, max(-_LONGEST_LOG_STEP, logarithm)))
            for k in range(size):
                if _is_in_set(mass, k):
                    now.s[k] *= factor


@inlined
def _take_step(masses: Masses, now: Iterate) -> float:
    """Add step = A⁻¹ (g - P) to s, and return the descent (g - P, step)."""
    for k in range(len(now.s)):
        now.work[k] = now.g[k] - now.P[k]
        now.step[k] = now.work[k]
    dense.solve(now.A, now.step_column)
    for k in range(len(now.s)):
        now.s[k] += now.step[k]
    return inner(masses.whole, now.work, now.step)


@inlined
def _has_converged(masses: Masses, now: Iterate) -> bool:
    """Tell whether in each set the defect was rounding, or the step has left no more than that."""
    for mass in masses.by_set:
        if inner(mass, now.work, now.work) <= _ROUNDING_SQUARED * inner(mass, now.g, now.g):
            continue
        if not inner(mass, now.step, now.step) <= _LAST_STEP_SQUARED * inner(mass, now.s, now.s):
            return False
    return True


@inlined
def _shorten_step(value: CellForm, masses: Masses, c: int, descent: float, now: Iterate) -> None:
    """Halve the step until (P - g, step), which rises from -descent, is at most half of that."""
    length = 1.0
    for _ in range(_MAX_HALVINGS):
        _evaluate(value, c, now)
        rise = inner(masses.whole, now.P, now.step) - inner(masses.whole, now.g, now.step)
        if rise <= abs(descent) / 2:
            return
        length /= 2
        for k in range(len(now.s)):
            now.s[k] -= length * now.step[k]
