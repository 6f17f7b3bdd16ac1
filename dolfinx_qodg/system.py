"""The nonlinear system of a scheme, with its Jacobian and the matrix that preconditions it.

    residual    Σ sign · test · response(trial u) + J(u; ·) - Eᵀ f
    Jacobian    Σ sign · test · tangent · trial + J'             applied factor by factor
    compact     ∇_hᵀ K ∇_h + J'                                  K: the tangent on Σ_h

The shift β is held fixed in the Jacobian.
"""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .algebra.block_matrix import BlockMatrix
from .algebra.cellwise import BlockDiagonal, congruence
from .algebra.kernels import add_form
from .algebra.numbering import owned_vector
from .algebra.products import Product, SumOfProducts, transposed
from .gradient import Gradients
from .loads import Load
from .penalty import Penalty
from .relaxation import Relaxation
from .setting import Setting
from .smoother import Smoothing
from .terms import Scheme
from .unknowns import Unknowns


class System:
    """F(x) = 0 for the vector x of `unknowns`, at the current stage of `relaxation`.

    Attributes:
        gradient: The scheme's g.
        jacobian: F', a shell matrix.
        compact: A symmetric positive definite matrix near F', which couples only neighbours.
        cell_part: ∇_hᵀ K ∇_h on V_h, which is all of `compact` for a conforming function.
        load_factor: Multiplies the load.
    """

    def __init__(
        self,
        setting: Setting,
        relaxation: Relaxation,
        gradients: Gradients,
        scheme: Scheme,
        smoothing: Smoothing,
        load: Load,
        alpha: float,
    ) -> None:
        self.setting, self.relaxation, self.scheme = setting, relaxation, scheme
        self.unknowns, self.gradient = Unknowns(setting), scheme.stiffness.gradient
        self.load_factor = 1.0
        self._smoothing, self._load, self._broken = smoothing, load, gradients.broken_blocks
        self._responses = list(
            dict.fromkeys([scheme.stiffness, *(t.response for t in scheme.terms)])
        )
        self._gradients = list(dict.fromkeys(response.gradient for response in self._responses))
        data = setting.boundary.integral(lambda u_D: ufl.inner(u_D, u_D), setting.operator_degree)
        self._data_norm = setting.compiler.form(data)

        V = setting.broken
        self._sum = fem.Function(V)
        self._sum_vector = owned_vector(self._sum)
        self._load_vector, self._work = self._sum_vector.duplicate(), self._sum_vector.duplicate()
        self.cell_part = BlockDiagonal(V, V)
        self._penalty = Penalty(setting, relaxation, self.unknowns.broken, alpha) if alpha else None
        self._compact = BlockMatrix.between(V, V, setting.facets if alpha else None)
        self.compact = self._compact.matrix

        products: list[Product] = [
            (sign, [test, response.tangent, response.gradient.matrix])
            for sign, test, response in scheme.terms
        ]
        if self._penalty:  # J' is the difference of two stored matrices, which spares a third.
            products += [(1.0, [self.compact]), (-1.0, [self.cell_part.shell()])]
        self._sums = [SumOfProducts(products)]
        if (Z := self.unknowns.embedding) is not None:
            self._sums.append(SumOfProducts([(1.0, [transposed(Z), self._sums[0].matrix, Z])]))
            self.compact = self._compact.matrix.ptap(Z)
        self.jacobian = self._sums[-1].matrix

    def read_data(self) -> tuple[float, float]:
        """Read the current load and Dirichlet data, and return a norm of each."""
        self._load.apply(self._smoothing.transpose, self._load_vector)
        self.unknowns.read_data()
        for gradient in self._gradients:
            gradient.read_data()
        data = self.setting.comm.allreduce(fem.assemble_scalar(self._data_norm))
        return float(self._load_vector.norm()), float(np.sqrt(data))

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        functions = [self.unknowns.u, self.unknowns.broken, *self.scheme.memory]
        functions += [gradient.value for gradient in self._gradients]
        return [f.x.array for f in dict.fromkeys(functions)] + [self.relaxation.values.value]

    def assign(self, x: PETSc.Vec, move_shift: bool = True) -> None:
        """Set u and its gradients from x, and unless told otherwise the shift β(u)."""
        self.unknowns.assign(x)
        for gradient in self._gradients:
            gradient.update(self.unknowns.broken_vector)
        if move_shift:
            self.relaxation.set_shift(
                self.gradient.max_norm() if self.relaxation.law.p > 2 else 0.0
            )

    def residual(self, out: PETSc.Vec) -> None:
        """Evaluate F at the x last assigned."""
        self._sum.x.array[:] = 0
        if self._penalty:
            fem.assemble_vector(self._sum.x.array, self._penalty.residual)
        total = self._sum_vector
        total.axpy(-self.load_factor, self._load_vector)
        for sign, test, response in self.scheme.terms:
            test.mult(response.evaluate(), self._work)
            total.axpy(sign, self._work)
        if self.unknowns.embedding is None:
            out.array[:] = total.array_r
        else:
            self.unknowns.embedding.multTranspose(total, out)

    def linearize(self) -> None:
        """Bring the three matrices up to date with the last residual."""
        for response in self._responses:
            response.linearize()
        congruence(
            self.setting.comm, self._broken.blocks, self.scheme.blocks.blocks, self.cell_part.blocks
        )
        self.cell_part.copy_to(self._compact)
        if self._penalty:
            add_form(self._compact, self._penalty.jacobian)
        self._compact.changed()
        if self.unknowns.embedding is not None:
            self._compact.matrix.ptap(self.unknowns.embedding, result=self.compact)

    def energy(self) -> float:
        """Return (K g, g), the square of the size of u in the norm of the linearised law."""
        return self.scheme.blocks.quadratic_form(self.gradient.by_cell())
