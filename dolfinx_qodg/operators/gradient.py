"""The broken gradient ∇_h, the lifting R and the DG gradient G = ∇_h - R, as maps into Σ_h.

(R u, T) = ⟨[[u ⊗ n]], {T}⟩ on the interior facets + ⟨(u - u_D) ⊗ n, T⟩ on Γ_D
"""

from functools import cache, cached_property

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.assembled import assemble_once
from ..backend.cellwise import BlockDiagonal, apply_to_cells
from ..backend.lifting import Lifting
from ..backend.numbering import owned_sizes
from ..backend.parallel import maximum
from ..backend.reference import mass, tabulate
from ..backend.sparse import shell
from ..spaces.setting import Setting


class Gradient:
    """The affine map a ∇_h - b R from V_h to Σ_h, and its `value` at the last `update`."""

    def __init__(self, setting: Setting, a: float, b: float) -> None:
        self._setting, self._a, self._b = setting, a, b
        self._loops = Lifting(setting.sides, setting.gradients, setting.slopes, a, b)
        self.is_symmetric = False  # Whether the means and norms are those of the symmetric part.

    def form(self, u: Expr) -> ufl.Form:
        """Return the nodal values of the image of u, or for a trial function the linear part."""
        setting = self._setting
        n, T, degree = ufl.FacetNormal(setting.mesh), setting.projector, setting.operator_degree

        def on_boundary(u_D: Expr) -> Expr:
            return ufl.inner(_outer(u if isinstance(u, ufl.Argument) else u - u_D, n), T)

        broken = ufl.inner(ufl.grad(u), T) * ufl.dx(degree=2 * setting.degree - 2)
        lifted = ufl.inner(_outer(ufl.jump(u), n("+")), ufl.avg(T)) * ufl.dS(degree=degree)
        lifted += setting.boundary.integral(on_boundary, degree)
        return sum(c * part for c, part in ((self._a, broken), (-self._b, lifted)) if c)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The linear part."""
        setting, loops = self._setting, self._loops
        sizes = owned_sizes(setting.gradients), owned_sizes(setting.broken)
        methods = {"mult": loops.mult, "multTranspose": loops.multTranspose}
        return shell(setting.comm, sizes, multiplied_out=self._assembled, **methods)

    @cached_property
    def value(self) -> fem.Function:
        """The image of the u that was last passed to `update`."""
        return fem.Function(self._setting.gradients, name="gradient")

    def update(self, u: fem.Function) -> None:
        """Apply the map, with the Dirichlet data as last read. It leaves out the ghost cells."""
        data = self._setting.data
        self._loops.apply(u.x.array, data.at_nodes, self.value.x.array)

    def sandwich(self, K: BlockDiagonal, out: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h."""
        self._loops.sandwich(K, out)

    def _assembled(self) -> PETSc.Mat:
        return self._entries.copy()

    @cached_property
    def _entries(self) -> PETSc.Mat:
        compiler = self._setting.compiler
        return assemble_once(compiler.form(self.form(ufl.TrialFunction(self._setting.broken))))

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
            lattice = _lattice(self._setting.gradients.ufl_element().basix_element)
            samples = (apply_to_cells(comm, rows, values) for rows in np.array_split(lattice, 4))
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
    """The three maps of a setting: the `broken` ∇_h, the `dg` gradient G and the `lifting` R."""

    def __init__(self, setting: Setting) -> None:
        self.broken, self.lifting = Gradient(setting, 1, 0), Gradient(setting, 0, -1)
        # In the Crouzeix-Raviart space jumps have no moments, and so G = ∇_h.
        self.dg = self.broken if setting.is_cr else Gradient(setting, 1, 1)


@cache
def _lattice(element: FiniteElement) -> np.ndarray:
    kind = basix.LatticeType.equispaced
    return tabulate(
        element, basix.create_lattice(element.cell_type, 4 * element.degree, kind, True)
    )


def _outer(u: Expr, n: Expr) -> Expr:
    return ufl.outer(u, n) if u.ufl_shape else u * n
