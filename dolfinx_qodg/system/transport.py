"""Convection, as the coarse spaces of the multigrid method need it.

Their functions have no jumps to upwind. So where convection outweighs the rest, their matrices gain
a diffusion along the streamlines, which damps about as much.
"""

import numpy as np

from ..backend.mpi.ranks import maximum
from ..backend.reference import mass
from ..solvers.gauge import ratio
from ..spaces.discretization import Discretization
from ..terms.load import LoadTerm
from .sum import Equations

_FELT = 1.0  # Below this Péclet number of the whole domain, it costs GMRES few iterations.
_STALE = 0.1  # Coarse matrices serve until the convection has changed by this share.


class Transport:
    """What a load's terms with a gradient add to the cells' blocks of some equations.

    A Péclet number is the size of a block's skew part over that of its positive part, for the
    component where that is largest. It rises with the nodes' spacing, until a mass term takes over.

    Attributes:
        is_felt: Whether convection has mattered at any reading.
    """

    def __init__(self, discrete: Discretization, load: LoadTerm, equations: Equations) -> None:
        self._discrete = discrete
        self._load = load
        self._equations = equations
        self._drift = np.zeros(1)
        self.may_convect = load.has_gradients
        self.is_felt = False

    def read(self) -> None:
        """Follow the last linearisation."""
        discrete = self._discrete
        if (convection := self._load.convection()) is None:
            return
        nodes = discrete.broken.dofmap.list.shape[1]
        factors = np.tile(self._equations.factors(), (nodes, nodes))
        self._added = convection.cells * factors
        self._driving = convection.driving * factors
        cells = self._equations.cells.blocks
        shape = len(cells), *(nodes, discrete.width) * 2
        added, whole, driving = (
            np.einsum("ciaja->caij", blocks.reshape(shape))
            for blocks in (self._added, cells, self._driving)
        )
        own = whole - added
        skew = added - added.swapaxes(2, 3)
        self._skew = np.linalg.norm(skew, axis=(2, 3)) / 2
        self._by_node = skew.sum(axis=2).mean(axis=1)
        self._positive = np.linalg.norm(own, axis=(2, 3))
        self._mass = np.maximum((whole + driving).sum(axis=(2, 3)), 0) / np.sqrt(nodes)
        self.is_felt |= self._across_domain() > _FELT

    def peclet(self, spacing: float) -> float:
        """Return the largest of a cell, for nodes this many times as far apart as those of V_h."""
        return maximum(self._discrete.comm, self._peclets(spacing))

    def winds(self) -> np.ndarray:
        """Return the mean of b by owned cell, if the terms are b · ∇u for all components alike."""
        discrete = self._discrete
        x = discrete.node_positions(slice(discrete.num_cells))
        return np.asarray(np.einsum("cj,cjx->cx", self._by_node, x) / discrete.volumes[:, None])

    def has_changed(self) -> bool:
        """Tell whether it is felt, and far from what it was when `whole` was last asked for."""
        if not self.is_felt:
            return False
        drift = self._sample()
        squares = np.array([((drift - self._drift) ** 2).sum(), (drift**2).sum()])
        change, size = self._discrete.comm.allreduce(squares)
        return bool(change > _STALE**2 * size)

    def whole(self) -> np.ndarray:
        """Return the cells' blocks, with the diffusion along the streamlines if it is felt."""
        discrete = self._discrete
        blocks = self._equations.cells.blocks
        if not self.is_felt:
            return blocks.copy() if self.may_convect else blocks
        self._drift = self._sample()
        result = blocks + self._driving
        inverse = np.linalg.inv(mass(discrete.broken.ufl_element().basix_element))
        for a in range(discrete.width):
            own = np.s_[:, a :: discrete.width, a :: discrete.width]
            along = self._added[own]
            diffusion = along.swapaxes(1, 2) @ (inverse @ along)
            sizes = np.linalg.norm(diffusion, axis=(1, 2))
            skew = self._skew[:, a]
            wanted = skew**2 / np.hypot(skew, self._positive[:, a])
            result[own] += ratio(wanted, sizes)[:, None, None] * diffusion
        return result

    def _sample(self) -> np.ndarray:
        """Return the image of some function in each cell, against the cell's stiffness."""
        values = np.sin(np.arange(self._added.shape[2]) ** 2)
        images = np.einsum("cij,j->ci", self._added, values)
        return np.asarray(images / self._positive.max(axis=1, keepdims=True))

    def _peclets(self, spacing: np.ndarray | float) -> np.ndarray:
        positive = self._positive + (spacing**2 - 1) * self._mass
        return np.asarray((spacing * self._skew / positive).max(axis=1))

    def _across_domain(self) -> float:
        """Return that of the typical cell, at the spacing where it is largest."""
        discrete = self._discrete
        widest = discrete.degree * discrete.diameter / discrete.volumes ** (1 / discrete.dim)
        shares = np.maximum(self._mass / self._positive, widest[:, None] ** -2)
        peclets = self._peclets(np.maximum(shares**-0.5, 1))
        return float(discrete.mean(np.sqrt(peclets)) ** 2)
