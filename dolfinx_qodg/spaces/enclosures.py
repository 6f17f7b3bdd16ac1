"""The pieces of a mesh in which no boundary fixes the pressure, as none lets the fluid pass."""

import numpy as np

from ..backend.reference import mass
from ..meshes.pieces import pieces_without, sums_by_piece
from .discretization import Discretization


class Enclosures:
    """Those that hold none of the `open_cells`. Values run over the owned cells and their nodes.

    Attributes:
        count: Their number.
        of_cell: That of each owned cell, or -1.
    """

    def __init__(self, discrete: Discretization, open_cells: np.ndarray) -> None:
        self._comm = discrete.comm
        self.count, self.of_cell = pieces_without(discrete.mesh, open_cells)
        element = discrete.gradients.ufl_element().basix_element
        self._weights = discrete.volumes[:, None] * mass(element).sum(axis=0)
        self._weights[discrete.bent.cells] = discrete.bent.mass(element).sum(axis=1)
        self._volumes = self.sums(discrete.volumes)

    def sums(self, by_cell: np.ndarray) -> np.ndarray:
        """Return the sum over each."""
        return sums_by_piece(self._comm, self.count, self.of_cell, by_cell[None])[:, 0]

    def remove_mean(self, values: np.ndarray) -> None:
        """Give a pressure the mean zero in each."""
        if self.count:
            by_cell = values.reshape(self._weights.shape)
            by_cell -= self.densities(np.einsum("ci,ci->c", by_cell, self._weights))[:, None]

    def remove_total(self, moments: np.ndarray) -> None:
        """Take an even source from a functional on the pressures, so that it vanishes at 1."""
        if self.count:
            by_cell = moments.reshape(self._weights.shape)
            by_cell -= self.densities(np.einsum("ci->c", by_cell))[:, None] * self._weights

    def densities(self, by_cell: np.ndarray) -> np.ndarray:
        """Return for each owned cell the sum over its enclosure by the volume, or else 0."""
        return np.asarray(np.append(self.sums(by_cell) / self._volumes, 0.0)[self.of_cell])
