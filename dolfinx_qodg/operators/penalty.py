"""The shifted penalty and the jump modular, over the interior facets and Γ_D.

    J(u; z) = α ⟨c S_β([[u ⊗ n]] / h_F), [[z ⊗ n]]⟩        m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F)

c is the size of the law. Since |[[u ⊗ n]]| = |[[u]]|, the normals drop out of both.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.parallel import largest, local_size
from ..laws.constitutive import Scalar, n_function, norm
from ..laws.relaxation import Relaxation, trust
from ..spaces.setting import Setting


def default_alpha(degree: int) -> float:
    """Return 10 k²."""
    return 10.0 * degree**2


class Penalty:
    """J(u; ·) and its derivative at a fixed shift, complete in the rows of the owned cells.

    A given `alpha` stands for α c.

    Attributes:
        residual: The compiled linear form.
        size: The continuous, piecewise linear c, or None if it is 1.
    """

    def __init__(
        self, setting: Setting, relaxation: Relaxation, u: fem.Function, alpha: float | None
    ) -> None:
        self._setting, self._relaxation, self._u = setting, relaxation, u
        self._alpha = fem.Constant(setting.mesh, alpha or default_alpha(setting.degree))
        self.size = None
        if alpha is None and not relaxation.law.is_built_in:
            self.size = fem.Function(fem.functionspace(setting.mesh, ("Lagrange", 1)))
            self.size.x.array[:] = 1
        self.residual = self._tested(lambda jump, c: relaxation.shifted_flux(jump(u), c))
        self.before, du = fem.Function(setting.broken), ufl.TrialFunction(setting.broken)
        self.jacobian = self._tested(
            lambda jump, c: relaxation.shifted_slope(
                jump(u), c, jump(du), trust(jump(u), jump(self.before))
            )
        )

    def _tested(self, flux: Callable[[Callable[[Expr], Expr], Expr | None], Expr]) -> fem.Form:
        """Compile α ⟨flux, [[z]]⟩, for a flux in terms of w ↦ [[w]] / h_F and of c."""
        setting, c, z = self._setting, self.size, ufl.TestFunction(self._setting.broken)
        degree, (inner, outer) = setting.operator_degree, setting.facet_sizes

        def on_boundary(u_D: Expr) -> Expr:
            def jump(w: Expr) -> Expr:
                return (w if isinstance(w, ufl.Argument) else w - u_D) * (1 / outer)

            return self._alpha * ufl.inner(flux(jump, c), z)

        value = flux(lambda w: ufl.jump(w) * (1 / inner), None if c is None else c("+"))
        form = self._alpha * ufl.inner(value, ufl.jump(z)) * setting.row_dS(degree)
        return setting.compiler.form(form + setting.boundary.integral(on_boundary, degree))

    def resize(self, sizes: np.ndarray) -> None:
        """Give each vertex the largest c of its cells, as E carries a jump into all of them."""
        if self.size is not None:
            dofmap = self.size.function_space.dofmap
            values = np.zeros(local_size(dofmap.index_map))
            for corner in dofmap.list[: len(sizes)].T:
                np.maximum.at(values, corner, sizes)
            self.size.x.array[:] = largest(dofmap.index_map, values)


def jump_modular(setting: Setting, u: fem.Function, p: Scalar, offset: Scalar) -> ufl.Form:
    """Return m(u), for the offset δ + β."""

    def density(jump: Expr, h: Expr) -> Expr:
        return h * n_function(norm(jump) / h, p, offset)

    # φ has a kink where a jump changes sign, which asks for many points.
    degree, (inner, outer) = setting.quadrature_degree + 10, setting.facet_sizes
    interior = density(ufl.jump(u), inner) * ufl.dS(setting.mesh, degree=degree)
    return interior + setting.boundary.integral(lambda u_D: density(u - u_D, outer), degree)
