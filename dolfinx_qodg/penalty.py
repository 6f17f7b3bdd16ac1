"""The shifted penalty and the jump modular, over the interior facets and Γ_D.

    J(u; z) = α ⟨S_β([[u ⊗ n]] / h_F), [[z ⊗ n]]⟩        m(u) = Σ_F h_F ∫_F φ_β(|[[u]]| / h_F)

Since |[[u ⊗ n]]| = |[[u]]|, the normals drop out of both.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .laws import Scalar, n_function, norm
from .relaxation import Relaxation
from .setting import Setting


def default_alpha(degree: int) -> float:
    """Return 10 k²."""
    return 10.0 * degree**2


class Penalty:
    """J(u; ·) and its derivative at a fixed shift, complete in the rows of the owned cells.

    Attributes:
        residual: The compiled linear form.
        jacobian: The compiled bilinear form.
    """

    def __init__(
        self, setting: Setting, relaxation: Relaxation, u: fem.Function, alpha: float
    ) -> None:
        z, h = ufl.TestFunction(setting.broken), _diameter(setting.mesh)
        weight = fem.Constant(setting.mesh, np.float64(alpha))

        def density(jump_u: Expr, jump_z: Expr, h: Expr) -> Expr:
            return weight * ufl.inner(relaxation.shifted_flux(jump_u * (1 / h)), jump_z)

        degree = setting.operator_degree
        form = density(ufl.jump(u), ufl.jump(z), h("+")) * setting.row_dS(degree)
        form += setting.boundary.integral(lambda u_D: density(u - u_D, z, h), degree)
        self.residual = setting.compiler.form(form)
        self.jacobian = setting.compiler.form(ufl.derivative(form, u))


def jump_modular(setting: Setting, u: fem.Function, p: Scalar, offset: Scalar) -> ufl.Form:
    """Return m(u), for the offset δ + β."""
    h = _diameter(setting.mesh)

    def density(jump: Expr, h: Expr) -> Expr:
        return h * n_function(norm(jump) / h, p, offset)

    # φ has a kink where a jump changes sign, which asks for many points.
    degree = setting.quadrature_degree + 10
    interior = density(ufl.jump(u), h("+")) * ufl.dS(setting.mesh, degree=degree)
    return interior + setting.boundary.integral(lambda u_D: density(u - u_D, h), degree)


def _diameter(mesh: Mesh) -> Expr:
    return ufl.FacetArea(mesh) if mesh.topology.dim == 2 else ufl.MaxFacetEdgeLength(mesh)
