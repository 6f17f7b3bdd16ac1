"""Rigid motions, and which of them a term in u leaves free."""

import itertools

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..laws.traits import Traits

_UNRESISTED = 1e-12  # Against the size of the terms.


def rigid_motions(x: np.ndarray, turning: tuple[int, ...], units: np.ndarray) -> np.ndarray:
    """Return the translations and the rotations at points, by motion, point and component."""
    motions = [np.broadcast_to(row, (*x.shape[:-1], len(units))) for row in np.diag(units)]
    for (i, a), (j, b) in itertools.combinations(enumerate(turning), 2):
        motions.append(x[..., i, None] * motions[b] - x[..., j, None] * motions[a])
    return np.array(motions)


def families(traits: Traits, count: int) -> np.ndarray:
    """Label the first `count` motions by their component. Those that turn together share one."""
    if traits.is_one_vector:
        return np.zeros(count, dtype=int)
    first = min(traits.turning, default=0)
    labels = [first if a in traits.turning else a for a in range(len(traits.groups))]
    return np.array(labels + [first] * (count - len(labels)))


class Unresisted:
    """The combinations of motions whose equations no term in u enters, on one piece.

    Args:
        tested: The terms' derivative, by test motion and trial motion. It may be several side by
            side.
        sizes: The size of its entries if nothing cancelled, in the same layout.
        gram: The products of the motions in L².
        labels: The family of each.

    Attributes:
        inverse: Z (Zᵀ gram Z)⁻¹ Zᵀ, where Z spans the combinations.
        weights: Factors that bring the equations of coupled motions to one unit.
        coupled: Marks the pairs of motions that the terms, or a rotation, connect.
    """

    def __init__(
        self, tested: np.ndarray, sizes: np.ndarray, gram: np.ndarray, labels: np.ndarray
    ) -> None:
        count = len(gram)
        is_tied = sizes.reshape(count, -1, count).any(axis=1) | (labels[:, None] == labels)
        blocks = connected_components(is_tied, directed=False)[1]
        self.coupled = blocks[:, None] == blocks
        self.weights, columns = _equilibrated(sizes, labels)
        balanced = np.nan_to_num(
            self.weights[:, None] * tested * columns, nan=1, posinf=1, neginf=1
        )
        vectors, values, _ = np.linalg.svd(balanced)
        Z = vectors[:, values < _UNRESISTED]
        inverse = Z @ np.linalg.solve(Z.T @ gram @ Z, Z.T)
        inverse[np.abs(inverse) * np.diag(gram) < _UNRESISTED] = 0
        self.inverse = np.where(self.coupled, inverse * self.weights / self.weights[:, None], 0.0)


def _equilibrated(sizes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors on rows and columns that bring the logarithms of sizes nearest to 0."""
    count = len(labels)
    copies = sizes.shape[1] // len(labels)
    column_labels = count + (labels + count * np.arange(copies)[:, None]).ravel()
    rows, columns = np.nonzero((sizes > 0) & (sizes < np.inf))
    unknowns = np.eye(count * (1 + copies))
    matrix = unknowns[labels[rows]] + unknowns[column_labels[columns]]
    logarithms = np.linalg.lstsq(matrix, -np.log(sizes[rows, columns]))[0]
    return np.exp(logarithms[labels]), np.exp(logarithms[column_labels])
