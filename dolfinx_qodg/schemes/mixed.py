"""The mixed schemes: (D(σ) - g, T) = 0 and (σ, G z) + J(u; z) = ⟨f, E z⟩ for all T and z.

    ldg    g = G u
    iidg   g = ∇_h u

The first equation is solved in each cell, which makes σ a function of g. On curved cells
(σ, G z) is no longer (σ, ∇E z), and the latter is taken: it keeps the fluxes in balance.
"""

from collections.abc import Callable
from functools import cache, partial

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.compilation.compiler import Form
from ..backend.loops.cell_solver import CellSolver, Units
from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.forms import set_form
from ..backend.matrices.products import Product, SumOfProducts, transposed
from ..backend.mpi.sharing import new_function
from ..backend.reference import mass
from ..laws.relaxation import Relaxation
from ..operators.gradient import Gradient, GradientMaps
from ..operators.smoothing_map import SmoothingMap
from ..spaces.discretization import Discretization
from .scheme import Pairing, Scheme


def mixed_scheme(
    name: str,
    discrete: Discretization,
    relaxation: Relaxation,
    gradients: GradientMaps,
    E: SmoothingMap,
) -> Scheme:
    """Return a mixed scheme. As σ lies in Σ_h, it needs E on curved cells only."""
    respond = partial(EliminatedFlux, discrete, relaxation)
    flux = respond(gradients.broken if name == "iidg" and not discrete.is_cr else gradients.dg)
    pairing = Pairing(1.0, transposed(gradients.dg.matrix), flux)
    if discrete.is_curved:
        pairing = Pairing(1.0, E.transpose, SmoothedSigma(discrete, flux, E.space))
    is_stable = flux.gradient is gradients.dg
    return Scheme([pairing], flux, respond, lambda: flux.sigma, [flux], [flux.sigma], is_stable)


class EliminatedFlux:
    """The σ in Σ_h whose D(σ) has the projection g, tested with the functions of Σ_h."""

    def __init__(
        self, discrete: Discretization, relaxation: Relaxation, gradient: Gradient
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self.gradient = gradient
        space = discrete.gradients
        self.sigma = sigma = new_function(space, name="flux")
        self._by_u: list[tuple[BlockDiagonal, fem.Form]] = []
        D = cache(lambda: relaxation.gradient(sigma))
        self._slope = self._projected(
            "tangent", lambda step: ufl.derivative(D(), sigma, step), space
        )
        forms = [self._projected("value", D), self._slope]
        self._at_zero = (
            None if relaxation.law.is_built_in else self._projected("offset", relaxation.at_zero)
        )
        self._mass = np.kron(mass(space.ufl_element().basix_element), np.eye(space.dofmap.bs))
        self._solver = CellSolver(discrete.comm, forms, sigma, self._mass)
        self.blocks = BlockDiagonal(space, space)
        self.tangent = self.blocks.shell()
        self._result = self.tangent.createVecLeft()

    def _projected(self, name: str, field: Callable[..., Expr], *trial: fem.FunctionSpace) -> Form:
        """Compile the nodal values of a field's projection. It may take a trial function."""
        discrete = self._discrete
        relaxation = self._relaxation

        def write() -> ufl.Form:
            value = field(*map(ufl.TrialFunction, trial))
            return ufl.inner(value, discrete.projector) * discrete.law_dx(relaxation.is_constant)

        inputs = [self.sigma, *relaxation.inputs]
        return discrete.form(
            ("mixed", name, relaxation.key), write, [discrete.dual, *trial], inputs
        )

    def against(self, W: fem.FunctionSpace) -> fem.Form:
        """Return the form of σ against the gradients of W_k."""
        discrete = self._discrete
        sigma = self.sigma
        return discrete.form(
            "mixed, smoothed",
            lambda: ufl.inner(sigma, ufl.grad(ufl.TestFunction(W))) * discrete.operator_dx,
            [W],
            [sigma],
        )

    def by_u(self) -> list[Product]:
        """Return the derivative by u, if the law holds it: a change of D acts as one of -g."""
        discrete = self._discrete
        relaxation = self._relaxation

        def slope(du: Expr) -> Expr:
            return ufl.derivative(
                relaxation.gradient(self.sigma) + relaxation.at_zero(), relaxation.u, du
            )

        if relaxation.u is not None:
            form = self._projected("by u", slope, discrete.broken)
            self._by_u = [(BlockDiagonal(discrete.gradients, discrete.broken), form)]
        return [(-1.0, [self.tangent, blocks.shell()]) for blocks, _ in self._by_u]

    def evaluate(self) -> PETSc.Vec:
        """Solve for σ, and return it against each basis function."""
        g = self.gradient.by_cell()
        if self._at_zero is not None:
            g = g - fem.assemble_vector(self._at_zero).array[: g.size].reshape(g.shape)
        sigma = self._solver.solve(g.reshape(-1, len(self._mass)), self._units())
        self._result.array[:] = self._discrete.mass_times(sigma.reshape(g.shape)).ravel()
        return self._result

    def linearize(self) -> None:
        """Form the tangent, the mass matrix times dσ/dg."""
        blocks = self.blocks.blocks
        self._solver.weighted_inverse(self._units(), blocks)
        if (stiffening := self._relaxation.numbers.stiffening).any():
            gains = self._by_entry(stiffening * self._relaxation.sizes())
            blocks += gains[:, :, None] * self._mass
        blocks *= self._discrete.volumes[:, None, None]
        for by_u, form in self._by_u:
            set_form(by_u, form)

    def write_cells(self, cells: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h."""
        self.gradient.sandwich(self.blocks, cells)

    def energies(self, g: np.ndarray) -> np.ndarray:
        """Return (K g, g) for each component alone."""
        return self.blocks.quadratic_form(g)

    def own_tangent(self) -> np.ndarray:
        """Return the blocks of the tangent at the current gradient."""
        self.evaluate()
        self.linearize()
        return self.blocks.blocks

    def formula_tangent(self) -> np.ndarray:
        """Return the mass matrix times D′, at the flux that `gradient` holds."""
        blocks = self.blocks.blocks
        sigma = self.sigma.x.array
        sigma[:] = self.gradient.value.x.array
        set_form(self.blocks, self._slope)
        sigma[:] = 0
        return np.asarray(self._discrete.volumes[:, None, None] * (self._mass @ blocks))

    def _units(self) -> Units:
        relaxation = self._relaxation
        pivot = relaxation.numbers.pivot
        links = relaxation.traits.links
        return Units(
            g=self._by_entry(pivot),
            sigma=self._by_entry(pivot * relaxation.sizes()),
            sets=self._by_entry(np.unique(links)[:, None] == links),
        )

    def _by_entry(self, values: np.ndarray) -> np.ndarray:
        """Repeat each component's value, along the last axis, for all its entries in a cell."""
        discrete = self._discrete
        return values.take(np.arange(len(self._mass)) // discrete.dim % discrete.width, axis=-1)


class SmoothedSigma:
    """The same σ, tested with the gradients of the functions of W_k."""

    def __init__(
        self, discrete: Discretization, flux: EliminatedFlux, W: fem.FunctionSpace
    ) -> None:
        self.gradient = flux.gradient
        self._flux = flux
        # The dual basis over the volume turns the flux's moments back into σ.
        self._blocks = BlockDiagonal(discrete.gradients, W)
        spaces = [discrete.dual, W]
        T, w = (ufl.Argument(V, i) for i, V in enumerate(spaces))
        form = discrete.form(
            "mixed, dual", lambda: ufl.inner(T, ufl.grad(w)) * discrete.operator_dx, spaces, []
        )
        set_form(self._blocks, form)
        self._blocks.blocks /= discrete.volumes[:, None, None]
        self._to_gradients = transposed(self._blocks.shell())
        self._product = SumOfProducts([(1.0, [self._to_gradients, flux.tangent])])
        self.tangent = self._product.matrix
        self._result = self._to_gradients.createVecLeft()

    def by_u(self) -> list[Product]:
        """Return the derivative by u, if the law holds it."""
        return [(factor, [self._to_gradients, *rest]) for factor, rest in self._flux.by_u()]

    def evaluate(self) -> PETSc.Vec:
        """Solve for σ, and return it against the gradient of each basis function."""
        self._to_gradients.mult(self._flux.evaluate(), self._result)
        return self._result

    def linearize(self) -> None:
        """Do nothing: the tangent follows that of the flux."""
