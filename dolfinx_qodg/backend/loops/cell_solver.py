"""Newton's method in every cell, for a monotone equation P(σ) = g that couples no cells."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numba
import numpy as np
from dolfinx import fem

from ..compilation.compiler import Form
from ..compilation.loop import Loop
from .kernels import Kernel, call, kernels

_MAX_STEPS, _MAX_HALVINGS = 200, 60


class Units(NamedTuple):
    """What lets the solver treat all entries of a cell alike.

    Attributes:
        g: The typical size of each entry of g.
        sigma: That of σ, by cell, or in one row for all cells.
        sets: Each row marks some entries that P couples with no others.
    """

    g: np.ndarray
    sigma: np.ndarray
    sets: np.ndarray


class CellSolver:
    """Solves P(σ) = g, where P(0) = 0.

    `forms` are P and its derivative, each one integral over all cells. P is monotone in the inner
    product `mass` on each. The discontinuous `sigma` holds the start, and then the solution.
    """

    def __init__(
        self, comm: MPI.Comm, forms: list[Form], sigma: fem.Function, mass: np.ndarray
    ) -> None:
        self._comm, self._forms, self._sigma, self._mass = comm, forms, sigma, mass
        self._offsets = []  # Where σ lies among the packed coefficients of each form.
        for packed in (form.packed for form in forms):
            before = packed[: [c is sigma for c in packed].index(True)]
            self._offsets.append(sum(c.function_space.element.space_dimension for c in before))

    def solve(self, g: np.ndarray, units: Units) -> np.ndarray:
        """Return σ by owned cell, with NaN where Newton fails."""
        sigma = self._sigma.x.array[: g.size].reshape(g.shape)
        (value,), (slope,) = map(kernels, self._forms)
        masses = units.sets[:, :, None] * self._mass
        _solve(self._comm, value, slope, *self._offsets, masses, units, g, sigma)
        self._sigma.x.scatter_forward()
        return sigma

    def weighted_inverse(self, units: Units, out: np.ndarray) -> None:
        """Write mass · P'(σ)⁻¹ for each owned cell."""
        (slope,) = kernels(self._forms[1])
        _weighted_inverse(self._comm, slope, self._mass, units, out)


@numba.njit(inline="always")
def _gather(points: np.ndarray, corners: np.ndarray, cell: int, x: np.ndarray) -> None:
    for vertex in range(len(x)):
        point = np.uint64(corners[cell, vertex])
        for axis in range(3):
            x[vertex, axis] = points[point, axis]


@numba.njit(inline="always")
def _addresses(kernel: Kernel, x: np.ndarray) -> tuple[Any, ...]:
    """Return what `_evaluate` needs of a kernel as plain numbers, which cost nothing to pass."""
    w, c = kernel.coefficients, kernel.constants
    return kernel.address, np.int64(w.ctypes.data), 8 * w.shape[1], c.ctypes.data, x.ctypes.data


@numba.njit(inline="always")
def _evaluate(at: tuple[Any, ...], cell: int, A: np.ndarray) -> None:
    """Write the flat local tensor of a cell to A, once its coordinates are gathered."""
    for i in range(len(A)):
        A[i] = 0.0
    function, w, step, c, x = at
    call(function, A.ctypes.data, w + cell * step, c, x, 0)


@numba.njit(forceinline=True)
def _at(
    at: tuple[int, ...],
    packed: np.ndarray,
    cell: int,
    s: np.ndarray,
    unit: np.ndarray,
    weights: np.ndarray,
    A: np.ndarray,
) -> None:
    """Evaluate a kernel at σ = unit · s, and weigh its entries. σ stands first in `packed`."""
    for i in range(len(s)):
        packed[cell, i] = unit[i] * s[i]
    _evaluate(at, cell, A)
    for i in range(len(A)):
        A[i] *= weights[i]


@numba.njit(forceinline=True)
def _inner(mass: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        for j in range(len(a)):
            total += a[i] * mass[i, j] * b[j]
    return total


@numba.njit(error_model="numpy", forceinline=True)
def _eliminate(A: np.ndarray, b: np.ndarray) -> None:
    """Overwrite b with A⁻¹ b, and A with rubbish. LAPACK's overhead would outweigh the work."""
    for k in range(len(A)):
        pivot = k
        for i in range(k + 1, len(A)):
            if abs(A[i, k]) > abs(A[pivot, k]):
                pivot = i
        for j in range(k, len(A)):
            A[k, j], A[pivot, j] = A[pivot, j], A[k, j]
        for j in range(b.shape[1]):
            b[k, j], b[pivot, j] = b[pivot, j], b[k, j]
        for i in range(len(A)):
            factor = A[i, k] / A[k, k] if i != k else 0.0
            for j in range(k + 1, len(A)):
                A[i, j] -= factor * A[k, j]
            for j in range(b.shape[1]):
                b[i, j] -= factor * b[k, j]
    for k in range(len(A)):
        for j in range(b.shape[1]):
            b[k, j] /= A[k, k]


@Loop
def _weighted_inverse(slope: Kernel, mass: np.ndarray, units: Units, out: np.ndarray) -> None:
    m = len(mass)
    flat, A, b = np.empty(m * m), np.empty((m, m)), np.empty((m, m))
    x = np.empty((slope.corners.shape[1], 3))
    at, points, corners = _addresses(slope, x), slope.x, slope.corners
    for cell in range(len(out)):
        _gather(points, corners, cell, x)
        _evaluate(at, cell, flat)
        row = min(cell, len(units.sigma) - 1)
        for i in range(m):
            for j in range(m):
                A[i, j] = flat[j * m + i] * units.sigma[row, i]
                b[i, j] = mass[i, j] * units.sigma[row, i]
        _eliminate(A, b)
        for i in range(m):
            for j in range(m):
                out[cell, i, j] = b[j, i]


@numba.njit(error_model="numpy", forceinline=True)
def _is_off_ray(masses: np.ndarray, g: np.ndarray, s: np.ndarray, P: np.ndarray) -> bool:
    """Tell whether a set's σ is far too large or too small."""
    for mass in masses:
        ratio = _inner(mass, g, s) / _inner(mass, P, s)
        if ratio > 0 and not 0.7 < ratio < 1.4:
            return True
    return False


@numba.njit(error_model="numpy", forceinline=True)
def _move_on_rays(
    masses: np.ndarray, g: np.ndarray, s: np.ndarray, P: np.ndarray, A: np.ndarray, work: np.ndarray
) -> None:
    """Along its ray each set's P is nearly a power, so take a Newton step in the logarithms."""
    for i in range(len(s)):
        work[i] = 0.0
        for j in range(len(s)):
            work[i] += A[i, j] * s[j]
    for mass in masses:
        done = _inner(mass, P, s)
        ratio = _inner(mass, g, s) / done
        if ratio > 0:
            logarithm = np.log(ratio) * done / _inner(mass, work, s)
            factor = np.exp(min(30.0, max(-30.0, logarithm)))
            for i in range(len(s)):
                s[i] *= factor if mass[i, i] else 1.0


@Loop
def _solve(
    value: Kernel,
    slope: Kernel,
    value_offset: int,
    slope_offset: int,
    masses: np.ndarray,
    units: Units,
    targets: np.ndarray,
    solutions: np.ndarray,
) -> None:
    """Here g, s and P are in their `units`, and `masses` has the inner product of each set."""
    m = masses.shape[1]
    g, s, P, d, work = np.empty(m), np.empty(m), np.empty(m), np.empty(m), np.empty(m)
    unit, per_g, per_both = np.empty(m), np.empty(m), np.empty(m * m)
    flat, x = np.empty(m * m), np.empty((value.corners.shape[1], 3))
    A, column, whole = flat.reshape(m, m), d.reshape(m, 1), np.zeros((m, m))
    value_at, in_value = _addresses(value, x), value.coefficients[:, value_offset:]
    slope_at, in_slope = _addresses(slope, x), slope.coefficients[:, slope_offset:]
    points, corners = value.x, value.corners
    for i in range(m):
        per_g[i] = 1 / units.g[i]
        for j in range(m):
            for mass in masses:
                whole[i, j] += mass[i, j]
    for cell in range(len(targets)):
        _gather(points, corners, cell, x)
        for i in range(m):
            unit[i] = units.sigma[min(cell, len(units.sigma) - 1), i]
            g[i], s[i] = targets[cell, i] * per_g[i], solutions[cell, i] / unit[i]
            solutions[cell, i] = 0.0 if g[i] == 0 else np.nan
            for j in range(m):
                per_both[j * m + i] = per_g[j] * unit[i]
        if not _inner(whole, g, g) > 0:
            continue
        for mass in masses:
            if not _inner(mass, g, s) > 0:
                norm = np.sqrt(_inner(mass, g, g))
                for i in range(m):
                    if mass[i, i]:
                        s[i] = g[i] / norm if norm else 0.0
        _at(value_at, in_value, cell, s, unit, per_g, P)
        converged = False
        for _ in range(_MAX_STEPS):
            _at(slope_at, in_slope, cell, s, unit, per_both, flat)
            if _is_off_ray(masses, g, s, P):
                _move_on_rays(masses, g, s, P, A, work)
                _at(value_at, in_value, cell, s, unit, per_g, P)
                continue
            for i in range(m):
                work[i] = d[i] = g[i] - P[i]
            _eliminate(A, column)
            descent = _inner(whole, work, d)
            for i in range(m):
                s[i] += d[i]
            converged = True
            for mass in masses:
                at_rounding = _inner(mass, work, work) <= 1e-28 * _inner(mass, g, g)
                # After a step this small, quadratic convergence leaves only rounding.
                converged &= at_rounding or _inner(mass, d, d) <= 1e-15 * _inner(mass, s, s)
            if converged or not np.isfinite(descent):
                break
            length = 1.0
            for _ in range(_MAX_HALVINGS):
                _at(value_at, in_value, cell, s, unit, per_g, P)
                if _inner(whole, P, d) - _inner(whole, g, d) <= abs(descent) / 2:
                    break
                length /= 2
                for i in range(m):
                    s[i] -= length * d[i]
        for i in range(m):
            solutions[cell, i] = unit[i] * s[i] if converged else np.nan
