"""Crouzeix-Raviart as a subspace of V_h: u = Z x + data, and the equations are Zᵀ F."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.cellwise import apply_to_cells
from ..backend.matrices.products import SumOfProducts, multiplied_out, transposed
from ..backend.matrices.restricted import Restricted
from ..backend.mpi.numbering import Numbering
from ..backend.mpi.sharing import new_vector
from ..spaces.crouzeix_raviart import CrouzeixRaviart
from ..spaces.discretization import Discretization
from .sum import Equations, Sum
from .unknowns import Unknowns


class FreeNodes(Unknowns):
    """The Crouzeix-Raviart nodes that the data do not fix.

    Attributes:
        embedding: Z, the derivative of `broken` by the unknowns.
    """

    cr: CrouzeixRaviart

    def __init__(self, discrete: Discretization, u: fem.Function) -> None:
        self.cr = cr = CrouzeixRaviart(discrete)
        layout = cr.layout
        numbering = Numbering(layout.index_map, layout.cells, discrete.width, cr.fixed())
        super().__init__(discrete, u, numbering)
        self._embedding = cr.embedding(numbering)
        self._set_data = cr.setter()
        self.embedding = self._embedding.matrix
        # A u in ("CR", 1) holds the nodes itself.
        self._vector = new_vector(layout.index_map, discrete.width) if self.broken is u else u.x
        self._nodes = self._vector.array.reshape(-1, discrete.width)

    def arrays(self) -> list[np.ndarray]:
        """Return the arrays that hold u."""
        return [self.broken.x.array, self._vector.array]

    def read(self) -> PETSc.Vec:
        """Return a new vector of unknowns for `u`, and set the nodes that the data fix."""
        nodes = self._nodes
        if self.broken is self.u:
            values = self.broken_vector.array.reshape(-1, len(self.cr.to_broken), nodes.shape[1])
            if self._discrete.comm.allreduce(not np.array_equal(values, self.in_broken(nodes))):
                nodes[:] = self.cr.nodes_of(values)
        self._guess_on_boundary = self._trace(self.in_broken(nodes))
        self._guess_nodes = nodes.copy()
        if self._discrete.fixes_nodes:
            self._set_data(nodes)
        return self._new_vector(nodes)

    def assign(self, x: PETSc.Vec) -> None:
        """Set `u` and `broken` from the unknowns."""
        self._nodes[self.numbering.owned] = x.array_r.reshape(-1, self.numbering.width)
        self._vector.scatter_forward()
        self.broken_vector.array[:] = self.in_broken(self._nodes).ravel()
        self.broken.x.scatter_forward()

    def constant(self) -> PETSc.Vec:
        """Return the free nodes of 1, which has no bubbles."""
        nodes = np.ones_like(self._nodes)
        if self.cr.has_bubbles:
            nodes[self.numbering.cells[:, -1]] = 0
        return self._new_vector(nodes)

    def tested(self, vector: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        """Return Zᵀ times a functional on V_h, in `out` if that is given."""
        out = self.embedding.createVecRight() if out is None else out
        self.embedding.multTranspose(vector, out)
        return out

    def embedded(self, change: PETSc.Vec) -> PETSc.Vec:
        """Return Z times a change of the unknowns."""
        return self.embedding @ change

    def restricted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return a sparse matrix times Z."""
        return matrix.matMult(multiplied_out(self.embedding))

    def equations(self, whole: Sum) -> Equations:
        """Return Zᵀ F."""
        return _Restriction(whole, self)

    def in_broken(self, nodes: np.ndarray) -> np.ndarray:
        """Return the function with these nodes, by owned cell and node of V_h."""
        by_cell = nodes[self.numbering.cells[: self._discrete.num_cells]]
        return apply_to_cells(self._discrete.comm, self.cr.to_broken, by_cell)

    def _data_and_guess(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [*super()._data_and_guess(), (self._nodes, self._guess_nodes)]


class _Restriction(Equations):
    """Equations on V_h, tested with the subspace."""

    def __init__(self, whole: Sum, unknowns: FreeNodes) -> None:
        self._whole = whole
        self._Z = Z = unknowns.embedding
        self._product = SumOfProducts([(1.0, [transposed(Z), whole.jacobian, Z])])
        self.jacobian = self._product.matrix
        self.cells = whole.cells
        self.sweep = None
        self._restricted: _Projected | Restricted
        if whole.has_sides:
            self._restricted = _Projected(whole.sparse(), multiplied_out(Z))
        else:
            self._restricted = Restricted(whole.cells, unknowns.numbering, unknowns.cr.to_broken)
        self.compact = self._restricted.matrix

    def residual(self, out: PETSc.Vec) -> None:
        total = self._Z.createVecLeft()
        self._whole.residual(total)
        self._Z.multTranspose(total, out)
        total.destroy()

    def linearize(self, is_first: bool) -> None:
        self._whole.linearize(is_first)
        self._restricted.assemble()

    def rescale(self, rows: np.ndarray, columns: np.ndarray) -> None:
        self._whole.rescale(rows, columns)
        self._restricted.assemble()

    def factors(self) -> np.ndarray:
        return self._whole.factors()

    def sparse(self) -> PETSc.Mat:
        return self.compact


class _Projected:
    """The `matrix` Zᵀ A Z of two sparse matrices."""

    def __init__(self, A: PETSc.Mat, Z: PETSc.Mat) -> None:
        self._A = A
        self._Z = Z
        self.matrix = A.ptap(Z)

    def assemble(self) -> None:
        self._A.ptap(self._Z, result=self.matrix)
