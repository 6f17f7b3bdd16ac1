"""The primal schemes: (S(g), ∇E z) + J(u; z) = ⟨f, E z⟩ for all z.

ldg    g = G u
iidg   g = ∇_h u
sip    g = G u, and the left side gains (S(R u) - S(0), ∇_h(E z - z))
"""

from functools import cached_property, partial

from petsc4py import PETSc

import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from ..backend.block_matrix import BlockMatrix
from ..backend.cellwise import BlockDiagonal
from ..backend.kernels import assemble_into, set_form
from ..backend.numbering import owned_vector
from ..backend.products import Product, transposed
from ..laws.relaxation import Relaxation
from ..operators.gradient import Differentiation, Gradient
from ..operators.smoother import Enrichment
from ..spaces.setting import Setting, is_cellwise_constant
from .terms import Scheme, Term


def primal_scheme(
    name: str, setting: Setting, relaxation: Relaxation, gradients: Differentiation, E: Enrichment
) -> Scheme:
    """Return the cell terms of a primal scheme."""
    g = gradients.broken if name == "iidg" else gradients.dg
    respond = partial(Flux, setting, relaxation)
    stiffness = respond(g)

    def against_smoothed(flux: Flux) -> Term:
        if is_cellwise_constant(flux.value):  # Then it lies in Σ_h, where ∇E z acts as G z does.
            return Term(1.0, transposed(gradients.dg.matrix), flux)
        return Term(1.0, E.transpose, SmoothedFlux(setting, flux, E.space))

    terms, stress = [against_smoothed(stiffness)], stiffness.value
    if name == "sip" and not setting.is_cr:
        lifted = respond(gradients.lifting, has_offset=False)
        terms += [against_smoothed(lifted), Term(-1.0, transposed(gradients.broken.matrix), lifted)]
        stress += lifted.value
    return Scheme(terms, stiffness, respond, stiffness.projection, stress, [])


class Flux:
    """S(g), tested with the functions of Σ_h."""

    def __init__(
        self, setting: Setting, relaxation: Relaxation, gradient: Gradient, has_offset: bool = True
    ) -> None:
        self._setting, self.gradient = setting, gradient
        self.value = relaxation.flux(gradient.value)
        if has_offset:
            self.value += relaxation.at_zero(gradient.value)
        self.dx, self.u = setting.law_dx(self.value), relaxation.unknown_in(self.value)
        self._by_u: list[tuple[BlockDiagonal, fem.Form]] = []
        self.blocks = BlockDiagonal(setting.gradients, setting.gradients)
        self.tangent = self.blocks.shell()
        self._stiffening = relaxation.stiffening
        self._result = fem.Function(setting.gradients)
        self._vector = owned_vector(self._result)

    def slope(self, step: Expr) -> Expr:
        """Return S'(g) applied to a step."""
        return ufl.derivative(self.value, self.gradient.value, step) + self._stiffening * step

    def by_u(self) -> list[Product]:
        """Return the derivative by u, if the law holds it."""
        if self.u is not None and not self._by_u:
            V, space = self._setting.broken, self._setting.gradients
            slope = ufl.derivative(self.value, self.u, ufl.TrialFunction(V))
            self._by_u = [(BlockDiagonal(space, V), self._tested(slope, ufl.TestFunction(space)))]
        return [(1.0, [blocks.shell()]) for blocks, _ in self._by_u]

    def evaluate(self) -> PETSc.Vec:
        """Return the flux against each basis function."""
        assemble_into(self._result, self._form)
        return self._vector

    def linearize(self) -> None:
        """Assemble the tangent at the current gradient."""
        for blocks, form in (self.blocks, self._tangent_form), *self._by_u:
            set_form(blocks, form)

    def projection(self) -> fem.Function:
        """Return the L² projection of the flux on Σ_h, in the same Function every time."""
        form, result = self._projection
        assemble_into(result, form)
        result.x.scatter_forward()
        return result

    @cached_property
    def _form(self) -> fem.Form:
        return self._tested(self.value, ufl.TestFunction(self._setting.gradients))

    @cached_property
    def _tangent_form(self) -> fem.Form:
        space = self._setting.gradients
        return self._tested(self.slope(ufl.TrialFunction(space)), ufl.TestFunction(space))

    @cached_property
    def _projection(self) -> tuple[fem.Form, fem.Function]:
        result = fem.Function(self._setting.gradients, name="flux")
        return self._tested(self.value, self._setting.projector), result

    def _tested(self, flux: Expr, test: Expr) -> fem.Form:
        return self._setting.compiler.form(ufl.inner(flux, test) * self.dx)


class SmoothedFlux:
    """The same S(g), tested with the gradients of the functions of W_k."""

    def __init__(self, setting: Setting, flux: Flux, W: fem.FunctionSpace) -> None:
        self.gradient, space, compiler = flux.gradient, setting.gradients, setting.compiler
        self._form = compiler.form(ufl.inner(flux.value, ufl.grad(ufl.TestFunction(W))) * flux.dx)
        slopes = [(space, flux.slope(ufl.TestFunction(space)))]
        if flux.u is not None:
            V = setting.broken
            slopes.append((V, ufl.derivative(flux.value, flux.u, ufl.TestFunction(V))))
        # The transposes are assembled, because their rows are local to a cell.
        dw = ufl.grad(ufl.TrialFunction(W))
        self._parts = [
            (BlockMatrix.between(rows, W), compiler.form(ufl.inner(slope, dw) * flux.dx))
            for rows, slope in slopes
        ]
        self.tangent, *self._by_u = (transposed(blocks.matrix) for blocks, _ in self._parts)
        self._result = fem.Function(W)
        self._vector = owned_vector(self._result)

    def by_u(self) -> list[Product]:
        """Return the derivative by u, if the law holds it."""
        return [(1.0, [matrix]) for matrix in self._by_u]

    def evaluate(self) -> PETSc.Vec:
        """Return the flux against the gradient of each basis function."""
        assemble_into(self._result, self._form)
        self._result.x.scatter_reverse(la.InsertMode.add)
        return self._vector

    def linearize(self) -> None:
        """Assemble the tangent at the current gradient."""
        for blocks, form in self._parts:
            set_form(blocks, form)
            blocks.changed()
