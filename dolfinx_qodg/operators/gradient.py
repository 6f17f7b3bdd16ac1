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

from ..backend.loops.lifting import Lifting
from ..backend.matrices.assembled import assemble_once
from ..backend.matrices.cellwise import BlockDiagonal, apply_to_cells
from ..backend.matrices.sparse import shell
from ..backend.mpi.numbering import owned_sizes
from ..backend.mpi.ranks import maxima
from ..backend.mpi.sharing import new_function
from ..backend.reference import mass, tabulate
from ..laws.traits import Traits
from ..spaces.setting import Setting


class Gradient:
    """The affine map a ∇_h - b R from V_h to Σ_h, and its `value` at the last `update`."""

    def __init__(self, setting: Setting, a: float, b: float) -> None:
        self._setting, self._a, self._b = setting, a, b
        self._loops = Lifting(setting.sides, setting.gradients, setting.slopes, a, b)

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
        return new_function(self._setting.gradients, name="gradient")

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

    def means(self) -> np.ndarray:
        """Return the mean of the value by owned cell, component and direction."""
        setting = self._setting
        weights = mass(setting.gradients.ufl_element().basix_element).sum(axis=0)
        means = np.einsum("i,cia->ca", weights, self.by_cell())
        return np.asarray(means.reshape(-1, setting.width, setting.dim))

    def max_norm(self, traits: Traits) -> np.ndarray:
        """Return the largest norm that each component sees: exact for k ≤ 2, else on a lattice."""
        setting, values = self._setting, self._strain(traits)
        samples = iter([values])
        if setting.degree > 2:
            lattice = _lattice(setting.gradients.ufl_element().basix_element)
            samples = (apply_to_cells(setting.comm, x, values) for x in np.array_split(lattice, 4))
        tops = np.zeros(setting.width)
        for part in samples:
            rows = part.reshape(-1, setting.width, setting.dim)
            squares = traits.combined(np.einsum("cax,cax->ca", rows, rows))
            tops = np.maximum(tops, maxima(setting.comm, squares))
        return np.asarray(np.sqrt(tops))

    def cell_norms(self, traits: Traits) -> np.ndarray:
        """Return the root mean square of the norm that each component sees, by owned cell."""
        setting, values = self._setting, self._strain(traits)
        shape = *values.shape[:2], setting.width, setting.dim
        weighted = setting.mass_times(values)
        squares = np.einsum("ciax,ciax->ca", values.reshape(shape), weighted.reshape(shape))
        return np.asarray(np.sqrt(traits.combined(squares) / setting.volumes[:, None]))

    def mean_norm(self, traits: Traits) -> np.ndarray:
        """Return the same over the domain."""
        return np.asarray(np.sqrt(self._setting.mean(self.cell_norms(traits) ** 2)))

    def _strain(self, traits: Traits) -> np.ndarray:
        values = self.by_cell()
        rows = values.reshape(-1, self._setting.width, self._setting.dim)
        return traits.strain(rows).reshape(values.shape)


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
