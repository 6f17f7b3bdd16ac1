"""What a system must measure of a user's law, and knows in advance of a built-in one."""

import math
import warnings

import numpy as np

from ..backend.mpi.ranks import maxima
from ..laws.constitutive import InverseLaw
from ..laws.relaxation import Relaxation, Stage
from ..laws.traits import Traits
from ..schemes.scheme import Scheme
from ..spaces.discretization import Discretization
from .law_size import LawSize
from .monotonicity import lost_cells
from .probe import Probe
from .ratchet import Ratchet
from .survey import Survey

# Slopes are tried by these factors until the law's size leaves room for its square.
_LADDER = [100.0 ** (sign * i) for i in range(21) for sign in (-1, 1)][1:]
_IN_RANGE = 1e120  # The largest such size, and one over the smallest.
_TINY_SLOPES = 10.0 ** np.arange(-40, 12, 3)  # Where a law's own rounding is looked for.
_ROUNDING = 1e-16  # The share of a term that it leaves behind when it cancels.
_RESOLVED = 0.1  # A secant this near the tangent shows that rounding is out of the way.
_LEAST_MISFIT = 1e-4  # Below it a misfit may be luck, as the last slope tried missed by far.
_AT_REST = 1e-30  # Against a slope in use. It lies below any scale of a law.
_MORE_EVEN = 0.9  # A slope must beat the best so far by this, or rounding would choose.
# A given α is too weak below a share of what the law needs, unless the law is near the power law.
_WEAK_ALPHA = 0.25
_NEAR_POWER_LAW = 2.0
_STRONG_ALPHA = 1e8  # Above this multiple, the penalty's rounding swamps the law.


class BuiltInLaw:
    """A law that has the power law's size, vanishes at 0 and is monotone.

    Attributes:
        rest_slopes: The gradients that the terms of the law amount to at A = 0. Their rounding is
            left in the flux.
    """

    def __init__(self, discrete: Discretization, relaxation: Relaxation) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self.rest_slopes = np.zeros(discrete.width)

    def survey(self, slopes: np.ndarray) -> np.ndarray | None:
        """Learn the traits. Return slopes near these that the law can take, if there are any."""
        law = self._relaxation.law
        self._adopt(Traits.of_power_law(self._discrete.width, law.p))
        most = _IN_RANGE ** (1 / max(1, abs(law.p - 2)))
        return np.clip(self._relaxation.traits.tied(slopes), 0 if law.delta else 1 / most, most)

    def read(self, slopes: np.ndarray) -> None:
        """Go to the linear member with this pivot, and give the law its size there."""
        self._relaxation.select(Stage(0.0, slopes, slopes))

    def follow(self, tops: np.ndarray) -> None:
        """Let the sizes follow the current u and g, whose largest norms are `tops`."""

    def local_sizes(self) -> np.ndarray:
        """Return the viscosity at the pivot, by the size at each owned cell's own gradient."""
        return np.tile(self._relaxation.sizes(), (self._discrete.num_cells, 1))

    def last_sizes(self) -> np.ndarray:
        """Return about the same without work, as of the last `read` or `follow`."""
        return self._relaxation.sizes()

    def contrast(self) -> float:
        """Return how much stiffer than its size the law is in any direction."""
        return 1.0

    def excess(self) -> np.ndarray | None:
        """Return, by owned cell, the share of the tangent that the size leaves out, if any."""
        return None

    def ratchets(self) -> list[Ratchet]:
        """Return those of the sizes."""
        return []

    def void_share(self, among: np.ndarray | bool = True) -> float:
        """Return the share of the domain with no stiffness at all, by marked cell and component."""
        return 0.0

    def is_power_like(self, slopes: np.ndarray) -> bool:
        """Tell whether the law grows hardly faster than its p says, around some slopes."""
        return True

    def thickens(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Tell whether some cell is much stiffer at the `high` slopes than at the `low` ones."""
        return self._relaxation.law.p > 2

    def most_even(self, slopes: np.ndarray) -> np.ndarray:
        """Return a multiple of some slopes at which the law's size varies least in space."""
        return slopes

    def lost_share(self) -> float:
        """Return the share of the cells in which the law is not monotone at the current g."""
        return 0.0

    def check(self, alpha: float | None, usual: float) -> None:
        """Warn if a given α is out of scale with the law, which at the size 1 needs the `usual`."""

    def _adopt(self, traits: Traits) -> None:
        has_slip = self._discrete.boundary.has_slip
        self._relaxation.learn(traits.as_one_vector() if has_slip else traits)


class OwnLaw(BuiltInLaw):
    """A user's law, of which all that is measured."""

    def __init__(self, discrete: Discretization, relaxation: Relaxation, scheme: Scheme) -> None:
        super().__init__(discrete, relaxation)
        self._stiffness = scheme.stiffness
        self._probe = Probe(discrete, relaxation, scheme)
        self._survey = Survey(discrete, self._probe, relaxation.law)
        self._size = LawSize(discrete, relaxation, self._probe, scheme.stiffness.gradient)
        self._is_inverse = isinstance(relaxation.law, InverseLaw)

    def survey(self, slopes: np.ndarray) -> np.ndarray | None:
        """Learn the traits, and measure the law at rest. Return slopes that it can take."""
        relaxation = self._relaxation
        finite = None
        for factor in _LADDER:
            self._learn(factor * slopes)
            tried = relaxation.traits.tied(factor * slopes)
            self.read(tried)
            assert self._size.last is not None
            sizes = np.nan_to_num(self._size.last.sizes, nan=np.inf, posinf=np.inf)
            largest = maxima(self._discrete.comm, sizes)
            if finite is None and (largest < np.inf).all():
                finite = tried
            if ((largest > 1 / _IN_RANGE) & (largest < _IN_RANGE)).all():
                break
        else:  # The law vanishes at this u, or is NaN.
            if finite is None:
                return None
            self._learn(tried := finite)
            self.read(tried)
        self.rest_slopes = self._at_rest(tried)
        return tried if np.isfinite(self.rest_slopes).all() else None

    def read(self, slopes: np.ndarray) -> None:
        """Go to the linear member with this pivot, and give the law its size there."""
        self._relaxation.select(Stage(0.0, slopes, slopes))
        self._size.read()

    def follow(self, tops: np.ndarray) -> None:
        """Let the sizes follow the current u and g, whose largest norms are `tops`."""
        if self._relaxation.stage.theta == 1:
            self._size.follow(tops)
        elif self._relaxation.u is not None:  # These members have the law's size at the pivot.
            self._size.read()

    def local_sizes(self) -> np.ndarray:
        """Return the viscosity at the pivot, by the size at each owned cell's own gradient."""
        return self._size.local()

    def last_sizes(self) -> np.ndarray:
        """Return about the same without work, as of the last `read` or `follow`."""
        return self._size.last_sizes()

    def contrast(self) -> float:
        """Return how much stiffer than its size the law is in any direction."""
        return self._size.contrast()

    def excess(self) -> np.ndarray | None:
        """Return, by owned cell, the share of the tangent that the size leaves out, if any."""
        return self._size.excess()

    def ratchets(self) -> list[Ratchet]:
        """Return that of the sizes."""
        return [self._size.ratchet]

    def void_share(self, among: np.ndarray | bool = True) -> float:
        """Return the share of the domain with no stiffness at all, by marked cell and component."""
        return self._size.void_share(among)

    def is_power_like(self, slopes: np.ndarray) -> bool:
        """Tell whether the law grows hardly faster than its p says, around some slopes."""
        return self._size.is_power_like(slopes)

    def thickens(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Tell whether some cell is much stiffer at the `high` slopes than at the `low` ones."""
        return self._size.thickens(low, high)

    def most_even(self, slopes: np.ndarray) -> np.ndarray:
        """Return a multiple of some slopes at which the law's size varies least in space."""
        best = slopes
        least = math.inf
        for factor in _LADDER:
            logarithms = np.log(self._size.at(factor * slopes).sizes)
            spread = self._discrete.mean(np.abs(logarithms - self._discrete.mean(logarithms))).sum()
            if spread < _MORE_EVEN * least:
                best = factor * slopes
                least = spread
        return best

    def lost_share(self) -> float:
        """Return the share of the cells in which the law is not monotone at the current g."""
        extremes = self._probe.at_extreme_u(self._stiffness.gradient.means())
        is_lost = lost_cells(self._discrete, self._stiffness.own_tangent(), extremes)
        if self._relaxation.traits.is_geometric and self._discrete.degree > 1:
            is_lost |= self._probe.is_undefined_at_nodes(self._stiffness.gradient)
        lost, total = self._discrete.comm.allreduce(np.array([is_lost.sum(), len(is_lost)]))
        return float(lost / total)

    def check(self, alpha: float | None, usual: float) -> None:
        """Warn if a given α is out of scale with the law, which at the size 1 needs the `usual`."""
        if not alpha:
            return
        discrete = self._discrete
        relaxation = self._relaxation
        sizes = relaxation.sizes() / relaxation.numbers.viscosity
        for size in maxima(discrete.comm, sizes):
            needed = size * usual
            is_weak = size > _NEAR_POWER_LAW and alpha < _WEAK_ALPHA * needed
            if is_weak or alpha > _STRONG_ALPHA * needed:
                warnings.warn(
                    f"alpha = {alpha:g} does not suit a law {size:.3g} times the size of the power "
                    f"law, and the result may be wrong: it needs about alpha = {needed:.3g}. "
                    "Leave alpha out, and the penalty follows the law.",
                    stacklevel=2,
                )
                return

    def _learn(self, slopes: np.ndarray) -> None:
        relaxation = self._relaxation
        relaxation.select(Stage(0.0, slopes, slopes))
        arguments = np.maximum(slopes, relaxation.law.delta)
        if self._is_inverse:
            arguments = arguments * self._discrete.mean(relaxation.sizes())
        self._adopt(self._survey.traits(arguments))

    def _at_rest(self, slopes: np.ndarray) -> np.ndarray:
        """Return the gradients that S(0) amounts to, or terms in the law that cancel at 0."""
        discrete = self._discrete
        relaxation = self._relaxation
        is_regular = relaxation.traits.is_regular
        sizes = relaxation.sizes()
        relaxation.select(Stage(1.0, slopes, _AT_REST * slopes, spares_law=is_regular))
        offset = self._probe.flux(self._probe.oblique(0 * slopes))
        linear = np.sqrt(discrete.mean(((offset / sizes[:, :, None]) ** 2).sum(axis=2)))
        rest = relaxation.balanced(np.where(linear < _AT_REST * slopes, 0.0, linear))
        if is_regular and not self._is_inverse:
            rest = np.maximum(rest, self._unresolved(offset) / _ROUNDING)
        relaxation.select(Stage(0.0, slopes, slopes))
        return np.where(np.isfinite(linear), rest, np.nan)

    def _unresolved(self, offset: np.ndarray) -> np.ndarray:
        """Return the gradients whose flux is lost to rounding, as it is in F - F⁻ᵀ."""
        discrete = self._discrete
        units = self._relaxation.traits.units
        unit = self._probe.oblique(units)
        slope = np.einsum("caibj,cbj->cai", self._probe.tangent(_TINY_SLOPES[0] * unit), unit)
        sizes = np.sqrt(discrete.mean((slope**2).sum(axis=2)))
        result = np.full(discrete.width, np.nan)
        for t in _TINY_SLOPES:
            gaps = (self._probe.flux(t * unit) - offset) / t - slope
            misfit = np.sqrt(discrete.mean((gaps**2).sum(axis=2))) / sizes
            found = np.maximum(misfit, _LEAST_MISFIT) * t * units if t > _TINY_SLOPES[0] else 0.0
            result = np.where(np.isnan(result) & (misfit < _RESOLVED), found, result)
            if not np.isnan(result).any():
                break
        return np.nan_to_num(result)
