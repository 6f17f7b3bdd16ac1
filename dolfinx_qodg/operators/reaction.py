"""The derivative of the load's terms in u: reactions, time steps, Robin walls, convection.

They see u itself and are tested with E z. That pairing is indefinite, so the penalty gains

    ½ ⟨r (|K| / |F|) [[u]], [[z]]⟩        r: the size of the derivative, in the cells at F
"""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..backend.assembled import Assembled
from ..backend.cellwise import BlockDiagonal
from ..backend.kernels import set_form
from ..backend.products import transposed
from ..backend.reference import tabulate
from ..spaces.setting import Setting


class Reaction:
    """∂L/∂u for linear forms L on W that hold a function u of V_h.

    Attributes:
        matrix: The derivative, from V_h to the dual of W.
        blocks: A positive matrix near -∂L/∂u on each cell, without any term that has a gradient.
        sizes: r |K| in each owned cell.
    """

    def __init__(
        self, setting: Setting, forms: list[ufl.Form], u: fem.Function, W: fem.FunctionSpace
    ) -> None:
        V, compiler = setting.broken, setting.compiler
        du, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(W)
        slopes = [expand_derivatives(ufl.derivative(form, u, du)) for form in forms]
        slopes = [slope for slope in slopes if not slope.empty()]
        if not slopes:  # u stands in conditions only.
            slopes = [fem.Constant(setting.mesh, 0.0) * ufl.inner(du, w) * ufl.dx(degree=0)]
        self._transpose = Assembled(V, W, [compiler.form(ufl.adjoint(slope)) for slope in slopes])
        self.matrix, self.blocks = transposed(self._transpose.matrix), BlockDiagonal(V, V)

        no_gradients = {ufl.grad(a): ufl.zero(*ufl.grad(a).ufl_shape) for a in (du, w)}
        local = [
            s for s in slopes if s.integrals()[0].integral_type() in ("cell", "exterior_facet")
        ]
        local = [ufl.replace(slope, {**no_gradients, w: v}) for slope in local]
        self._local = [compiler.form(form) for form in local if not form.empty()]
        self._varies = any(u in slope.coefficients() for slope in slopes)
        self._is_current, self.sizes = False, np.zeros(setting.num_cells)

        elements = [space.ufl_element().basix_element for space in (V, W)]
        points, weights = basix.make_quadrature(elements[0].cell_type, 2 * setting.degree + 2)
        mass = tabulate(elements[0], points).T * weights @ tabulate(elements[1], points)
        self._unit = np.linalg.norm(mass) / weights.sum() * np.sqrt(setting.width)

    def forget(self, only_u_changed: bool) -> None:
        """Note a change of u, or of any coefficient."""
        self._is_current &= only_u_changed and not self._varies

    def update(self) -> bool:
        """Bring the attributes up to date, and tell whether they were not."""
        if self._is_current:
            return False
        self._transpose.assemble()
        blocks, self._is_current = self.blocks.blocks, True
        squares = self._transpose.row_squares().reshape(blocks.shape[:2])
        self.sizes = np.sqrt(squares.sum(axis=1)) / self._unit
        set_form(self.blocks, *self._local)
        blocks *= np.sign(np.einsum("cii->c", blocks))[:, None, None]
        return True
