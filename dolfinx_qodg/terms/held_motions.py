"""The rigid motions that walls and periodic sides hold, as they would jump there."""

from typing import NamedTuple

import numpy as np

from ..backend.mpi.ranks import maximum
from ..meshes.geometry import is_periodic
from ..spaces.discretization import Discretization
from .motions import rigid_motions

# A motion is free if it nowhere jumps by more than a share of its size. Files round a flat wall.
_ON_FLAT = 1e-4
# Cells only approach a round one, and children come no nearer than their parents were.
_ON_ROUND = 5e-3
# Their normal errs by about the kinks between them, and within these shares of the square of the
# angle by which it turns along one.
_PER_KINK = 2.0
_PER_TURN_SQUARED = 0.05, 0.25
_APART = 1e-3  # Against a cell's width, nodes that face each other from this far are joined ones.


class Hold(NamedTuple):
    """What is held.

    Attributes:
        matrices: By piece, a matrix of size 1 whose kernel are the free motions.
        misfit: The most that a free one jumps, where a translation has the size 1.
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
    count = gram.shape[1]
    # Each test is put to what the sharper ones before it have left free. By itself it would find a
    # motion that is slightly off, and that the others hold.
    free = [np.eye(count)] * len(gram)
    misfit = 0.0
    if turning and is_periodic(discrete.mesh):
        cells, gaps = _seams(discrete)
        jumps = rigid_motions(gaps, turning, units) - rigid_motions(0 * gaps, turning, units)
        free, _ = _left_free(discrete, free, pieces[cells], jumps, gram, _ON_FLAT)
    if (walls := discrete.walls) is not None:
        motions = rigid_motions(x[walls.cells[:, None], on[walls.facets]], turning, units)
        jumps = np.array([walls.traces(motion) for motion in motions])
        own = pieces[walls.cells]
        flat = ~walls.is_round
        free, _ = _left_free(discrete, free, own[flat], jumps[:, flat], gram, _ON_FLAT)
        least, most = np.multiply(_PER_TURN_SQUARED, maximum(discrete.comm, walls.turns) ** 2)
        bound = max(_ON_ROUND, least, min(most, _PER_KINK * walls.kink(walls.is_round)))
        free, misfit = _left_free(discrete, free, own[~flat], jumps[:, ~flat], gram, bound)
    matrices = np.array([np.eye(count) - Z @ Z.T for Z in free])
    return Hold(matrices, misfit)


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


def _left_free(
    discrete: Discretization,
    free: list[np.ndarray],
    pieces: np.ndarray,
    jumps: np.ndarray,
    gram: np.ndarray,
    bound: float,
) -> tuple[list[np.ndarray], float]:
    """Return the orthonormal columns of each piece that stay `free`, and their largest misfit.

    The jumps run over motions, sides, nodes and components, and `pieces` over the sides.
    """
    left = []
    misfit = 0.0
    for piece, (Z, means) in enumerate(zip(free, gram, strict=True)):
        own = jumps[:, pieces == piece]
        products = discrete.comm.allreduce(np.einsum("msja,nsja->mn", own, own))
        vectors = Z @ np.linalg.eigh(Z.T @ products @ Z)[1]
        largest = [maximum(discrete.comm, np.abs(np.tensordot(v, own, 1))) for v in vectors.T]
        shares = largest / np.sqrt(np.diag(vectors.T @ means @ vectors))
        is_free = shares <= bound
        left.append(Z if is_free.all() else vectors[:, is_free])
        misfit = np.array(largest)[is_free].max(initial=misfit)
    return left, float(misfit)
