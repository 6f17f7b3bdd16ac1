"""The size c of a user's law in each cell: its tangent S'(A) over that of the power law.

For K times a power law, c = K. For any other law it depends on A. To be stable the penalty must
be as stiff as the law is at the cell's own gradient. Taken there, however, c would follow every
change of u and slow Newton's method. So like the max-shift it is taken at max |g|, or near 0
if the law is stiffer there, and only kept within bounds by the cell's own gradient.
"""

import math
import warnings

import numpy as np

from ..backend.parallel import maximum
from ..laws.constitutive import Law
from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient
from ..operators.penalty import Penalty, default_alpha
from ..spaces.setting import Setting
from .terms import Scheme

_NEAR_ZERO = 1e-3  # Against max |g|.
_BELOW, _ABOVE = 0.5, 100.0  # The bounds, against the size at the cell's own gradient.
_FREE_MOVES = 30  # After that c only rises in a stage, or a kink in the law could make it cycle.


class LawSize:
    """Measures a user's law for a penalty, by applying it to gradients constant on each cell.

    Attributes:
        rest_slope: The gradient that S(0) amounts to.
        rest_energy: The energy that goes with it.
        moves: How often c has followed g in this stage.
    """

    def __init__(
        self, setting: Setting, relaxation: Relaxation, scheme: Scheme, penalty: Penalty | None
    ) -> None:
        self._setting, self._relaxation, self._penalty = setting, relaxation, penalty
        self._law, self._gradient = relaxation.law, scheme.stiffness.gradient
        self.rest_slope, self.rest_energy, self.moves = 0.0, 0.0, 0
        self._sizes = relaxation.sizes()[: setting.num_cells]
        if not self._law.is_built_in:
            self._probe = Gradient(setting, 1, 0)
            self._response = scheme.respond(self._probe)
        oblique = np.sqrt(np.arange(1.0, 1 + setting.width * setting.dim))
        self._direction = oblique / np.linalg.norm(oblique)

    def read(self, slope: float) -> None:
        """Set c to its value at one |A|, and measure S(0)."""
        if self._law.is_built_in:
            return
        setting, relaxation = self._setting, self._relaxation
        self._sizes[:] = 1
        if isinstance(self._law, Law) and setting.shape == (setting.dim,):
            self._read_symmetry(slope)
        self._set(self._at(slope))
        self._probe.by_cell()[:] = 0
        with relaxation.exact(1.0):
            flux = setting.cell_means(self._response.evaluate()) / self._sizes
        flux[flux < 1e-30 * slope * relaxation.viscosity(slope)] = 0
        self.rest_slope = relaxation.slope_for(setting.mean(flux**2) ** 0.5)
        work = setting.comm.allreduce((setting.volumes * self._sizes * flux).sum())
        self.rest_energy = work * self.rest_slope

    def energy(self, slope: float) -> float:
        """Return about (S(g), g) for a g of this size everywhere."""
        weight = self._setting.comm.allreduce((self._setting.volumes * self._sizes).sum())
        return float(weight * self._relaxation.viscosity(slope) * slope**2) if slope else 0.0

    def follow(self, top: float) -> None:
        """Set c for the current u and g, whose largest norm is `top`."""
        if self._relaxation["theta"] < 1:  # These laws have the size of the true one at the pivot.
            self._set(self._at(self._relaxation["pivot"]))
            return

        def unshifted(slope: float | np.ndarray) -> float | np.ndarray:
            return ((self._law.delta + slope) / (self._law.delta + top)) ** max(self._law.p - 2, 0)

        (own, slopes), low = self._near(top), _NEAR_ZERO * top
        wanted = np.maximum(self._at(top), self._at(low) * unshifted(low))
        sizes = np.maximum(np.fmin(wanted, _ABOVE * own), _BELOW * own * unshifted(slopes))
        self.moves += 1
        self._set(np.fmax(sizes, self._sizes) if self.moves > _FREE_MOVES else sizes)

    def local(self) -> np.ndarray:
        """Return c at each owned cell's own gradient."""
        if self._law.is_built_in:
            return np.ones(self._setting.num_cells)
        with np.errstate(all="ignore"):
            sizes = self._near(self._gradient.max_norm() or 1.0)[0]
        return np.where(sizes > 0, sizes, self._sizes)

    def is_power_like(self, slope: float) -> bool:
        """Tell whether the law grows hardly faster than its p says, around a slope."""
        if self._law.is_built_in:
            return True
        return maximum(self._setting.comm, ~(self._at(4 * slope) < 3 * self._at(slope / 2))) == 0

    def check(self, alpha: float | None) -> None:
        """Warn if a given α is out of scale with the law."""
        if alpha and not self._law.is_built_in:
            size = maximum(self._setting.comm, self._sizes)
            needed = size * default_alpha(self._setting.degree)
            if (size > 2 and alpha < needed / 4) or alpha > 1e8 * needed:
                warnings.warn(
                    f"alpha = {alpha:g} does not suit a law {size:.3g} times the size of the power "
                    f"law, and the result may be wrong: it needs about alpha = {needed:.3g}. "
                    "Leave alpha out, and the penalty follows the law.",
                    stacklevel=2,
                )

    def _read_symmetry(self, slope: float) -> None:
        """Find out whether the law gives a matrix and its transpose the same flux."""
        dim, fluxes = self._setting.dim, []
        A = slope * np.sqrt(np.arange(1.0, 1 + dim * dim)).reshape(dim, dim) / dim**2
        self._relaxation.set_symmetry(False)
        for matrix in A, A.T:
            self._probe.by_cell()[:] = matrix.ravel()
            with self._relaxation.exact(slope):
                fluxes.append(self._response.evaluate().array_r.reshape(-1, dim * dim).copy())
        gaps = np.abs(fluxes[0] - fluxes[1]).sum(axis=1) > 1e-10 * np.abs(fluxes[0]).sum(axis=1)
        self._gradient.is_symmetric = is_symmetric = maximum(self._setting.comm, gaps) == 0
        self._relaxation.set_symmetry(is_symmetric)
        direction = (A + A.T if is_symmetric else A).ravel()
        self._direction = direction / np.linalg.norm(direction)

    def _set(self, sizes: np.ndarray) -> None:
        """Set c. Where the law overflows it stays as it was."""
        np.copyto(self._sizes, sizes, where=(sizes >= 0) & (sizes < np.inf))
        # A law may vanish with u.
        self._sizes[self._sizes == 0] = 1e-12 * maximum(self._setting.comm, self._sizes) or 1.0
        if self._penalty:
            self._penalty.resize(self._sizes)

    def _at(self, slope: float) -> np.ndarray:
        return self._ratio(np.tile(slope * self._direction, (len(self._sizes), 1)))

    def _near(self, top: float) -> tuple[np.ndarray, np.ndarray]:
        """Return c at each cell's mean gradient, and the norm of that, kept off 0."""
        means = self._gradient.means()
        means[np.linalg.norm(means, axis=1) < _NEAR_ZERO * top] = _NEAR_ZERO * top * self._direction
        return self._ratio(means), np.linalg.norm(means, axis=1)

    def _ratio(self, gradients: np.ndarray) -> np.ndarray:
        law, (cells, nodes, width) = self._law, self._probe.by_cell().shape
        self._probe.by_cell()[:] = gradients[:, None]
        t = np.linalg.norm(gradients, axis=1)
        with self._relaxation.exact(t.max(initial=0.0) or 1.0):
            self._response.evaluate()
            self._response.linearize()
        blocks = self._response.blocks.blocks.reshape(cells, nodes, width, nodes, width)
        tangent = blocks.sum(axis=(1, 3)) / self._setting.volumes[:, None, None]
        along = 1 + (law.p - 2) * t / (law.delta + t)  # The power law's other eigenvalues are 1.
        power = np.sqrt((width - 1 + along**4) / (width - 1 + along**2))
        return _largest_stretch(tangent) / (power * (law.delta + t) ** (law.p - 2))


def _largest_stretch(matrices: np.ndarray) -> np.ndarray:
    """Return √(Σ s⁴ / Σ s²) over the singular values s: near the largest, and much cheaper."""
    cells, width, _ = matrices.shape
    scale = np.abs(matrices).reshape(cells, width * width).max(axis=1, initial=math.ulp(0))
    scaled = matrices / scale[:, None, None]
    squares = np.einsum("cki,ckj->cij", scaled, scaled)
    trace = np.maximum(np.einsum("cii->c", squares), 1.0)
    return scale * np.sqrt(np.einsum("cij,cij->c", squares, squares) / trace)
