"""Finding the `Traits` of a user's law from its derivative T at a few arguments.

Let the law be f_a Ŝ_a(A_b / ρ_b), where Ŝ has a symmetric derivative and treats its components
alike. Then T_ab / T_ba and T_bb / T_aa tell the units ρ and f, whatever the argument's size.
"""

import itertools

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..backend.mpi.ranks import maximum
from ..laws.constitutive import InverseLaw
from ..laws.traits import Traits
from ..spaces.discretization import Discretization
from .probe import Probe

_AT_REST = 1e-40, 1e-60  # Two arguments below any scale of a law, and above the nudge.
_FAR = 1e20  # And one above any scale.
_STRAINS = 1e-12, 1.0, 1e12  # In any units, one of these is no small strain.
_SAME = 1e-6  # The relative difference up to which two derivatives count as one.
_COUPLED = 1e-4  # The least T_ab T_ba / (T_aa T_bb) within a group.


class Survey:
    """The questions that are put to one law. All ranks get the same answers."""

    def __init__(self, discrete: Discretization, probe: Probe, law: object) -> None:
        self._discrete = discrete
        self._probe = probe
        self._is_inverse = isinstance(law, InverseLaw)
        along = np.sqrt(np.arange(1.0, 1 + discrete.dim))
        self._along = along / np.linalg.norm(along)
        self._across = np.zeros(discrete.dim)
        self._across[:2] = self._along[1], -self._along[0]

    def traits(self, sizes: np.ndarray) -> Traits:
        """Survey the law at rest, and at an argument whose rows have these sizes."""
        width = self._discrete.width
        rest, nearer = (self._at(np.full(width, size)) for size in _AT_REST)
        is_regular = self._is_definite(rest) and self._agree(rest, nearer)
        in_use = self._at(sizes)
        is_affine = (
            is_regular
            and self._agree(rest, in_use)
            and self._agree(rest, self._at(np.full(width, _FAR)))
        )
        if not self._holds(np.isfinite(in_use)):
            in_use = np.nan_to_num(rest, posinf=0, neginf=0)
        self._check_order(in_use)

        turning, units, flux_units = self._turning(rest if is_regular else in_use)
        may_be_geometric = bool(turning) and is_regular and not is_affine
        is_geometric = may_be_geometric and self._turns_at_rest_only(units, sizes)
        groups, links = self._couplings(in_use, sizes, turning, units, flux_units)
        if self._is_inverse:
            units, flux_units = flux_units, units
        return Traits(
            groups, links, units, flux_units, turning, is_regular, is_affine, is_geometric
        )

    def _check_order(self, T: np.ndarray) -> None:
        """Raise if a row of the law holds gradients, but not that of its own component."""
        norms = self._sum(np.abs(T).sum(axis=(2, 4)))
        for a in np.flatnonzero((np.diag(norms) == 0) & norms.any(axis=1)):
            raise ValueError(
                f"Row {a} of the law holds the gradient of component {norms[a].argmax()}, and not "
                "that of its own, whose jumps it must penalise. Change the order of the rows, in "
                "the law and in the load, so that row i is the flux of component i."
            )

    def _at(self, sizes: np.ndarray) -> np.ndarray:
        """Return T at an argument whose rows are parallel, so that Ŝ′ is alike across them."""
        return self._probe.derivative(sizes[:, None] * self._along)

    def _holds(self, conditions: np.ndarray) -> bool:
        return maximum(self._discrete.comm, ~conditions) == 0

    def _is_definite(self, T: np.ndarray) -> bool:
        return self._holds(np.isfinite(T).all(axis=(1, 2, 3, 4))) & self._holds(
            np.einsum("caiai->ca", T) != 0
        )

    def _agree(self, T: np.ndarray, other: np.ndarray) -> bool:
        """Compare two derivatives in a way that no units can sway."""
        own = np.abs(np.einsum("caiai->ca", T))
        gaps = np.abs(T - other).max(axis=(2, 4)) / own[:, :, None]
        sizes = np.abs(T).max(axis=(2, 4)) / own[:, :, None]
        # A coupling that only one of them has counts once it is mutual.
        is_near = (gaps <= _SAME * sizes) | (gaps * gaps.swapaxes(1, 2) <= _SAME**2)
        return self._holds(is_near)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return self._discrete.mean(np.abs(values))

    def _turning(self, T: np.ndarray) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
        """Find d components in a row whose rotation T does not see. Return them, with ρ and f."""
        width = self._discrete.width
        dim = self._discrete.dim
        for first in range(0 if self._is_inverse else max(0, width - dim + 1)):
            units = np.ones(width)
            flux_units = np.ones(width)
            for j in range(1, dim):
                a = first
                b = first + j
                units[b] = self._sum(T[:, a, j, a, j]) / self._sum(T[:, a, j, b, 0])
                flux_units[b] = self._sum(T[:, b, 0, a, j]) / self._sum(T[:, a, j, a, j])
            is_found = (units * flux_units > 0) & (units * flux_units < np.inf)
            if is_found.all() and self._ignores_rotations(T, first, units):
                return tuple(range(first, first + dim)), units, flux_units
        return (), np.ones(width), np.ones(width)

    def _ignores_rotations(self, T: np.ndarray, first: int, units: np.ndarray) -> bool:
        conditions = []
        for i, j in itertools.combinations(range(self._discrete.dim), 2):
            one = T[..., first + i, j] * units[first + i]
            other = T[..., first + j, i] * units[first + j]
            conditions.append(np.abs(one - other) <= _SAME * np.abs(one).max(axis=2)[..., None])
        return self._holds(np.array(conditions))

    def _turns_at_rest_only(self, units: np.ndarray, sizes: np.ndarray) -> bool:
        """Tell whether a rotation costs something at any of some strains."""
        tangents = (self._at(strain) for strain in (sizes, *np.outer(_STRAINS, units)))
        return any(self._holds(np.isfinite(T)) and not self._turning(T)[0] for T in tangents)

    def _couplings(
        self,
        T: np.ndarray,
        sizes: np.ndarray,
        turning: tuple[int, ...],
        units: np.ndarray,
        flux_units: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the groups and the links, and fill in the units of the coupled components."""
        norms = self._sum(np.abs(T).sum(axis=(2, 4)))
        is_linked = norms > 0
        is_linked[np.ix_(turning, turning)] = True
        is_mutual = is_linked & is_linked.T
        ratios = self._ratios(T, norms, turning, units, flux_units)
        if (is_mutual.sum(axis=1) > 1).sum() > len(turning):
            # Rows of unlike size would hide a coupling through the norm of the argument.
            labels, rho, _ = _spanned(is_mutual, ratios)
            largest = np.where(labels[:, None] == labels, sizes / rho, 0.0).max(axis=1)
            again = self._sum(np.abs(self._at(rho * largest)).sum(axis=(2, 4)))
            shares = (again if np.isfinite(again).all() else norms).copy()
            shares /= np.diag(shares).copy()[:, None]
            is_mutual &= shares * shares.T > _COUPLED
            is_mutual[np.ix_(turning, turning)] = True
        groups, units[:], flux_units[:] = _spanned(is_mutual, ratios)
        return groups, _firsts(is_linked)

    def _ratios(
        self,
        T: np.ndarray,
        norms: np.ndarray,
        turning: tuple[int, ...],
        units: np.ndarray,
        flux_units: np.ndarray,
    ) -> np.ndarray:
        """Return ρ_b / ρ_a and f_b / f_a for each pair that is coupled both ways."""
        own = self._sum(np.einsum("i,caiaj,j->ca", self._across, T, self._across))
        mutual = norms.T / norms
        diagonal = own / own[:, None]
        ratios = np.sqrt([mutual / diagonal, mutual * diagonal])
        for ratio, known in zip(ratios, (units, flux_units), strict=True):
            ratio[np.ix_(turning, turning)] = (known / known[:, None])[np.ix_(turning, turning)]
        return np.where((ratios > 0) & (ratios < np.inf), ratios, 1.0)


def _firsts(is_joined: np.ndarray) -> np.ndarray:
    """Return, for each node of a graph, the first node that is connected to it."""
    labels = connected_components(is_joined, directed=False)[1]
    return np.asarray((labels[:, None] == labels).argmax(axis=1))


def _spanned(is_joined: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return those, and the products of both ratios along a path from there."""
    firsts = _firsts(is_joined)
    values = np.ones((2, len(is_joined)))
    for first in np.unique(firsts):
        order, parents = breadth_first_order(is_joined, first, directed=False)
        for b in order[1:]:
            values[:, b] = values[:, parents[b]] * ratios[:, parents[b], b]
    return firsts, *values
