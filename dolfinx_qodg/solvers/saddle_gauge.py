"""The gauge of a system with a constraint, to which all of x is one component.

Its size is the energy of the unknowns alone. So the multipliers are solved as exactly as the
unknowns need, however large they are.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ..backend.matrices.by_component import Components
from .gauge import Gauge, check_roots
from .protocols import Constrained


class SaddleGauge(Gauge):
    """Its diagonal is the compact matrix's D, and then about that of B D⁻¹ Bᵀ."""

    _system: Constrained

    def __init__(self, system: Constrained) -> None:
        super().__init__(system, Components(1, system.saddle.end))
        B = system.constraint
        self._comm: MPI.Comm = B.comm.tompi4py()
        self._unknowns, self._multipliers = B.createVecs()
        self._forces = self._unknowns.duplicate()
        self._squares = _squares_by_node(B, system.width)
        self._by_node = self._squares.createVecRight()
        self._row_sums = self._squares.getRowSum()
        self._weights = self._roots.duplicate()

    def weigh_equations(self, F: PETSc.Vec, is_inverse: bool = False) -> None:
        """Turn a residual into forces, or back.

        Scaled by the diagonal, the force on a stiff body would count for far less than the flow
        that it drives around the body, and GMRES would stall.
        """
        (F.pointwiseDivide if is_inverse else F.pointwiseMult)(F, self._weights)

    def weigh_unknowns(self, x: PETSc.Vec, is_inverse: bool = False) -> None:
        """Leave them as they are: a preconditioner on the right takes their units away."""

    def calibrate(self) -> None:
        """Read new matrices."""
        diagonal = self._unknowns
        self._system.compact.getDiagonal(diagonal)
        diagonal.abs()
        self._by_node.array[:] = (1 / diagonal.array_r).reshape(-1, self._system.width).mean(axis=1)
        self._squares.mult(self._by_node, self._multipliers)
        self._system.saddle.join(diagonal, self._multipliers, self._roots)
        self._roots.sqrtabs()
        check_roots(self._roots)
        self._multipliers.pointwiseDivide(self._row_sums, self._multipliers)
        self._system.saddle.join(diagonal, self._multipliers, self._weights)
        self._weights.sqrtabs()
        self._weights.pointwiseDivide(self._weights, self._roots)

    def step(self, y: PETSc.Vec) -> np.ndarray:
        """Return the size of a change in x."""
        system = self._system
        system.saddle.split(y, self._unknowns, self._multipliers)
        system.compact.mult(self._unknowns, self._forces)
        energy = abs(self._unknowns.dot(self._forces)) + system.schur.energy(self._multipliers)
        return np.sqrt([energy])

    def driven(self, values: np.ndarray) -> np.ndarray:
        """Return the largest of some values, as the components of a flow make up one vector."""
        return np.full_like(values, values.max())

    def _norms(self, x: PETSc.Vec) -> np.ndarray:
        return np.array([x.norm()])

    def _energies(self, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Count the multipliers among the parts that cancel."""
        own, ambient = (energies.sum(keepdims=True) for energies in self._system.energies())
        end = self.components.end
        scaled = x.array_r[end:] * self._roots.array_r[end:]
        return own, ambient + self._comm.allreduce(np.einsum("i,i", scaled, scaled))

    def _negligible(self) -> np.ndarray:
        roots = np.sqrt(self.components.dots(self._roots, self._roots))
        return np.asarray(self._system.negligible().max() * roots)


def _squares_by_node(B: PETSc.Mat, width: int) -> PETSc.Mat:
    """Return the squares of B's entries, added up over the components of each column's node."""
    offsets, columns, values = B.getValuesCSR()
    rows, unknowns = B.getSizes()
    nodes = tuple(count // width for count in unknowns)
    squares = csr_array((values**2, columns // width, offsets), (rows[0], nodes[1]))
    squares.sum_duplicates()
    csr = *(k.astype(PETSc.IntType) for k in (squares.indptr, squares.indices)), squares.data
    return PETSc.Mat().createAIJ((rows, nodes), csr=csr, comm=B.comm)
