"""The nonlinear system of a scheme, with its Jacobian and the matrix that preconditions it.

    residual    Σ sign · test · response(trial u) + J(u; ·) - Eᵀ f
    Jacobian    Σ sign · test · tangent · trial + J'             applied factor by factor
    compact     ∇_hᵀ K ∇_h + J'                                  K: the tangent on Σ_h

The shift β and the size c of the law lag: they are held fixed in the Jacobian.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from ..backend.block_matrix import BlockMatrix
from ..backend.cellwise import BlockDiagonal
from ..backend.kernels import add_form, assemble_into
from ..backend.numbering import owned_vector
from ..backend.products import Product, SumOfProducts, transposed
from ..laws.constitutive import InverseLaw, Law
from ..laws.relaxation import Relaxation
from ..operators.gradient import Differentiation
from ..operators.loads import Load, RightSide
from ..operators.penalty import Penalty
from ..operators.smoother import Enrichment
from ..spaces.setting import Setting
from .hierarchy import CoarseSpaces
from .law_size import LawSize
from .terms import Builder
from .unknowns import Unknowns


class System:
    """F(x) = 0 for the vector x of `unknowns`, at the current stage of `relaxation`.

    Attributes:
        jacobian: F', a shell matrix.
        compact: A symmetric positive definite matrix near F', which couples only neighbours.
        load_factor: Multiplies the load.
    """

    def __init__(
        self,
        setting: Setting,
        law: Law | InverseLaw,
        loads: Load,
        build: Builder,
        alpha: float | None,
        averaging: str,
        u: fem.Function,
    ) -> None:
        self.setting, self.law, self.alpha, self.load_factor = setting, law, alpha, 1.0
        self.unknowns, self._E = Unknowns(setting, u), Enrichment(setting, averaging)
        self._load = RightSide(setting, self._E.space, loads)
        self.has_points = self._load.has_points
        self.relaxation, gradients = Relaxation(setting.mesh, law), Differentiation(setting)
        self._scheme = scheme = build(setting, self.relaxation, gradients, self._E)
        self._stiffness, self._broken_gradient = scheme.stiffness, gradients.broken_blocks
        self.gradient, self._tangent = self._stiffness.gradient, self._stiffness.blocks
        self.g, self.broken, self.flux = self.gradient.value, self.unknowns.broken, scheme.flux
        responses = self._stiffness, *(term.response for term in scheme.terms)
        self._responses = list(dict.fromkeys(responses))
        self._gradients = list(dict.fromkeys(response.gradient for response in self._responses))
        data = setting.boundary.integral(lambda u_D: ufl.inner(u_D, u_D), setting.operator_degree)
        self._data_norm = setting.compiler.form(data)

        V = setting.broken
        self._sum = fem.Function(V)
        self._sum_vector = owned_vector(self._sum)
        self._load_vector, self._work = self._sum_vector.duplicate(), self._sum_vector.duplicate()
        self._cell_part, self._penalty = BlockDiagonal(V, V), None
        if alpha != 0:
            self._penalty = Penalty(setting, self.relaxation, self.broken, alpha)
        self.law_size = LawSize(setting, self.relaxation, scheme, self._penalty)
        self.local_sizes = self.law_size.local
        self._compact = BlockMatrix.between(V, V, setting.facets if self._penalty else None)
        self.compact = self._compact.matrix

        products: list[Product] = [
            (sign, [test, response.tangent, response.gradient.matrix])
            for sign, test, response in scheme.terms
        ]
        if self._penalty:  # J' is the difference of two stored matrices, which spares a third.
            products += [(1.0, [self.compact]), (-1.0, [self._cell_part.shell()])]
        self._sums = [SumOfProducts(products)]
        if (Z := self.unknowns.embedding) is not None:
            self._sums.append(SumOfProducts([(1.0, [transposed(Z), self._sums[0].matrix, Z])]))
            self.compact = self._compact.matrix.ptap(Z)
        self.jacobian = self._sums[-1].matrix

    @property
    def shift(self) -> float:
        """β."""
        return self.relaxation["shift"]

    def read_data(self) -> tuple[float, float]:
        """Read the current load and Dirichlet data, and return a norm of each."""
        self._load.apply(self._E.transpose, self._load_vector)
        self.unknowns.read_data()
        for gradient in self._gradients:
            gradient.read_data()
        data = self.setting.comm.allreduce(fem.assemble_scalar(self._data_norm))
        return float(self._load_vector.norm()), float(np.sqrt(data))

    def clear(self, x: PETSc.Vec) -> None:
        """Take the solution 0."""
        x.zeroEntries()
        self.assign(x)
        for function in self._scheme.memory:
            function.x.array[:] = 0

    def smoothed(self) -> fem.Function:
        """Return E u, with the Dirichlet data on Γ_D."""
        return self._E.apply_with_data(self.broken)

    def defect(self) -> fem.Function:
        """Return ⟨f, w⟩ - (S(g), ∇w) for the basis w of W_k, with the values of ghosts too."""
        W, flux = self._E.space, self._stiffness.value
        result, tested = self._load.assemble(), fem.Function(W)
        form = ufl.inner(flux, ufl.grad(ufl.TestFunction(W))) * self.setting.operator_dx
        assemble_into(tested, self.setting.compiler.form(form))
        tested.x.scatter_reverse(la.InsertMode.add)
        result.x.array[:] -= tested.x.array
        result.x.scatter_forward()
        return result

    def hierarchy(self, enough: int) -> CoarseSpaces:
        """Return the coarse spaces of the multigrid method."""
        return CoarseSpaces(
            self.setting, self.law, self.unknowns.numbering, self._cell_part, enough
        )

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        functions = [self.unknowns.u, self.broken, *self._scheme.memory]
        functions += [gradient.value for gradient in self._gradients]
        return [f.x.array for f in dict.fromkeys(functions)] + self.lagged()

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays that hold β and c."""
        arrays = [self.relaxation.values.value, self.relaxation.sizes()]
        if self._penalty and self._penalty.size is not None:
            arrays.append(self._penalty.size.x.array)
        return arrays

    def assign(self, x: PETSc.Vec, move_lagged: bool = True) -> None:
        """Set u and its gradients from x, and unless told otherwise β(u) and c(u)."""
        self.unknowns.assign(x)
        for gradient in self._gradients:
            gradient.update(self.unknowns.broken_vector)
        if move_lagged:
            is_measured = not self.law.is_built_in and self.relaxation["theta"] == 1
            top = self.gradient.max_norm() if self.law.p > 2 or is_measured else 0.0
            self.relaxation.set_shift(top if self.law.p > 2 else 0.0)
            if is_measured and top > 0:
                self.law_size.follow(top)

    def mean_flux(self) -> float:
        """Return the root mean square of the cells' mean fluxes."""
        return self.setting.mean(self.setting.cell_means(self._stiffness.evaluate()) ** 2) ** 0.5

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the x last assigned."""
        self._sum.x.array[:] = 0
        if self._penalty:
            fem.assemble_vector(self._sum.x.array, self._penalty.residual)
        total = self._sum_vector
        total.axpy(-self.load_factor, self._load_vector)
        for sign, test, response in self._scheme.terms:
            test.mult(response.evaluate(), self._work)
            total.axpy(sign, self._work)
        if self.unknowns.embedding is None:
            out.array[:] = total.array_r
        else:
            self.unknowns.embedding.multTranspose(total, out)

    def linearize(self, is_first: bool = True) -> None:
        """Bring the three matrices up to date with the last residual.

        For p < 2 the steps after the first lean towards the secant where the tangent overshoots.
        """
        for response in self._responses:
            response.linearize()
        self._cell_part.set_congruence(self._broken_gradient, self._tangent)
        self._cell_part.copy_to(self._compact)
        if self._penalty:
            if is_first or self.relaxation["exponent"] >= 2:
                self._penalty.before.x.array[:] = self.broken.x.array
            add_form(self._compact, self._penalty.jacobian)
            self._penalty.before.x.array[:] = self.broken.x.array
        self._compact.changed()
        if self.unknowns.embedding is not None:
            self._compact.matrix.ptap(self.unknowns.embedding, result=self.compact)

    def energy(self) -> float:
        """Return (K g, g), the square of the size of u in the norm of the linearised law."""
        # S(0) may leave nothing but its own rounding in u.
        return (
            self._tangent.quadratic_form(self.gradient.by_cell()) + 1e-6 * self.law_size.rest_energy
        )
