"""The size c of a user's law, for each cell and component: its tangent over the power law's.

For K times a power law, c = K. For any other law it depends on A. To be stable the penalty must
be as stiff as the law is at the cell's own gradient. Taken there, however, c would follow every
change of u and slow Newton's method. So like the max-shift it is taken at max |g|, or near 0
if the law is stiffer there, and only kept within bounds by the cell's own gradient.

A law may resist some jumps far more than others, as rubber does. Then c is the small stiffness.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backend.mpi.ranks import maxima, maximum, on_all
from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient
from ..spaces.discretization import Discretization
from .probe import Probe
from .ratchet import Ratchet

_NEAR_ZERO = 1e-3  # Against max |g|.
_AT_REST = 1e-30  # Likewise, for a law that is regular there.
_BELOW = 0.5  # Against the size at the cell's own gradient. With less the penalty is unstable,
_ABOVE = 100.0  # and with more it locks.
_HIDING = 1e4  # Against the stiffest cell. A larger penalty would hide the law from the solver.
_EVEN = 4.0  # Up to this ratio of the large to the small stiffness, c is the large one.
_SHEAR = 2.0  # Where a jump meets μ, a strain that keeps the volume meets 2μ.
_LEAST = 1e-12  # Against the largest size, where a law vanishes with u.
# Between these multiples of a slope, the size of a law like its p grows by less than this.
_SHALLOW = 0.5
_STEEP = 4.0
_DRIFT = 3.0
_THICKER = 3.0  # A smaller rise in stiffness is no thickening, and a floor may ignore it.


class Measure(NamedTuple):
    """The law at one gradient in each cell.

    Attributes:
        sizes: c, by cell and component.
        large: The largest stiffness, in the same units.
        tangent: S′.
    """

    sizes: np.ndarray
    large: np.ndarray
    tangent: np.ndarray


class LawSize:
    """Measures the sizes that a relaxation holds, as viscosities at its pivot.

    Attributes:
        last: The measure at the cells' own gradients, or in a linear stage at the pivot.
        ratchet: Keeps c from cycling.
    """

    def __init__(
        self, discrete: Discretization, relaxation: Relaxation, probe: Probe, gradient: Gradient
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._law = relaxation.law
        self._probe = probe
        self._gradient = gradient
        self.ratchet = Ratchet()
        self.last: Measure | None = None

    def void_share(self, among: np.ndarray | bool = True) -> float:
        """Return the share of the domain with no stiffness at all, by marked cell and component."""
        assert self.last is not None
        is_void = (self.last.large == 0) & among
        return float(self._discrete.mean(np.where(is_void, 1.0, 0.0)).max())

    def read(self) -> None:
        """Set c to its value at the pivot."""
        self.last = self.at(self._relaxation.numbers.pivot)
        self._set(self.last.sizes)

    def follow(self, tops: np.ndarray) -> None:
        """Set c for the current u and g, whose largest norms are `tops`."""
        traits = self._relaxation.traits
        p = self._law.p
        tops = np.where(tops > 0, tops, _AT_REST * self._relaxation.numbers.pivot)

        def unshifted(slopes: np.ndarray) -> np.ndarray:
            return np.asarray(
                ((self._law.delta + slopes) / (self._law.delta + tops)) ** max(p - 2, 0)
            )

        means = self._gradient.means()
        self.last, slopes = self._own(means, tops)
        sizes = own = self.last.sizes
        if not (traits.is_affine and p == 2):
            low = (_AT_REST if traits.is_regular and p == 2 else _NEAR_ZERO) * tops
            wanted = self.at(low).sizes * unshifted(low)
            if not traits.is_geometric:  # There a large strain along no axis says nothing.
                wanted = np.fmax(wanted, self.at(tops).sizes)
            sizes = np.fmax(np.fmin(wanted, _ABOVE * own), _BELOW * own * unshifted(slopes))
            sizes = self._capped(sizes, means, slopes, tops)
        self._set(self.ratchet.moved(self._relaxation.sizes(), sizes))

    def _capped(
        self, sizes: np.ndarray, means: np.ndarray, slopes: np.ndarray, tops: np.ndarray
    ) -> np.ndarray:
        """Keep the penalty within a factor of the largest stiffness that the law has anywhere.

        A material that thickens is measured at gradients as large as a softer one's, or gets that
        one's shift. Either can make its penalty so large as to hide its law.
        """
        assert self.last is not None
        comm = self._discrete.comm
        viscosity = self._relaxation.viscosity
        norms = self._norms(means)
        at_top = viscosity(maxima(comm, norms))

        def cap(large: np.ndarray, slopes: np.ndarray) -> np.ndarray:
            stiffness = large * viscosity(slopes) / at_top
            most = _HIDING * maxima(comm, np.where(stiffness > 0, stiffness, 0.0))
            return np.where(most > 0, most, np.inf)

        # The cells that were measured at their own gradients mostly settle it, with no new measure.
        if on_all(comm, (sizes <= cap(self.last.large * (slopes == norms), norms)).all()):
            return sizes
        measure, slopes = self._off_zero(means, _AT_REST * tops)
        return np.asarray(np.minimum(sizes, cap(measure.large, slopes)))

    def local(self) -> np.ndarray:
        """Return the stiffness that an error meets, at each owned cell's own gradient."""
        relaxation = self._relaxation
        tops = self._gradient.max_norm(relaxation.traits)
        with np.errstate(all="ignore"):
            tops = np.where(tops > 0, tops, relaxation.numbers.pivot)
            measure = self._own(self._gradient.means(), tops)[0]
        sizes = np.minimum(measure.large, _SHEAR * measure.sizes)
        return np.where((sizes > 0) & (sizes < np.inf), sizes, relaxation.sizes())

    def last_sizes(self) -> np.ndarray:
        """Return the sizes of the `last` measure, or c where those are of no use."""
        assert self.last is not None
        sizes = self.last.sizes
        return np.where((sizes > 0) & (sizes < np.inf), sizes, self._relaxation.sizes())

    def contrast(self) -> float:
        """Return how much stiffer than c the law is in any direction."""
        if self.last is None:
            return 1.0
        return maximum(self._discrete.comm, np.nan_to_num(self.last.large / self.last.sizes))

    def excess(self) -> np.ndarray | None:
        """Return the share of the tangent within each group that c leaves out, once measured."""
        if self.last is None:
            return None
        sizes, large, tangent = self.last
        groups = self._relaxation.traits.groups
        shares = np.where(groups[:, None] == groups, (1 - sizes / large)[:, :, None], 0.0)
        return np.nan_to_num(shares[:, :, None, :, None] * tangent, posinf=0, neginf=0)

    def is_power_like(self, slopes: np.ndarray) -> bool:
        """Tell whether the law grows hardly faster than its p says, around some slopes."""
        is_slow = self.at(_STEEP * slopes).sizes < _DRIFT * self.at(_SHALLOW * slopes).sizes
        return maximum(self._discrete.comm, ~is_slow) == 0

    def thickens(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Tell whether some cell is much stiffer at the `high` slopes than at the `low` ones."""
        below, above = (self.at(t).large * self._relaxation.viscosity(t) for t in (low, high))
        return maximum(self._discrete.comm, above > _THICKER * below) > 0

    def at(self, slopes: np.ndarray) -> Measure:
        """Measure the law at a gradient along no axis."""
        return self._measure(self._probe.oblique(slopes))

    def _set(self, sizes: np.ndarray) -> None:
        """Set c. Where the law overflows it stays as it was."""
        sizes = np.where((sizes >= 0) & (sizes < np.inf), sizes, self._relaxation.sizes())
        largest = maxima(self._discrete.comm, sizes)
        least = np.where(largest > 0, _LEAST * largest, 1.0)
        self._relaxation.set_sizes(np.where(sizes == 0, least, sizes))

    def _own(self, means: np.ndarray, tops: np.ndarray) -> tuple[Measure, np.ndarray]:
        """Measure the law at each cell's mean gradient, kept off 0. Return its norms as well."""
        may_rest = self._law.p == 2 and self._relaxation.traits.is_regular
        return self._off_zero(means, (_AT_REST if may_rest else _NEAR_ZERO) * tops)

    def _off_zero(self, means: np.ndarray, least: np.ndarray) -> tuple[Measure, np.ndarray]:
        """Do so for gradients that are kept at some least norms."""
        is_small = self._norms(means) < least
        gradients = np.where(is_small[..., None], self._probe.oblique(least), means)
        return self._measure(gradients), self._norms(gradients)

    def _norms(self, gradients: np.ndarray) -> np.ndarray:
        traits = self._relaxation.traits
        return np.asarray(np.sqrt(traits.combined((traits.strain(gradients) ** 2).sum(axis=2))))

    def _measure(self, gradients: np.ndarray) -> Measure:
        traits = self._relaxation.traits
        law = self._law
        dim = self._discrete.dim
        tangent = self._probe.tangent(gradients)
        t = self._norms(gradients)
        along = 1 + (law.p - 2) * t / (law.delta + t)  # The power law's other eigenvalues are 1.
        sizes = np.empty_like(t)
        large = np.empty_like(t)
        for members in traits.members:
            units = traits.units[members]
            flux_units = traits.flux_units[members]
            first = members[0]
            count = len(members) * dim
            block = tangent[:, members][:, :, :, members]
            block *= (units / flux_units[:, None])[:, None, :, None]
            power = np.sqrt((count - 1 + along[:, first] ** 4) / (count - 1 + along[:, first] ** 2))
            most = size = _largest_stretch(block.reshape(-1, count, count)) / power
            if len(members) > 1:
                least = _least_against_a_jump(block) / np.minimum(along[:, first], 1)
                size = np.minimum(most, least * (1 + (_EVEN - 1) * _EVEN * least / most))
                size = np.maximum(size, _LEAST * most)
            sizes[:, members] = size[:, None] * flux_units / units
            large[:, members] = most[:, None] * flux_units / units
        viscosity = self._relaxation.viscosity(t)
        return Measure(sizes / viscosity, large / viscosity, tangent)


def _least_against_a_jump(tangents: np.ndarray) -> np.ndarray:
    """Return about the least singular value of n · S′ n, for a normal along no axis."""
    width, dim = tangents.shape[1:3]
    n = np.sqrt(np.arange(1.0, 1 + dim) / math.comb(dim + 1, 2))
    acoustic, scale = _normalized(np.tensordot(tangents, np.outer(n, n), axes=([2, 4], [0, 1])))
    is_invertible = np.abs(np.linalg.det(acoustic)) > 0
    inverses = np.linalg.inv(np.where(is_invertible[:, None, None], acoustic, np.eye(width)))
    return np.where(is_invertible, scale / _largest_stretch(inverses), 0.0)


def _largest_stretch(matrices: np.ndarray) -> np.ndarray:
    """Return √(Σ s⁴ / Σ s²) over the singular values s: near the largest, and much cheaper."""
    scaled, scale = _normalized(matrices)
    squares = scaled.swapaxes(1, 2).copy() @ scaled
    trace = np.maximum(np.einsum("cii->c", squares), 1.0)
    return np.asarray(scale * np.sqrt(np.einsum("cij,cij->c", squares, squares) / trace))


def _normalized(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells, width, _ = matrices.shape
    scale = np.abs(matrices).reshape(cells, width * width).max(axis=1, initial=math.ulp(0))
    return matrices / scale[:, None, None], scale
