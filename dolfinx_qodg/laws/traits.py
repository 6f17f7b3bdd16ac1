"""What a law does with the components of u, and how it behaves at rest."""

import dataclasses
import functools

import numpy as np


@dataclasses.dataclass(frozen=True)
class Traits:
    """What was learnt about a law. It shapes the penalty and the solver's path, never the law.

    Components that the law couples both ways, as it does those of a displacement, form a group
    and share one norm. Every other component has a norm of its own, in its own units.

    Attributes:
        groups: The first component of each component's group.
        links: The same for the sets that the law couples in any way.
        units: What 1 in the first component of its group amounts to in each component.
        flux_units: The same for the rows of the flux.
        turning: The components of a displacement whose rotation costs nothing at rest, if any.
        is_regular: Whether the tangent at rest is finite, and vanishes nowhere.
        is_affine: Whether the tangent was the same at every gradient tried.
        is_geometric: Whether that rotation does cost something under strain, as in
            hyperelasticity. Such a law is not monotone, and its solutions are not unique.
        is_one_vector: Whether a boundary condition mixes all components, as slip does.
    """

    groups: np.ndarray
    links: np.ndarray
    units: np.ndarray
    flux_units: np.ndarray
    turning: tuple[int, ...] = ()
    is_regular: bool = False
    is_affine: bool = False
    is_geometric: bool = False
    is_one_vector: bool = False

    @classmethod
    @functools.lru_cache
    def of_power_law(cls, width: int, p: float) -> "Traits":
        """Return those of a built-in law, which for p = 2 couples nothing."""
        groups = np.arange(width) if p == 2 else np.zeros(width, dtype=int)
        ones = np.ones(width)
        return cls(groups, groups, ones, ones, is_regular=p == 2, is_affine=p == 2)

    def as_one_vector(self) -> "Traits":
        """Return these with all components in one group, and in one unit."""
        first = np.zeros_like(self.groups)
        ones = np.ones(len(first))
        return dataclasses.replace(
            self, groups=first, links=first, units=ones, flux_units=ones, is_one_vector=True
        )

    @functools.cached_property
    def members(self) -> list[np.ndarray]:
        """The components of each group."""
        return members_of(self.groups)

    @functools.cached_property
    def metric(self) -> np.ndarray:
        """The B of the norm that component a sees: |A|_a² = Σ_b B_ab |A_b|²."""
        is_joined = self.groups[:, None] == self.groups
        return np.where(is_joined, (self.units[:, None] / self.units) ** 2, 0.0)

    def combined(self, squares: np.ndarray) -> np.ndarray:
        """Turn the squares of the rows, along the last axis, into those of each one's norm."""
        if len(self.groups) == 1:
            return squares
        return np.asarray(np.einsum("ab,...b->...a", self.metric, squares))

    def tied(self, sizes: np.ndarray) -> np.ndarray:
        """Give each component the largest size in its group, in its own units."""
        return np.asarray((np.sqrt(self.metric) * sizes).max(axis=1))

    def strain(self, A: np.ndarray) -> np.ndarray:
        """Take the rotation that the law does not see from gradients, along the last two axes."""
        if not self.turning:
            return A
        rows = list(self.turning)
        units = self.units[rows, None]
        block = A[..., rows, :] / units
        result = A.copy()
        result[..., rows, :] = units * (block + block.swapaxes(-1, -2)) / 2
        return result

    def direction(self, dim: int) -> np.ndarray:
        """Return a gradient along no axis, whose norm is 1 in each component's units."""
        width = len(self.groups)
        oblique = np.sqrt(np.arange(1.0, 1 + width * dim)).reshape(width, dim)
        A = self.strain(self.units[:, None] * oblique)
        return np.asarray(A / np.sqrt(self.combined((A * A).sum(axis=1)))[:, None])


def members_of(labels: np.ndarray) -> list[np.ndarray]:
    """Return the indices that carry each label."""
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
