"""A user's law, applied to gradients that are constant on each cell.

Gradients and fluxes run over owned cells, components and directions. A tangent has the last two
axes twice: first those of the flux, and then those of the gradient.
"""

from collections.abc import Iterator

import numpy as np

from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient
from ..schemes.scheme import Scheme
from ..spaces.discretization import Discretization


class Probe:
    """Evaluates the law with the scheme's own kernels, and leaves the solution alone."""

    def __init__(self, discrete: Discretization, relaxation: Relaxation, scheme: Scheme) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._gradient = Gradient(discrete, 1, 0)
        self._response = scheme.respond(self._gradient)

    def oblique(self, slopes: np.ndarray) -> np.ndarray:
        """Return, in every cell, a gradient along no axis with these norms."""
        discrete = self._discrete
        A = slopes[:, None] * self._relaxation.traits.direction(discrete.dim)
        return np.tile(A, (discrete.num_cells, 1, 1))

    def flux(self, gradients: np.ndarray) -> np.ndarray:
        """Return the flux of the family's current member."""
        self._set(gradients)
        return self._discrete.cell_means(self._response.evaluate())

    def tangent(self, gradients: np.ndarray) -> np.ndarray:
        """Return S′ of the user's own law."""
        self._set(gradients)
        with self._relaxation.exact():
            return self._means(self._response.own_tangent())

    def at_extreme_u(self, gradients: np.ndarray) -> Iterator[np.ndarray]:
        """Yield S′ for the u of the node where a component is least, or largest, in each cell."""
        if (u := self._relaxation.u) is None:
            return
        nodes = u.function_space.dofmap.list.shape[1]
        saved = u.x.array.reshape(-1, nodes, self._discrete.width).copy()
        for chosen in np.hstack([saved.argmin(axis=1), saved.argmax(axis=1)]).T:
            self._relaxation.see(saved[np.arange(len(saved)), chosen, None].repeat(nodes, axis=1))
            tangent = self.tangent(gradients)
            self._relaxation.see(saved)
            yield tangent

    def is_undefined_at_nodes(self, gradient: Gradient) -> np.ndarray:
        """Mark the cells where the law is NaN at a node of a gradient, as it is once they fold."""
        values = gradient.by_cell()
        by_node = values.reshape(*values.shape[:2], self._discrete.width, self._discrete.dim)
        fluxes = [self.flux(gradients) for gradients in by_node.swapaxes(0, 1)]
        return np.asarray(np.isnan(fluxes).any(axis=(0, 2, 3)))

    def derivative(self, arguments: np.ndarray) -> np.ndarray:
        """Return that of the user's formula: S′ at a gradient, or D′ at a flux."""
        self._set(arguments)
        with self._relaxation.exact():
            return self._means(self._response.formula_tangent())

    def _set(self, gradients: np.ndarray) -> None:
        values = self._gradient.by_cell()
        by_component = values.reshape(*values.shape[:2], self._discrete.width, self._discrete.dim)
        by_component[:] = gradients[..., None, :, :]

    def _means(self, blocks: np.ndarray) -> np.ndarray:
        discrete = self._discrete
        (cells, nodes, size) = self._gradient.by_cell().shape
        sums = blocks.reshape(cells, nodes, size, nodes, size).sum(axis=(1, 3))
        means = sums / discrete.volumes[:, None, None]
        return np.asarray(means.reshape(cells, *(discrete.width, discrete.dim) * 2))
