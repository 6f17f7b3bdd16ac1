"""The nonlinear system of a scheme, with its Jacobian and the matrix that preconditions it.

    residual    Σ sign · test · response(trial u) + J(u; ·) - Eᵀ f
    Jacobian    Σ sign · test · tangent · trial + J'             applied factor by factor
    compact     ∇_hᵀ K ∇_h + J'                                  K: the tangent on Σ_h

The shift β and the size c of the law lag: they are held fixed in the Jacobian.
"""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..backend.block_matrix import BlockMatrix
from ..backend.cellwise import BlockDiagonal, congruence
from ..backend.kernels import add_form
from ..backend.numbering import owned_vector
from ..backend.products import Product, SumOfProducts, transposed
from ..laws.relaxation import Relaxation, Stage
from ..operators.gradient import Gradients
from ..operators.loads import Load
from ..operators.penalty import Penalty
from ..operators.smoother import Smoothing
from ..spaces.setting import Setting
from .law_size import LawSize
from .terms import Scheme
from .unknowns import Unknowns

_FREE_MOVES = 30  # After that c only rises in a stage, or a kink in the law could make it cycle.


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
        alpha: float | None,
        u: fem.Function,
    ) -> None:
        self.setting, self.relaxation, self.scheme = setting, relaxation, scheme
        self.unknowns, self.gradient = Unknowns(setting, u), scheme.stiffness.gradient
        self.load_factor, self.has_points = 1.0, load.has_points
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
        self._penalty = None
        if alpha != 0:
            self._penalty = Penalty(setting, relaxation, self.unknowns.broken, alpha)
        self.law_size = None
        if not relaxation.law.is_built_in:
            self.law_size = LawSize(setting, relaxation, scheme.respond)
        self._moves, self._rest_energy, self._rest_gradient = 0, 0.0, 0.0
        self._compact = BlockMatrix.between(V, V, setting.facets if self._penalty else None)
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

    @cached_property
    def _before(self) -> fem.Function:
        return fem.Function(self.setting.broken)

    def read_data(self) -> tuple[float, float]:
        """Read the current load and Dirichlet data, and return a norm of each."""
        self._load.apply(self._smoothing.transpose, self._load_vector)
        self.unknowns.read_data()
        for gradient in self._gradients:
            gradient.read_data()
        data = self.setting.comm.allreduce(fem.assemble_scalar(self._data_norm))
        return float(self._load_vector.norm()), float(np.sqrt(data))

    def read_law(self, slope: float) -> float:
        """Measure a user's law at one |A|, and return the gradient that S(0) amounts to."""
        if self.law_size is None:
            return 0.0
        self.relaxation.sizes()[:] = 1
        self._resize(self.law_size.at(slope))
        sizes, volumes = self.relaxation.sizes()[: self.setting.num_cells], self.setting.volumes
        flux = self.law_size.flux_at_zero() / sizes
        flux[flux < 1e-30 * slope * self.relaxation.viscosity(slope)] = 0
        sums = np.array([volumes @ flux**2, volumes @ (sizes * flux), volumes.sum()])
        square, work, volume = self.setting.comm.allreduce(sums)
        self._rest_gradient = self.relaxation.slope_for(np.sqrt(square / volume))
        self._rest_energy = work * self._rest_gradient
        return self._rest_gradient

    def is_power_like(self, slope: float) -> bool:
        """Tell whether the law grows hardly faster than its p says, around a slope."""
        if self.law_size is None:
            return True
        change = self.law_size.at(4 * slope) / self.law_size.at(slope / 2)
        return self.setting.comm.allreduce(bool(np.all(change < 3)), MPI.LAND)

    def select(self, stage: Stage) -> None:
        """Make `stage` the current member of the family of laws."""
        self.relaxation.select(stage)
        self._moves = 0

    def state(self) -> list[np.ndarray]:
        """Return the arrays that make up a solution, to be saved and written back."""
        functions = [self.unknowns.u, self.unknowns.broken, *self.scheme.memory]
        functions += [gradient.value for gradient in self._gradients]
        return [f.x.array for f in dict.fromkeys(functions)] + self.lagged()

    def lagged(self) -> list[np.ndarray]:
        """Return the arrays that hold β and c."""
        arrays = [self.relaxation.values.value, self.relaxation.sizes()]
        if self._penalty and self._penalty.size is not None:
            arrays.append(self._penalty.size.x.array)
        return arrays

    def assign(self, x: PETSc.Vec, move_shift: bool = True) -> None:
        """Set u and its gradients from x, and unless told otherwise β(u) and c(u)."""
        self.unknowns.assign(x)
        for gradient in self._gradients:
            gradient.update(self.unknowns.broken_vector)
        if not move_shift:
            return
        relaxation, is_shifted = self.relaxation, self.relaxation.law.p > 2
        top = self.gradient.max_norm() if is_shifted or self.law_size else 0.0
        relaxation.set_shift(top if is_shifted else 0.0)
        if self.law_size and relaxation["theta"] == 1 and top > 0:
            sizes = self.law_size.for_penalty(self.gradient, top)
            self._moves += 1
            if self._moves > _FREE_MOVES:
                sizes = np.fmax(sizes, relaxation.sizes()[: len(sizes)])
            self._resize(sizes)

    def _resize(self, sizes: np.ndarray) -> None:
        """Set c. Where the law overflows it stays as it was."""
        held = self.relaxation.sizes()[: len(sizes)]
        np.copyto(held, sizes, where=(sizes > 0) & (sizes < np.inf))
        if self._penalty:
            self._penalty.resize(held)

    def local_size(self) -> fem.Function | float:
        """Return the size of the law at each cell's own gradient."""
        if self.law_size is None:
            return 1.0
        size, top = fem.Function(self.relaxation.size.function_space), self.gradient.max_norm()
        size.x.array[: self.setting.num_cells] = self.law_size.near(self.gradient, top or 1.0)[0]
        size.x.scatter_forward()
        return size

    def mean_flux(self) -> float:
        """Return the root mean square of the cells' mean fluxes."""
        tested = self.scheme.stiffness.evaluate().array_r.reshape(self.gradient.by_cell().shape)
        volumes = self.setting.volumes
        sums = np.array([(tested.sum(axis=1) ** 2 / volumes[:, None]).sum(), volumes.sum()])
        square, volume = self.setting.comm.allreduce(sums)
        return float(np.sqrt(square / volume))

    def slope(self, x: PETSc.Vec) -> float:
        """Return the size of the gradient, kept above rounding where u is nearly constant."""
        natural = x.norm(PETSc.NormType.INFINITY) / self.setting.diameter + self._rest_gradient
        return max(self.gradient.mean_norm(), 1e-3 * natural)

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

    def linearize(self, is_first: bool = True) -> None:
        """Bring the three matrices up to date with the last residual.

        For p < 2 the steps after the first lean towards the secant where the tangent overshoots.
        """
        for response in self._responses:
            response.linearize()
        congruence(
            self.setting.comm,
            self._broken.blocks,
            self.scheme.stiffness.blocks.blocks,
            self.cell_part.blocks,
        )
        self.cell_part.copy_to(self._compact)
        if self._penalty:
            is_careful = self.relaxation["exponent"] < 2
            before = self._before if is_careful and not is_first else None
            add_form(self._compact, self._penalty.jacobian(before))
            if is_careful:
                self._before.x.array[:] = self.unknowns.broken.x.array
        self._compact.changed()
        if self.unknowns.embedding is not None:
            self._compact.matrix.ptap(self.unknowns.embedding, result=self.compact)

    def energy(self) -> float:
        """Return (K g, g), the square of the size of u in the norm of the linearised law."""
        energy = self.scheme.stiffness.blocks.quadratic_form(self.gradient.by_cell())
        return energy + 1e-6 * self._rest_energy  # S(0) may leave nothing but its rounding in u.
