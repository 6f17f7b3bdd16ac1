"""The rigid motions that walls and periodic sides hold, as they would jump there."""

from typing import NamedTuple

import numpy as np

from ..backend.mpi.ranks import maximum
from ..meshes.geometry import is_periodic
from ..spaces.discretization import Discretization
from .motions import rigid_motions

# A motion is free if it nowhere jumps by more than this share of its size. Files round a flat
# wall, and cells only approach a round one: the better the less they turn, unless they are the
# children of coarser ones.
_ON_FLAT = 1e-4
_ON_ROUND = 5e-3
_PER_TURN_SQUARED = 0.05
_APART = 1e-3  # Against a cell's width, nodes that face each other from this far are joined ones.


class Hold(NamedTuple):
    """What is held.

    Attributes:
        matrices: By piece, a matrix of size 1 whose kernel are the free motions.
        misfit: The most that a free one jumps, against its size.
    """

    matrices: np.ndarray
    misfit: float


def hold(
    discrete: Discretization, x: np.ndarray, turning: tuple[int, ...], gram: np.ndarray
) -> Hold:
    """Test the motions about x = 0, for an x by owned cell and node, and their means' `gram`."""
    pieces = discrete.unanchored[1]
    on = discrete.sides.tables.on
    units = np.ones(discrete.width)
    parts = []
    if turning and is_periodic(discrete.mesh):
        cells, gaps = _seams(discrete)
        jumps = rigid_motions(gaps, turning, units) - rigid_motions(0 * gaps, turning, units)
        parts.append(_held(discrete, pieces[cells], jumps, gram, _ON_FLAT))
    if (walls := discrete.walls) is not None:
        motions = rigid_motions(x[walls.cells[:, None], on[walls.facets]], turning, units)
        jumps = np.array([walls.traces(motion) for motion in motions])
        turn = maximum(discrete.comm, walls.turns)
        on_round = max(_ON_ROUND, _PER_TURN_SQUARED * turn**2)
        for chosen, bound in (~walls.is_round, _ON_FLAT), (walls.is_round, on_round):
            parts.append(
                _held(discrete, pieces[walls.cells[chosen]], jumps[:, chosen], gram, bound)
            )
    matrices = sum((part.matrices for part in parts), np.zeros_like(gram))
    return Hold(matrices, max((part.misfit for part in parts), default=0.0))


def _seams(discrete: Discretization) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell of each joined side, and the shift to the other side over the diameter."""
    sides = discrete.sides
    nodes = discrete.broken.dofmap.list
    x = np.empty((nodes.size, discrete.dim))
    x[nodes] = discrete.node_positions(slice(None))
    own = nodes[: discrete.num_cells]
    gaps = x[own[:, sides.tables.on[:, 0]]] - x[sides.across[:, :, 0]]
    widths = np.ptp(x[own], axis=1).max(axis=1, keepdims=True)
    cells, facets = np.nonzero(np.abs(gaps).max(axis=2) > _APART * widths)
    return cells, gaps[cells, facets, None] / discrete.diameter


def _held(
    discrete: Discretization, pieces: np.ndarray, jumps: np.ndarray, gram: np.ndarray, bound: float
) -> Hold:
    """Test jumps by motion, side, node and component, for the piece of each side."""
    matrices = np.zeros_like(gram)
    misfit = 0.0
    for piece, means in enumerate(gram):
        own = jumps[:, pieces == piece]
        products = discrete.comm.allreduce(np.einsum("msja,nsja->mn", own, own))
        for vector in np.linalg.eigh(products)[1].T:
            largest = maximum(discrete.comm, np.abs(np.tensordot(vector, own, 1)))
            share = largest / np.sqrt(vector @ means @ vector)
            if share > bound:
                matrices[piece] += np.outer(vector, vector)
            else:
                misfit = max(misfit, share)
    return Hold(matrices, misfit)
