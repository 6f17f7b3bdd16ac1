"""The shifted penalty and the jump modular, over the interior facets and Γ_D.

    J(u; z) = α ⟨c S_β([[u ⊗ n]] / h_F), [[z ⊗ n]]⟩        m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F)

c is the size of the law. Since |[[u ⊗ n]]| = |[[u]]|, the normals drop out of both.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.block_matrix import BlockMatrix
from ..backend.kernels import add_form
from ..backend.parallel import largest, local_size
from ..laws.constitutive import Scalar, n_function, norm
from ..laws.relaxation import Relaxation, trust
from ..spaces.setting import Setting

type _Jump = Callable[[Expr], Expr]


def default_alpha(degree: int) -> float:
    """Return 10 k²."""
    return 10.0 * degree**2


class Penalty:
    """J(u; ·) and its derivative at a fixed shift, complete in the rows of the owned cells.

    A given `alpha` stands for α c. `has_reaction` adds the term that a `Reaction` needs.

    Attributes:
        residual: The compiled linear form.
        lagged: The arrays of c and of r |K|, each continuous and piecewise linear if it is used.
    """

    def __init__(
        self,
        setting: Setting,
        relaxation: Relaxation,
        u: fem.Function,
        alpha: float | None,
        has_reaction: bool,
    ) -> None:
        self._setting, self._relaxation, self._u = setting, relaxation, u
        weight = default_alpha(setting.degree) if alpha is None else alpha
        self._alpha = fem.Constant(setting.mesh, weight)
        is_sized = alpha is None and not relaxation.law.is_built_in
        self._c = fem.Function(setting.vertices) if is_sized else None
        self._r = fem.Function(setting.vertices) if has_reaction else None
        self.lagged = [f.x.array for f in (self._c, self._r) if f is not None]
        self.resize(np.ones(setting.num_cells))

        self._before, du = fem.Function(setting.broken), ufl.TrialFunction(setting.broken)

        def slope(jump: _Jump, c: Expr | None) -> Expr:
            return relaxation.shifted_slope(
                jump(u), c, jump(du), trust(jump(u), jump(self._before))
            )

        self.residual = setting.compiler.form(sum(self._forms(self._flux, u)))
        self._jacobian = setting.compiler.form(sum(self._forms(slope, du)))

    def add_to(self, matrix: BlockMatrix, is_exact: bool) -> None:
        """Add J' to a matrix, or else a matrix that does not overshoot as the last one did."""
        if is_exact:
            self._before.x.array[:] = self._u.x.array
        add_form(matrix, self._jacobian)
        self._before.x.array[:] = self._u.x.array

    def on_sides(self, sides: np.ndarray) -> np.ndarray:
        """Return this rank's part of J(u; 1) over some sides of Γ_D, for each component."""
        form = self._setting.compiler.form(self._forms(self._flux, self._u, sides)[1])
        return np.asarray(
            fem.assemble_vector(form).array.reshape(-1, self._setting.width).sum(axis=0)
        )

    def resize(self, sizes: np.ndarray) -> None:
        """Set c from its values in the cells."""
        _spread(self._c, sizes)

    def react(self, sizes: np.ndarray) -> None:
        """Set r |K| from its values in the cells."""
        _spread(self._r, sizes)

    def _flux(self, jump: _Jump, c: Expr | None) -> Expr:
        return self._relaxation.shifted_flux(jump(self._u), c)

    def _forms(
        self, flux: Callable[[_Jump, Expr | None], Expr], w: Expr, sides: np.ndarray | None = None
    ) -> tuple[ufl.Form, ufl.Form]:
        """Return ⟨α flux + ½ r (|K| / |F|) [[w]], [[z]]⟩ inside, and on Γ_D."""
        setting, z = self._setting, ufl.TestFunction(self._setting.broken)
        degree, (inner, outer) = setting.operator_degree, setting.facet_sizes

        def density(jump: _Jump, h: Expr, side: _Jump) -> Expr:
            value = self._alpha * flux(
                lambda v: jump(v) * (1 / h), None if self._c is None else side(self._c)
            )
            if self._r is not None:
                value += side(self._r / (2 * ufl.FacetArea(setting.mesh))) * jump(w)
            return value

        def on_boundary(u_D: Expr) -> Expr:
            def jump(v: Expr) -> Expr:
                return v if isinstance(v, ufl.Argument) else v - u_D

            return ufl.inner(density(jump, outer, lambda f: f), z)

        inside = ufl.inner(density(ufl.jump, inner, lambda f: f("+")), ufl.jump(z))
        return inside * setting.row_dS(degree), setting.boundary.integral(
            on_boundary, degree, sides
        )


def _spread(function: fem.Function | None, sizes: np.ndarray) -> None:
    """Give each vertex the largest value of its cells, as E carries a jump into all of them."""
    if function is not None:
        dofmap = function.function_space.dofmap
        values = np.zeros(local_size(dofmap.index_map))
        for corner in dofmap.list[: len(sizes)].T:
            np.maximum.at(values, corner, sizes)
        function.x.array[:] = largest(dofmap.index_map, values)


def jump_modular(setting: Setting, u: fem.Function, p: Scalar, offset: Scalar) -> ufl.Form:
    """Return m(u), for the offset δ + β."""

    def density(jump: Expr, h: Expr) -> Expr:
        return h * n_function(norm(jump) / h, p, offset)

    # φ has a kink where a jump changes sign, which asks for many points.
    degree, (inner, outer) = setting.quadrature_degree + 10, setting.facet_sizes
    interior = density(ufl.jump(u), inner) * ufl.dS(setting.mesh, degree=degree)
    return interior + setting.boundary.integral(lambda u_D: density(u - u_D, outer), degree)
