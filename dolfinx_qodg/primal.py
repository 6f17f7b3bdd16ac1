"""The primal schemes: (S(g), ∇E z) + J(u; z) = ⟨f, E z⟩ for all z.

    ldg    g = G u
    iidg   g = ∇_h u
    sip    g = G u, and the left side gains (S(R u), ∇_h(E z - z))
"""

from functools import cached_property

from petsc4py import PETSc

import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from .algebra.block_matrix import BlockMatrix
from .algebra.kernels import add_form
from .algebra.numbering import owned_vector
from .algebra.products import transposed
from .gradient import Gradient, Gradients
from .relaxation import Relaxation
from .setting import Setting, is_cellwise_constant
from .smoother import Smoothing
from .terms import Scheme, Term

SCHEMES = ("ldg", "iidg", "sip")


def primal_scheme(
    name: str, setting: Setting, relaxation: Relaxation, gradients: Gradients, E: Smoothing
) -> Scheme:
    """Return the cell terms of a primal scheme."""
    g = gradients.broken if name == "iidg" else gradients.dg
    stiffness = Flux(setting, relaxation, g, setting.gradients)

    def against_smoothed(flux: Flux) -> Term:
        if is_cellwise_constant(flux.value):  # Then it lies in Σ_h, where ∇E z acts as G z does.
            return Term(1.0, transposed(gradients.dg.matrix), flux)
        return Term(1.0, E.transpose, Flux(setting, relaxation, flux.gradient, E.space))

    terms = [against_smoothed(stiffness)]
    if name == "sip" and not setting.is_cr:
        lifted = Flux(setting, relaxation, gradients.lifting, setting.gradients)
        terms += [against_smoothed(lifted), Term(-1.0, transposed(gradients.broken.matrix), lifted)]
    return Scheme(terms, stiffness, stiffness.projection, [])


class Flux:
    """S(g), tested with the functions of Σ_h or with the gradients of those of W_k."""

    def __init__(
        self, setting: Setting, relaxation: Relaxation, gradient: Gradient, space: fem.FunctionSpace
    ) -> None:
        self._setting, self._space, self.gradient = setting, space, gradient
        self._square = space is setting.gradients
        self.value = relaxation.flux(gradient.value)
        self._dx = setting.law_dx(self.value)

        # Rows belong to Σ_h, which is cell-local: against W_k this assembles the transpose.
        step = (ufl.TrialFunction if self._square else ufl.TestFunction)(setting.gradients)
        test = (ufl.TestFunction if self._square else ufl.TrialFunction)(space)
        slope = ufl.derivative(self.value, gradient.value, step) + relaxation.stiffening * step
        self._tangent_form = setting.compiler.form(self._tested(slope, test))
        self.blocks = BlockMatrix.between(setting.gradients, space)
        self.tangent = self.blocks.matrix if self._square else transposed(self.blocks.matrix)

    def evaluate(self) -> PETSc.Vec:
        """Return the flux against each basis function."""
        form, result, vector = self._functional
        result.x.array[:] = 0
        fem.assemble_vector(result.x.array, form)
        if not self._square:
            result.x.scatter_reverse(la.InsertMode.add)
        return vector

    def linearize(self) -> None:
        """Assemble the tangent at the current gradient."""
        self.blocks.data[:] = 0
        add_form(self.blocks, self._tangent_form)
        self.blocks.changed()

    def projection(self) -> fem.Function:
        """Return the L² projection of the flux on Σ_h, in the same Function every time."""
        form, result = self._projection
        result.x.array[:] = fem.assemble_vector(form).array
        result.x.scatter_forward()
        return result

    @cached_property
    def _functional(self) -> tuple[fem.Form, fem.Function, PETSc.Vec]:
        form, result = self._tested(self.value, ufl.TestFunction(self._space)), fem.Function(self._space)
        return self._setting.compiler.form(form), result, owned_vector(result)

    @cached_property
    def _projection(self) -> tuple[fem.Form, fem.Function]:
        form = ufl.inner(self.value, self._setting.projector) * self._dx
        return self._setting.compiler.form(form), fem.Function(self._setting.gradients, name="flux")

    def _tested(self, flux: Expr, test: Expr) -> ufl.Form:
        return ufl.inner(flux, test if self._square else ufl.grad(test)) * self._dx
