"""Noticing that curved cells resist a rotation which the law ignores.

Cells of a degree above k hold no rotation exactly. That error vanishes under refinement. But a
slender or softly held body turns far more than it strains, and then it may stiffen it.
"""

import warnings

import numpy as np

from ..meshes.mapping import degree_of
from ..operators.gradient_rows import gradient_rows
from ..system.system import System

_NOTICEABLE = 0.05  # Of the solution's energy. The displacements are too small by about as much.


def check_rotations(system: System) -> None:
    """Warn if the rotations in the current solution cost a noticeable share of its energy."""
    discrete = system.discrete
    degree = degree_of(discrete.mesh)
    if not (discrete.degree < degree and system.relaxation.traits.turning):
        return
    traits = system.relaxation.traits
    squares = system.terms.stress.gradient.cell_norms(traits) ** 2
    strain = discrete.volume * discrete.mean(system.relaxation.sizes() * squares)
    energy = strain[traits.turning[0]] + system.terms.load.energies()[1][list(traits.turning)].sum()
    if _in_cells(system) > _NOTICEABLE * energy:
        warnings.warn(
            f"The body turns far more than it strains, and may come out too stiff: on cells of "
            f"degree {degree}, V's degree {discrete.degree} holds no rotation exactly. Take "
            f"degree {degree} for V, or a finer mesh.",
            stacklevel=2,
        )


def _in_cells(system: System) -> float:
    """Return about the energy of the strain that V_h makes of each bent cell's mean rotation."""
    discrete = system.discrete
    cells = discrete.bent.cells
    turning = list(system.relaxation.traits.turning)
    x = discrete.node_positions(slice(discrete.num_cells))[cells]
    derivatives = gradient_rows(discrete, cells, 1, 0).derivatives
    misfits = np.einsum("cixj,cjy->ciyx", derivatives, x - x[:, :1]) - np.eye(discrete.dim)
    g = system.terms.stress.gradient.means()[cells][:, turning]
    false = (g - g.swapaxes(1, 2))[:, None] @ misfits / 2
    squares = ((false + false.swapaxes(2, 3)) ** 2).sum(axis=(2, 3)).mean(axis=1) / 4
    sizes = system.relaxation.sizes()[cells, turning[0]]
    return float(discrete.comm.allreduce((discrete.bent.volumes * sizes * squares).sum()))
