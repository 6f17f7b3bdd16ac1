"""How large a solution, a step and a residual are, component by component.

All are measured in the energy norm of the linearised problem, a residual by way of the diagonal.
So for each component they have one unit, and their ratios have none.
"""

import functools
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..backend.matrices.by_component import Components
from .protocols import System

ROUNDING = 1e-15  # What a sum of a few terms keeps of their size when they cancel.
_DRIVEN = 1e-3  # A component is at least this share of what the others could drive it to.
# Rounding may leave at most these shares of a component's size, or of the parts that cancel in it.
_MOST_NOISE = 1e-5
_MOST_AMBIENT = 1e-9
_STRONG = 1e-2  # Kindred components that are coupled by more than this share one scale.
_LEAST_ROOT = 1e-150  # Of a diagonal entry. The entry of a smaller one is about to underflow.


class Sizes(NamedTuple):
    """What a component's error is set against.

    Attributes:
        solution: Its own size.
        noise: What rounding leaves in its residual.
        resolution: The error that this excuses.
    """

    solution: np.ndarray
    noise: np.ndarray
    resolution: np.ndarray


class Gauge:
    """Measures by the system's last linearisation.

    Attributes:
        components: What it tells apart.
        rows: The factors that `compact` has on its equations.
        columns: And on its unknowns.
        couplings: The residual that a rough change of size 1 in component b leaves in a ≠ b.
    """

    def __init__(self, system: System, components: Components | None = None) -> None:
        self._system = system
        self.components = components or Components(system.width)
        self._width = width = self.components.width
        self._roots, self._work = system.jacobian.createVecs()
        self.rows = np.ones(width)
        self.columns = np.ones(width)
        self.couplings = np.zeros((width, width))

    @functools.cached_property
    def _part(self) -> PETSc.Vec:
        """Room for one component of a vector u."""
        return self._work.duplicate()

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Give `compact` these factors."""
        self._system.rescale(rows, columns)
        self.rows = rows
        self.columns = columns

    def weigh_equations(self, F: PETSc.Vec) -> None:
        """Multiply a residual by the factors in which a Krylov method sees it."""
        self.components.scale(F, self.rows)

    def weigh_unknowns(self, x: PETSc.Vec, is_inverse: bool = False) -> None:
        """Turn that method's unknowns into the system's, or the reverse."""
        self.components.scale(x, 1 / self.columns if is_inverse else self.columns)

    def calibrate(self) -> None:
        """Read new matrices."""
        width = self._width
        roots = self._roots
        self._system.compact.getDiagonal(roots)
        if width > 1:
            self.components.scale(roots, 1 / (self.rows * self.columns))
        roots.sqrtabs()
        check_roots(roots)
        if width == 1:
            return
        rough = roots.duplicate()
        rough.array[:] = np.random.default_rng(0).choice([-1.0, 1.0], rough.local_size)
        rough.pointwiseDivide(rough, roots)
        for b in range(width):
            self.components.select(rough, b, self._part)
            self._system.jacobian.mult(self._part, self._work)
            self.couplings[:, b] = self.residual(self._work) / np.sqrt(roots.size / width)
        np.fill_diagonal(self.couplings, 0.0)

    def residual(self, F: PETSc.Vec) -> np.ndarray:
        """Scale by the diagonal, or a stiff material would hide the residual of a soft one."""
        self._work.pointwiseDivide(F, self._roots)
        return self._norms(self._work)

    def step(self, y: PETSc.Vec) -> np.ndarray:
        """Return the size of a change in x."""
        squares = np.empty(self._width)
        for a in range(self._width):
            part = y
            if self._width > 1:
                self.components.select(y, a, part := self._part)
            self._system.compact.mult(part, self._work)
            squares[a] = part.dot(self._work)
        return np.asarray(np.sqrt(np.abs(squares) / (self.rows * self.columns)))

    def sizes(self, x: PETSc.Vec) -> Sizes:
        """Return those of x, at which the system stands."""
        own, ambient = np.sqrt(self._energies(x))
        self._work.pointwiseMult(x, self._roots)
        stored = self._norms(self._work)
        least = self._negligible()
        solution = np.maximum(own, _DRIVEN * self.couplings @ own)
        noise = ROUNDING * (stored + ambient)
        most = np.maximum(_MOST_NOISE * solution, _MOST_AMBIENT * ambient)
        resolution = np.minimum(noise, most) + least
        noise += least
        return Sizes(
            solution, noise + self.couplings @ noise, resolution + self.couplings @ resolution
        )

    def magnitudes(self, x: PETSc.Vec, F: PETSc.Vec) -> np.ndarray:
        """Return about the size that each component will have after a step from x."""
        sizes = self.sizes(x)
        known = np.maximum(sizes.solution, self.residual(F))
        for _ in range(self._width - 1):  # Each round passes a size on to the next component.
            known = np.where(known > 0, known, self.couplings @ known)
        known = np.maximum(known, _DRIVEN * self.couplings @ known)
        known = np.maximum(known, sizes.noise / _MOST_NOISE)
        is_tied = (self.couplings * self.couplings.T > _STRONG) | self._system.ties()
        return np.asarray(np.sqrt(np.where(is_tied, self._system.kinship(), 0.0) @ known**2))

    def scales(self, magnitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors on equations and unknowns that make all components alike."""
        roots = np.sqrt(
            self.components.dots(self._roots, self._roots) * self._width / self._roots.size
        )
        if self._system.is_one_vector:
            roots[:] = roots.mean()
        return 1 / (roots * magnitudes), magnitudes / roots

    def driven(self, values: np.ndarray) -> np.ndarray:
        """Return the value below which each component is not resolved, if all have such values."""
        roots = self._norms(self._roots)
        return ratio(_DRIVEN * self.couplings @ (roots * values), roots)

    def pairing(self, magnitudes: np.ndarray) -> np.ndarray:
        """Return the weights of the components in step · residual, which keep F monotone."""
        return np.asarray(1 / (self._system.kinship() @ magnitudes**2))

    def peaks(self, x: PETSc.Vec) -> np.ndarray:
        """Return each component's largest absolute value."""
        return self.components.peaks(x)

    def _norms(self, x: PETSc.Vec) -> np.ndarray:
        return np.asarray(np.sqrt(self.components.dots(x, x)))

    def _energies(self, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        return self._system.energies()

    def _negligible(self) -> np.ndarray:
        return np.asarray(self._system.negligible() * self._norms(self._roots))


def check_roots(roots: PETSc.Vec) -> None:
    """Raise on all ranks if a diagonal is as good as singular. PETSc would stop on some only."""
    if roots.min()[1] < _LEAST_ROOT:
        raise FloatingPointError("The linearised law has underflowed to 0.")


def ratio(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Divide, where 0 / 0 is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values == 0, 0.0, values / sizes)
