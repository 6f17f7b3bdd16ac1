"""The broken gradient ∇_h, the lifting R and the DG gradient G = ∇_h - R, as maps into Σ_h."""

from functools import cache, cached_property

from petsc4py import PETSc

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from scipy.sparse import csr_array

from ..backend.compilation.loop import read_only
from ..backend.loops.norms import write_products, write_tops
from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.lifting import Lifting, PatchedLifting
from ..backend.matrices.sparse import shell
from ..backend.mpi.numbering import Numbering, owned_sizes
from ..backend.mpi.ranks import maxima
from ..backend.mpi.sharing import new_function
from ..backend.reference import mass, tabulate
from ..laws.traits import Traits
from ..spaces.discretization import Discretization
from .gradient_rows import gradient_rows

_LATTICE = 4  # The intervals on an edge, for each degree of g, at which its maximum is sought.


class Gradient:
    """The affine map a ∇_h - b R from V_h to Σ_h, and its `value` at the last `update`."""

    def __init__(self, discrete: Discretization, a: float, b: float) -> None:
        self._discrete = discrete
        self._a = a
        self._b = b
        self._element = discrete.gradients.ufl_element().basix_element
        tables = discrete.sides, discrete.gradients, discrete.slopes, a, b
        walls = discrete.walls if b else None
        self._loops: Lifting
        if walls is None and not discrete.is_curved:
            self._loops = Lifting(*tables)
        else:
            cells = discrete.bent.cells
            cells = cells if walls is None else np.union1d(cells, walls.cells)
            self._loops = PatchedLifting(*tables, gradient_rows(discrete, cells, a, b))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The linear part."""
        discrete = self._discrete
        loops = self._loops
        sizes = owned_sizes(discrete.gradients), owned_sizes(discrete.broken)
        methods = {"mult": loops.mult, "multTranspose": loops.multTranspose}
        return shell(discrete.comm, sizes, multiplied_out=self._assembled, **methods)

    @cached_property
    def value(self) -> fem.Function:
        """The image of the u that was last passed to `update`."""
        return new_function(self._discrete.gradients, name="gradient")

    def update(self, u: fem.Function) -> None:
        """Apply the map, with the Dirichlet data as last read. It leaves out the ghost cells."""
        self._loops.apply(u.x.array, self._discrete.data, self.value.x.array)

    def sandwich(self, K: BlockDiagonal, out: BlockDiagonal) -> None:
        """Write ∇_hᵀ K ∇_h."""
        self._loops.sandwich(K, out)

    def _assembled(self) -> PETSc.Mat:
        return self._entries.copy()

    @cached_property
    def _entries(self) -> PETSc.Mat:
        discrete = self._discrete
        rows = gradient_rows(discrete, np.arange(discrete.num_cells), self._a, self._b).on_u
        numbering = Numbering.of(discrete.broken)
        columns = numbering.unknowns(np.arange(len(numbering.numbers))).ravel()[rows.indices]
        sizes = owned_sizes(discrete.gradients), owned_sizes(discrete.broken)
        matrix = csr_array((rows.data, columns, rows.indptr), (rows.shape[0], sizes[1][1]))
        matrix.sort_indices()
        csr = (*(k.astype(PETSc.IntType) for k in (matrix.indptr, matrix.indices)), matrix.data)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=discrete.comm)

    def by_cell(self) -> np.ndarray:
        """Return the value by owned cell, node and component."""
        return self._by_cell

    @cached_property
    def _by_cell(self) -> np.ndarray:
        dofmap = self._discrete.gradients.dofmap
        values = self.value.x.array.reshape(-1, dofmap.list.shape[1], dofmap.bs)
        return values[: self._discrete.num_cells]

    def means(self) -> np.ndarray:
        """Return the mean of the value by owned cell, component and direction."""
        discrete = self._discrete
        weights = mass(self._element).sum(axis=0)
        means = np.einsum("i,cia->ca", weights, self.by_cell())
        return np.asarray(means.reshape(-1, discrete.width, discrete.dim))

    def max_norm(self, traits: Traits) -> np.ndarray:
        """Return the largest norm that each component sees: exact for k ≤ 2, else on a lattice."""
        return np.asarray(np.sqrt(maxima(self._discrete.comm, self._top_squares(traits).T)))

    def write_top_derivative(self, traits: Traits, out: PETSc.Vec) -> None:
        """Write the derivative by u of the logarithm of the first component's `max_norm`."""
        discrete = self._discrete
        squares = self._top_squares(traits)[0]
        tops = discrete.comm.allgather(float(squares.max(initial=0.0)))
        by_g = self._by_g
        by_g.zeroEntries()
        if discrete.comm.rank == np.argmax(tops) and max(tops) > 0:
            cell = squares.argmax()
            basis = _lattice(self._element)
            at_points = self._strain(traits, basis @ self.by_cell()[cell])
            weighted = at_points * traits.metric[0].repeat(discrete.dim)
            point = (weighted * at_points).sum(axis=1).argmax()
            by_cell = by_g.array.reshape(self.by_cell().shape)
            by_cell[cell] = np.outer(basis[point], weighted[point] / max(tops))
        self.matrix.multTranspose(by_g, out)

    @cached_property
    def _by_g(self) -> PETSc.Vec:
        return self.matrix.createVecLeft()

    def _top_squares(self, traits: Traits) -> np.ndarray:
        """Return the square of the largest norm, by component and owned cell."""
        discrete = self._discrete
        basis = _lattice(self._element)
        g = read_only(self._strain(traits, self.by_cell())).ravel()
        tops = np.empty((discrete.width, discrete.num_cells))
        write_tops(discrete.comm, discrete.sides.sizes, basis, traits.metric, g, tops)
        return tops

    def cell_norms(self, traits: Traits) -> np.ndarray:
        """Return the root mean square of the norm that each component sees, by owned cell."""
        return np.asarray(np.sqrt(self._cell_squares(traits, self.by_cell())))

    def mean_norm(self, traits: Traits, less: np.ndarray | None = None) -> np.ndarray:
        """Return the same over the domain, `less` another value in the layout of `by_cell`."""
        values = self.by_cell() if less is None else self.by_cell() - less
        return np.asarray(np.sqrt(self._discrete.mean(self._cell_squares(traits, values))))

    def cell_products(self, g: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the mean of g_a · other_a by cell and component, for values as in `by_cell`.

        A bent cell counts as a straight one.
        """
        discrete = self._discrete
        matrix = read_only(mass(self._element))
        products = np.empty((discrete.num_cells, discrete.width))
        factors = read_only(g).ravel(), read_only(other).ravel()
        write_products(discrete.comm, discrete.sides.sizes, matrix, *factors, products)
        return products

    def _cell_squares(self, traits: Traits, values: np.ndarray) -> np.ndarray:
        strain = self._strain(traits, values)
        return traits.combined(self.cell_products(strain, strain))

    def _strain(self, traits: Traits, values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, self._discrete.width, self._discrete.dim)
        return traits.strain(rows).reshape(values.shape)


class GradientMaps:
    """The three maps: the `broken` ∇_h, the `dg` gradient G and the `lifting` R."""

    def __init__(self, discrete: Discretization) -> None:
        self.broken = Gradient(discrete, 1, 0)
        self.lifting = Gradient(discrete, 0, -1)
        # In the Crouzeix-Raviart space jumps have no moments, and so G = ∇_h, but for weak data.
        is_broken = discrete.fixes_nodes and not discrete.boundary.has_walls
        self.dg = self.broken if is_broken else Gradient(discrete, 1, 1)


@cache
def _lattice(element: FiniteElement) -> np.ndarray:
    """Return the basis at the points where the largest norm is sought."""
    if element.degree <= 1:
        return np.eye(element.dim)
    kind = basix.LatticeType.equispaced
    points = basix.create_lattice(element.cell_type, _LATTICE * element.degree, kind, True)
    return np.ascontiguousarray(tabulate(element, points))
