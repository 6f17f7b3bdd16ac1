"""The law of a primal scheme, tested with Σ_h or with the gradients of W_k."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from ..backend.compilation.compiler import Form
from ..backend.matrices.action import Action, Stored
from ..backend.matrices.cellwise import BlockDiagonal, quadratic_form
from ..backend.matrices.forms import CellForm, assemble_into, set_form
from ..backend.matrices.products import Product
from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.sharing import new_function
from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient
from ..spaces.discretization import Discretization

# Entries of a cell's block of K. Vectors in 3D have more, from degree 2 on. Such blocks would be
# a third of the memory, and FFCx's kernels apply them about as fast as they could be read.
_LARGEST_STORED = 1000


def is_large(discrete: Discretization) -> bool:
    """Tell whether the tangents are better not stored."""
    return bool(discrete.gradients.element.space_dimension**2 > _LARGEST_STORED)


class Flux:
    """S(g), tested with the functions of Σ_h."""

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        gradient: Gradient,
        has_offset: bool = True,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._has_offset = has_offset
        self.gradient = gradient
        self.u = relaxation.u
        self._space = discrete.gradients
        self._by_u: list[tuple[BlockDiagonal, fem.Form]] = []

    @cached_property
    def tangent(self) -> PETSc.Mat:
        """K, the derivative by g."""
        return self._blocks.shell()

    @cached_property
    def value(self) -> Expr:
        """S(g)."""
        flux = self._relaxation.flux(self.gradient.value)
        return flux + self._relaxation.at_zero() if self._has_offset else flux

    def slope(self, step: Expr) -> Expr:
        """Return S'(g) applied to a step."""
        tangent = ufl.derivative(self.value, self.gradient.value, step)
        return tangent + self._relaxation.stiffening(step)

    def form(
        self,
        name: str,
        spaces: list[fem.FunctionSpace],
        integrand: Callable[..., Expr],
        is_smoothed: bool = False,
        held: Sequence[fem.Function] = (),
    ) -> Form:
        """Compile an integral of this flux, given as a function of a test and a trial function.

        Any further Functions in it are `held`.
        """
        discrete = self._discrete
        relaxation = self._relaxation

        def write() -> ufl.Form:
            dx = discrete.law_dx(relaxation.is_constant and not is_smoothed)
            return integrand(*(ufl.Argument(V, i) for i, V in enumerate(spaces))) * dx

        key = "primal", name, self._has_offset, relaxation.key
        return discrete.form(key, write, spaces, [self.gradient.value, *relaxation.inputs, *held])

    def against(self, W: fem.FunctionSpace) -> fem.Form:
        """Return the form of the flux against the gradients of W_k."""
        return self.form("smoothed", [W], lambda w: ufl.inner(self.value, ufl.grad(w)), True)

    def by_u(self) -> list[Product]:
        """Return the derivative by u, if the law holds it."""
        if self.u is not None and not self._by_u:
            spaces = [self._space, self._discrete.broken]
            form = self.form(
                "by u", spaces, lambda T, du: ufl.inner(ufl.derivative(self.value, self.u, du), T)
            )
            self._by_u = [(BlockDiagonal(*spaces), form)]
        return [(1.0, [blocks.shell()]) for blocks, _ in self._by_u]

    def evaluate(self) -> PETSc.Vec:
        """Return the flux against each basis function."""
        form, vector = self._tested
        form.write(vector.array.reshape(-1, 1, self._space.element.space_dimension))
        return vector

    def linearize(self) -> None:
        """Assemble the tangent at the current gradient."""
        self._assemble_tangent()
        for blocks, form in self._by_u:
            set_form(blocks, form)

    def write_cells(self, cells: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h."""
        self.gradient.sandwich(self._blocks, cells)

    def energies(self, g: np.ndarray) -> np.ndarray:
        """Return (K g, g) for each component alone."""
        return self._blocks.quadratic_form(g)

    def own_tangent(self) -> np.ndarray:
        """Return the blocks of the tangent at the current gradient."""
        self._assemble_tangent()
        return self._blocks.blocks

    def formula_tangent(self) -> np.ndarray:
        """Return the same."""
        return self.own_tangent()

    def projection(self) -> fem.Function:
        """Return the L² projection of the flux on Σ_h, in the same Function every time."""
        result = self._projection
        values = self._discrete.from_moments(self.evaluate())
        result.x.array[: values.size] = values.ravel()
        result.x.scatter_forward()
        return result

    def _assemble_tangent(self) -> None:
        self._tangent_form.write(self._blocks.blocks)

    @cached_property
    def _blocks(self) -> BlockDiagonal:
        return BlockDiagonal(self._space, self._space)

    @cached_property
    def _tested(self) -> tuple[CellForm, PETSc.Vec]:
        form = self.form("value", [self._space], lambda T: ufl.inner(self.value, T))
        return CellForm(form, self.gradient.value), owned_vector(new_function(self._space))

    @cached_property
    def _tangent_form(self) -> CellForm:
        form = self.form("tangent", [self._space] * 2, lambda T, A: ufl.inner(self.slope(A), T))
        return CellForm(form, self.gradient.value)

    @cached_property
    def _projection(self) -> fem.Function:
        return new_function(self._space, name="flux")


class LeanFlux(Flux):
    """The same, with no stored K."""

    @cached_property
    def tangent(self) -> PETSc.Mat:
        """K, the derivative by g."""
        return self._action.matrix

    def write_cells(self, cells: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h."""
        set_form(cells, self._cells_form)

    def energies(self, g: np.ndarray) -> np.ndarray:
        """Return (K g, g) for each component alone."""
        return quadratic_form(self._discrete.comm, self._action.apply, g)

    def own_tangent(self) -> np.ndarray:
        """Return the blocks of the tangent at the current gradient, in a new array."""
        self._assemble_tangent()
        self._tangent_form.write(blocks := BlockDiagonal(self._space, self._space).blocks)
        return blocks

    def _assemble_tangent(self) -> None:
        self._action.assemble()

    @cached_property
    def _action(self) -> Action:
        step = new_function(self._space)
        integrand = partial(ufl.inner, self.slope(step))
        return Action(self.form("action", [self._space], integrand, held=[step]), step, self._space)

    @cached_property
    def _cells_form(self) -> fem.Form:
        spaces = [self._discrete.broken] * 2
        return self.form(
            "cells", spaces, lambda z, du: ufl.inner(self.slope(ufl.grad(du)), ufl.grad(z))
        )


class SmoothedFlux:
    """The same S(g), tested with the gradients of the functions of W_k."""

    _name = "smoothed"

    def __init__(self, discrete: Discretization, flux: Flux, W: fem.FunctionSpace) -> None:
        self.gradient = flux.gradient
        self._flux = flux
        self._space = W
        self._form = flux.form(self._name, [W], partial(self._tested, flux.value), True)

        self._parts = [self._derivative("tangent", flux.slope, discrete.gradients)]
        if flux.u is not None:
            by_u = partial(ufl.derivative, flux.value, flux.u)
            self._parts.append(self._derivative("by u", by_u, discrete.broken))
        self.tangent, *self._by_u = (part.matrix for part in self._parts)
        self._result = new_function(W)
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
        for part in self._parts:
            part.assemble()

    def _tested(self, flux: Expr, w: Expr) -> Expr:
        return ufl.inner(flux, ufl.grad(w))

    def _derivative(
        self, name: str, slope: Callable[[Expr], Expr], steps: fem.FunctionSpace
    ) -> Stored | Action:
        """Return the matrix that takes a step to a derivative of the flux, tested."""
        flux, W = self._flux, self._space
        name = f"{self._name} {name}"

        def integrand(step: Expr, w: Expr) -> Expr:
            return self._tested(slope(step), w)

        if not isinstance(flux, LeanFlux):
            return Stored(flux.form(name, [steps, W], integrand, True), steps, W)
        step = new_function(steps)
        return Action(flux.form(name, [W], partial(integrand, step), True, [step]), step, W)
