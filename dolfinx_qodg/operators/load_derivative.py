"""The derivative of the load's terms in u: reactions, time steps, Robin walls, convection.

They see u itself and are tested with E z. That pairing is indefinite, so the penalty gains

    ½ ⟨r (|K| / |F|) [[u]], [[z]]⟩        r: the size of the derivative, in the cells at F

Each component has its own r.
"""

from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..backend.matrices.assembled import Assembled
from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.forms import set_form
from ..backend.matrices.products import transposed
from ..backend.mpi.changes import Seen
from ..backend.reference import tabulate
from ..spaces.discretization import Discretization


class LoadDerivative:
    """∂L/∂u for linear forms L on W that hold a function u of V_h.

    Attributes:
        matrix: The derivative, from V_h to the dual of W.
        blocks: A positive matrix near -∂L/∂u on each cell, without any term that has a gradient.
        couplings: |K| times the size of the derivative, by owned cell, equation and unknown.
        varies: Whether the derivative holds u.
        has_gradients: Whether `blocks` leaves out any term on a cell.
    """

    def __init__(
        self, discrete: Discretization, forms: list[ufl.Form], u: fem.Function, W: fem.FunctionSpace
    ) -> None:
        V = discrete.broken
        compiler = discrete.compiler
        du = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        w = ufl.TestFunction(W)
        slopes = [expand_derivatives(ufl.derivative(form, u, du)) for form in forms]
        slopes = [slope for slope in slopes if not slope.empty()]
        if not slopes:  # u stands in conditions only.
            slopes = [fem.Constant(discrete.mesh, 0.0) * ufl.inner(du, w) * ufl.dx(degree=0)]
        self._transpose = Assembled(V, W, [compiler.form(ufl.adjoint(slope)) for slope in slopes])
        self.matrix = transposed(self._transpose.matrix)
        self.blocks = BlockDiagonal(V, V)

        no_gradients = {ufl.grad(a): ufl.zero(*ufl.grad(a).ufl_shape) for a in (du, w)}
        in_cells = [
            s for s in slopes if s.integrals()[0].integral_type() in ("cell", "exterior_facet")
        ]
        local = [ufl.replace(slope, {**no_gradients, w: v}) for slope in in_cells]
        self._in_cells = [ufl.replace(slope, {w: v}) for slope in in_cells]
        self.has_gradients = not all(map(ufl.Form.equals, local, self._in_cells))
        self._compiler = compiler
        self._V = V
        self._local = [compiler.form(form) for form in local if not form.empty()]
        self.varies = any(u in slope.coefficients() for slope in slopes)
        self._is_current = False
        self._functions = list(dict.fromkeys(f for slope in slopes for f in slope.coefficients()))
        self._constants = list(dict.fromkeys(c for slope in slopes for c in slope.constants()))
        self._seen = Seen(discrete.comm)
        self.couplings = np.zeros((discrete.num_cells, discrete.width, discrete.width))

        elements = [space.ufl_element().basix_element for space in (V, W)]
        points, weights = basix.make_quadrature(elements[0].cell_type, 2 * discrete.degree + 2)
        mass = tabulate(elements[0], points).T * weights @ tabulate(elements[1], points)
        self._unit = np.linalg.norm(mass) / weights.sum()

    def forget(self, only_u_changed: bool) -> None:
        """Note a change of u, or of any coefficient."""
        self._is_current &= only_u_changed and not self.varies

    def update(self) -> None:
        """Bring the attributes up to date."""
        if self._is_current:
            return
        values = [f.x.array for f in self._functions] + [c.value for c in self._constants]
        if self._seen.is_new(*values):
            self._assemble()
        self._is_current = True

    def _assemble(self) -> None:
        self._transpose.assemble()
        cells, width, _ = self.couplings.shape
        size = self.blocks.blocks.shape[1]
        squares = self._transpose.row_squares().reshape(cells, size // width, width, width)
        self.couplings = np.sqrt(squares.sum(axis=1)).swapaxes(1, 2) / self._unit
        set_form(self.blocks, *self._local)
        blocks = self.blocks.blocks.reshape(cells, size // width, width, size // width, width)
        blocks *= np.where(np.einsum("ciaia->ca", blocks) > 0, 1, -1)[:, None, :, None, None]

    def omitted(self) -> np.ndarray | None:
        """Return what `blocks` lacks of -∂L/∂u on each cell, or None if no term has a gradient."""
        if not self.has_gradients:
            return None
        whole = BlockDiagonal(self._V, self._V)
        set_form(whole, *self._whole_forms)
        whole.add(self.blocks)
        return np.negative(whole.blocks, out=whole.blocks)

    @cached_property
    def _whole_forms(self) -> list[fem.Form]:
        return [self._compiler.form(form) for form in self._in_cells]

    def sizes(self, stiffness: np.ndarray) -> np.ndarray:
        """Return r |K| by owned cell and component, for the law's size in the same layout.

        A pair of components that drive each other harder than themselves, as in a wave, counts
        with the geometric mean of the two couplings. That alone has no units to speak of.
        """
        own = np.einsum("caa->ca", self.couplings)
        if own.shape[1] == 1:
            return np.asarray(own)
        mutual = self.couplings * self.couplings.swapaxes(1, 2) - own[:, :, None] * own[:, None]
        ratios = stiffness[:, :, None] / stiffness[:, None]
        return np.asarray(own + np.sqrt(np.maximum(mutual, 0) * ratios).sum(axis=2))
