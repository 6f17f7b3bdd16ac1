"""Convection, as the coarse spaces of the multigrid method need it.

The compact matrix leaves out the terms in u that hold a gradient. On the jumps they are weaker than
their own penalty. On continuous functions they are not, and there each cell's block is exact.
"""

import numpy as np

from ..backend.mpi.ranks import maximum
from ..spaces.discretization import Discretization
from ..terms.load import FixedLoad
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

    def __init__(self, discrete: Discretization, load: FixedLoad, equations: Equations) -> None:
        self._discrete = discrete
        self._load = load
        self._equations = equations
        self._omitted: np.ndarray | None = None
        self._drift = np.zeros(1)
        self.is_felt = False

    def read(self) -> None:
        """Follow the last linearisation."""
        discrete = self._discrete
        self._omitted = self._load.omitted()
        if self._omitted is None:
            return
        cells = self._equations.cells.blocks
        nodes = discrete.broken.dofmap.list.shape[1]
        self._omitted *= np.tile(self._equations.factors(), (nodes, nodes))
        shape = len(cells), *(nodes, discrete.width) * 2
        added, own = (np.einsum("ciaja->caij", b.reshape(shape)) for b in (self._omitted, cells))
        skew = added - added.swapaxes(2, 3)
        self._skew = np.linalg.norm(skew, axis=(2, 3)) / 2
        self._by_node = skew.sum(axis=2).mean(axis=1)
        self._positive = np.linalg.norm(own, axis=(2, 3))
        self._mass = np.maximum((own + added).sum(axis=(2, 3)), 0) / np.sqrt(nodes)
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
        """Return the cells' blocks, with the convection if it is felt."""
        blocks = self._equations.cells.blocks
        if not self.is_felt:
            return blocks
        self._drift = self._sample()
        return np.asarray(blocks + self._omitted)

    def _sample(self) -> np.ndarray:
        """Return the image of some function in each cell, against the cell's stiffness."""
        assert self._omitted is not None
        values = np.sin(np.arange(self._omitted.shape[2]) ** 2)
        images = np.einsum("cij,j->ci", self._omitted, values)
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
