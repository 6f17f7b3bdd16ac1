"""The size c of a user's law in each cell: its tangent S'(A) over that of the power law.

For K times a power law, c = K. For any other law it depends on A. To be stable the penalty must
be as stiff as the law is at the cell's own gradient. Taken there, however, c would follow every
change of u and slow Newton's method. So like the max-shift it is taken at max |g|, or near 0
if the law is stiffer there, and only kept within bounds by the cell's own gradient.
"""

import math
from collections.abc import Callable

import numpy as np

from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient
from ..spaces.setting import Setting
from .terms import Stiffness

_NEAR_ZERO = 1e-3  # Against max |g|.
_BELOW, _ABOVE = 0.5, 100.0  # The bounds, against the size at the cell's own gradient.


class LawSize:
    """Measures a law, by applying it to gradients that are constant on each cell.

    Args:
        setting: The setting.
        relaxation: Holds the law.
        respond: Makes the scheme's response to a gradient.
    """

    def __init__(
        self, setting: Setting, relaxation: Relaxation, respond: Callable[[Gradient], Stiffness]
    ) -> None:
        self._setting, self._relaxation = setting, relaxation
        self._probe = Gradient(setting, None)
        self._response = respond(self._probe)
        oblique = np.sqrt(np.arange(1.0, 1 + setting.width * setting.dim))
        self._direction = oblique / np.linalg.norm(oblique)

    def at(self, slope: float) -> np.ndarray:
        """Return c at one |A| in all cells. It is NaN where the law is."""
        return self._ratio(np.tile(slope * self._direction, (self._setting.num_cells, 1)))

    def near(self, gradient: Gradient, top: float) -> tuple[np.ndarray, np.ndarray]:
        """Return c at each cell's mean gradient, and the norm of that, kept off 0."""
        means = gradient.means()
        means[np.linalg.norm(means, axis=1) < _NEAR_ZERO * top] = _NEAR_ZERO * top * self._direction
        return self._ratio(means), np.linalg.norm(means, axis=1)

    def for_penalty(self, gradient: Gradient, top: float) -> np.ndarray:
        """Return the c for a gradient whose largest norm is `top`."""
        p, delta = self._relaxation.law.p, self._relaxation.law.delta
        own, slopes = self.near(gradient, top)

        def unshifted(slope: float | np.ndarray) -> float | np.ndarray:
            return ((delta + slope) / (delta + top)) ** max(p - 2, 0)

        low = _NEAR_ZERO * top
        wanted = np.maximum(self.at(top), self.at(low) * unshifted(low))
        return np.maximum(np.fmin(wanted, _ABOVE * own), _BELOW * own * unshifted(slopes))

    def flux_at_zero(self) -> np.ndarray:
        """Return |S(0)| in each cell."""
        self._probe.by_cell()[:] = 0
        with self._relaxation.exact(1.0):
            tested = self._response.evaluate().array_r.reshape(self._probe.by_cell().shape)
        return np.linalg.norm(tested.sum(axis=1), axis=1) / self._setting.volumes

    def _ratio(self, gradients: np.ndarray) -> np.ndarray:
        law, (cells, nodes, width) = self._relaxation.law, self._probe.by_cell().shape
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
