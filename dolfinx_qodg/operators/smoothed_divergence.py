"""The work of a broken pressure q on the functions w of W_k: (q, div w) - ⟨q, P w · n⟩.

The second part is over the curved walls, whose fixed directions P projects on. There E z leaks, but
for its moments against P_(k-1). So the whole is what a load -∇q does, if q is continuous.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.forms import set_form
from ..meshes.mapping import degree_of
from ..spaces.discretization import Discretization


def work_of(discrete: Discretization, q: fem.Function, W: fem.FunctionSpace) -> fem.Form:
    """Return it as a form on W."""
    return discrete.compiler.form(_work(discrete, q, ufl.TestFunction(W)))


def work_blocks(
    discrete: Discretization, Q: fem.FunctionSpace, W: fem.FunctionSpace
) -> BlockDiagonal:
    """Return it as a matrix from W to the dual of the pressure's space Q."""
    blocks = BlockDiagonal(Q, W)
    set_form(
        blocks, discrete.compiler.form(_work(discrete, ufl.TestFunction(Q), ufl.TrialFunction(W)))
    )
    return blocks


def push_on_walls(discrete: Discretization, q: fem.Function, sides: np.ndarray) -> np.ndarray:
    """Return this rank's share of the second part over some sides, for w along each axis."""
    if not _has_curved_walls(discrete):
        return np.zeros(discrete.width)
    axes = discrete.space(0, True, discrete.shape)
    form = _on_walls(discrete, q, ufl.TestFunction(axes), sides)
    by_cell = fem.assemble_vector(discrete.compiler.form(form)).array
    return np.asarray(by_cell.reshape(-1, discrete.width).sum(axis=0))


def _work(discrete: Discretization, q: Expr, w: Expr) -> ufl.Form:
    degrees = (factor.ufl_element().embedded_superdegree for factor in (q, w))
    exact = sum(degrees) - 1 + (discrete.dim - 1) * (degree_of(discrete.mesh) - 1)
    form = q * ufl.div(w) * ufl.dx(discrete.mesh, degree=exact)
    if _has_curved_walls(discrete):
        form += _on_walls(discrete, q, w, discrete.boundary.walls)
    return form


def _on_walls(discrete: Discretization, q: Expr, w: Expr, sides: np.ndarray) -> ufl.Form:
    n = ufl.FacetNormal(discrete.mesh)
    top = discrete.degree + discrete.dim - 1  # The degree of W_k. That of any q is less.
    exact = 2 * top - 1 + (discrete.dim - 1) * (degree_of(discrete.mesh) - 1)
    return discrete.boundary.integral(
        lambda _, P: -q * ufl.dot(P * w, n), exact, sides & discrete.boundary.walls
    )


def _has_curved_walls(discrete: Discretization) -> bool:
    return discrete.is_curved and discrete.boundary.has_walls
