"""The broken gradient ∇_h, the lifting R and the DG gradient G = ∇_h - R, as matrices into Σ_h.

(R u, T) = ⟨[[u ⊗ n]], {T}⟩ on the interior facets + ⟨(u - u_D) ⊗ n, T⟩ on Γ_D
"""

from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.block_matrix import BlockMatrix
from ..backend.cellwise import BlockDiagonal, apply_to_cells
from ..backend.kernels import add_form
from ..backend.numbering import owned_vector
from ..backend.parallel import maximum
from ..backend.reference import mass, tabulate
from ..spaces.setting import Setting


class Gradient:
    """An affine map from V_h to Σ_h: its linear `matrix`, and its `value` at the last `update`."""

    def __init__(self, setting: Setting, matrix: PETSc.Mat, data: ufl.Form | None = None) -> None:
        self.matrix, self._setting = matrix, setting
        self.value = fem.Function(setting.gradients, name="gradient")
        self._vector = owned_vector(self.value)
        self._data = None if data is None else setting.compiler.form(data)
        self._offset = np.zeros(0, dtype=int), np.zeros(0)
        self.is_symmetric = False  # Whether the means and norms are those of the symmetric part.

    def read_data(self) -> None:
        """Lift the current Dirichlet data."""
        if self._data is not None:
            lifted = fem.assemble_vector(self._data).array
            self._offset = np.flatnonzero(lifted), lifted[lifted != 0]

    def update(self, u: PETSc.Vec) -> None:
        """Apply the map."""
        self.matrix.mult(u, self._vector)
        self.value.x.array[self._offset[0]] += self._offset[1]
        self.value.x.scatter_forward()

    def by_cell(self) -> np.ndarray:
        """Return the value by owned cell, node and component."""
        dofmap = self._setting.gradients.dofmap
        values = self.value.x.array.reshape(-1, dofmap.list.shape[1], dofmap.bs)
        return values[: self._setting.num_cells]

    def _measured(self) -> np.ndarray:
        values, dim = self.by_cell(), self._setting.dim
        if not self.is_symmetric:
            return values
        return (
            np.asarray(values + values[..., np.arange(dim * dim).reshape(dim, dim).T.ravel()]) / 2
        )

    def means(self) -> np.ndarray:
        """Return the mean of the value on each owned cell."""
        weights = mass(self._setting.gradients.ufl_element().basix_element).sum(axis=0)
        return np.einsum("i,cia->ca", weights, self._measured())

    def max_norm(self) -> float:
        """Return the maximum of |value|: exact for k ≤ 2, and on a lattice in each cell above."""
        comm, values, degree = self._setting.comm, self._measured(), self._setting.degree - 1
        samples = iter([values])
        if degree > 1:
            element = self._setting.gradients.ufl_element().basix_element
            kind = basix.LatticeType.equispaced
            basis = tabulate(
                element, basix.create_lattice(element.cell_type, 4 * degree, kind, True)
            )
            samples = (apply_to_cells(comm, row[None], values) for row in basis)
        squares = [np.einsum("cij,cij->ci", part, part).max(initial=0.0) for part in samples]
        return float(np.sqrt(maximum(comm, np.array(squares))))

    def cell_norms(self) -> np.ndarray:
        """Return the root of the mean of |value|² on each owned cell."""
        setting, values = self._setting, self._measured()
        squares = np.einsum("cia,cia->c", values, setting.mass_times(values))
        return np.asarray(np.sqrt(squares / setting.volumes))

    def mean_norm(self) -> float:
        """Return the root of the mean of |value|² over the domain."""
        return self._setting.mean(self.cell_norms() ** 2) ** 0.5


class Differentiation:
    """The three maps of a setting, each built when it is first asked for."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._u = ufl.TrialFunction(setting.broken)

    @cached_property
    def broken_blocks(self) -> BlockDiagonal:
        """∇_h, as one block for each cell."""
        blocks = BlockDiagonal(self._setting.gradients, self._setting.broken)
        add_form(blocks, self._setting.compiler.form(self._broken_form()))
        return blocks

    @cached_property
    def broken(self) -> Gradient:
        """∇_h u."""
        return Gradient(self._setting, self.broken_blocks.shell())

    @cached_property
    def dg(self) -> Gradient:
        """G u. In the Crouzeix-Raviart space jumps have mean zero, and so G = ∇_h."""
        if self._setting.is_cr:
            return self.broken
        return self._across_facets(self._broken_form() - self._lifting_form(), self._data_form())

    @cached_property
    def lifting(self) -> Gradient:
        """R u."""
        return self._across_facets(self._lifting_form(), -self._data_form())

    def _broken_form(self) -> ufl.Form:
        dx = ufl.dx(self._setting.mesh, degree=2 * self._setting.degree - 2)
        return ufl.inner(ufl.grad(self._u), self._setting.projector) * dx

    def _lifting_form(self) -> ufl.Form:
        setting, u, degree = self._setting, self._u, 2 * self._setting.degree - 1
        n, T = ufl.FacetNormal(setting.mesh), setting.projector
        interior = ufl.inner(_outer(ufl.jump(u), n("+")), ufl.avg(T)) * setting.row_dS(degree)
        return interior + setting.boundary.integral(lambda _: ufl.inner(_outer(u, n), T), degree)

    def _data_form(self) -> ufl.Form:
        setting = self._setting
        n, T = ufl.FacetNormal(setting.mesh), setting.projector
        degree = setting.operator_degree
        return setting.boundary.integral(lambda u_D: ufl.inner(_outer(u_D, n), T), degree)

    def _across_facets(self, form: ufl.Form, data: ufl.Form) -> Gradient:
        setting = self._setting
        blocks = BlockMatrix.between(setting.dual, setting.broken, setting.facets)
        add_form(blocks, setting.compiler.form(form))
        return Gradient(setting, blocks.frozen(), data)


def _outer(u: Expr, n: Expr) -> Expr:
    return ufl.outer(u, n) if u.ufl_shape else u * n
