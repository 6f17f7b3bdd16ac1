"""The work of a broken pressure q on the functions w of W_k: (q, div w) - ⟨q, P w · n⟩.

The second part is over the curved walls, whose fixed directions P projects on. There E z leaks, but
for its moments against P_(k-1). So the whole is what a load -∇q does, if q is continuous.

On curved cells T z has normal jumps. That part is then over all of Γ_D, and the interior facets
add -⟨{q}, [[w · n]]⟩.
"""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.matrices.action import Stored
from ..backend.matrices.neighbours import Neighbours
from ..meshes.mapping import degree_of
from ..spaces.discretization import Discretization


def work_of(discrete: Discretization, q: fem.Function, W: fem.FunctionSpace) -> fem.Form:
    """Return it as a form on W."""
    return discrete.compiler.form(_work(discrete, q, ufl.TestFunction(W)))


class Work:
    """The same as a `matrix` from the pressure's space Q to the dual of W."""

    def __init__(
        self, discrete: Discretization, Q: fem.FunctionSpace, W: fem.FunctionSpace
    ) -> None:
        self._owner: Neighbours | Stored
        if W.ufl_element().discontinuous:
            form = _work(discrete, ufl.TrialFunction(Q), ufl.TestFunction(W))
            self._owner = Neighbours(W, Q, discrete.sides, [discrete.compiler.form(form)])
        else:
            form = _work(discrete, ufl.TestFunction(Q), ufl.TrialFunction(W))
            self._owner = Stored(discrete.compiler.form(form), Q, W)
        self._owner.assemble()
        self.matrix = self._owner.matrix


def push_on_walls(
    discrete: Discretization, q: fem.Function, W: fem.FunctionSpace, sides: np.ndarray
) -> np.ndarray:
    """Return this rank's share of the second part over some sides, for w along each axis."""
    if (leaking := _leaking(discrete, _has_normal_jumps(discrete, W))) is None:
        return np.zeros(discrete.width)
    axes = discrete.space(0, True, discrete.shape)
    form = _on_walls(discrete, q, ufl.TestFunction(axes), sides & leaking)
    by_cell = fem.assemble_vector(discrete.compiler.form(form)).array
    return np.asarray(by_cell.reshape(-1, discrete.width).sum(axis=0))


def _has_normal_jumps(discrete: Discretization, W: fem.FunctionSpace) -> bool:
    return bool(W.ufl_element().discontinuous) and discrete.is_curved


def _work(discrete: Discretization, q: Expr, w: Expr) -> ufl.Form:
    degrees = (factor.ufl_element().embedded_superdegree for factor in (q, w))
    exact = sum(degrees) - 1 + (discrete.dim - 1) * (degree_of(discrete.mesh) - 1)
    form = q * ufl.div(w) * ufl.dx(discrete.mesh, degree=exact)
    has_jumps = _has_normal_jumps(discrete, w.ufl_function_space())
    if (leaking := _leaking(discrete, has_jumps)) is not None:
        form += _on_walls(discrete, q, w, leaking)
    if has_jumps:
        jump = ufl.jump(w, ufl.FacetNormal(discrete.mesh))
        form -= ufl.avg(q) * jump * ufl.dS(discrete.mesh, degree=exact + 1)
    return form


def _on_walls(discrete: Discretization, q: Expr, w: Expr, sides: np.ndarray) -> ufl.Form:
    n = ufl.FacetNormal(discrete.mesh)
    top = discrete.degree + discrete.dim - 1  # The degree of W_k.
    exact = (
        q.ufl_element().embedded_superdegree
        + top
        + (discrete.dim - 1) * (degree_of(discrete.mesh) - 1)
    )

    def integrand(data: Expr, P: Expr | None) -> Expr:
        return -q * ufl.dot(w if P is None else P * w, n)

    return discrete.boundary.integral(integrand, exact, sides)


def _leaking(discrete: Discretization, has_jumps: bool) -> np.ndarray | None:
    """Mark the sides on which a test function may cross Γ_D, if any rank has some."""
    boundary = discrete.boundary
    if has_jumps:
        return boundary.sides
    return boundary.walls if discrete.walls is not None and discrete.walls.may_leak else None
