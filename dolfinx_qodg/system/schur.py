"""Stand-ins for B A⁻¹ Bᵀ, the matrix that a flow leaves for its pressure.

Where the viscosity ν resists a pressure, it is about the mass matrix over ν. Over longer distances
walls or terms in u do, and the fluid seeps as in Darcy's law: u = -κ ∇π. The mobility κ is the
speed that a unit force gives it. The inverses of the two add up (Cahouet and Chabard, 1988).

Next to nothing seeps through a node that touches a far stiffer material. So Darcy's matrix also
knows the pressures that only such a material yields to: in a soft pocket, or in a notch.

Convection with the wind b turns the first one's pressure π into a further source for the second,
div(κ b π / ν). That is the preconditioner of Kay, Loghin and Wathen (2002).
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ..backend.matrices.cellwise import apply_to_cells
from ..backend.mpi.ranks import maximum
from ..backend.reference import interpolation, mass
from ..operators.divergence import Divergence
from ..spaces.discretization import Discretization
from ..terms.load import LoadTerm
from ..terms.viscous_penalty import ViscousPenalty
from .transport import Transport
from .unknowns import Unknowns

_WAVES = 10.0  # About the least eigenvalue of -Δ, times the square of the diameter.
_SEEPING = 300.0  # Below this diam² / (ν κ) the viscosity rules. In a square it is about 50.
_SHARP = 30.0  # Below this contrast at a node, it rules at an interface too.
# The mobility of a node on an interface, against h² over the stiffer ν. These are fitted.
_YIELD = {2: 2.0, 3: 0.1}
_LEAK = 3.0  # What a pocket in the stiffest material yields, against its volume over that ν.
_STALE = 2.0  # That matrix serves until κ has changed its shape by this factor.
_LEAST_MOBILITY = 1e-3  # Against that of a node whose neighbours stand still.


class Schur:
    """Both stand-ins, for the current viscosities."""

    def __init__(
        self,
        discrete: Discretization,
        unknowns: Unknowns,
        divergence: Divergence,
        penalty: ViscousPenalty,
        load: LoadTerm,
        transport: Transport,
    ) -> None:
        self._discrete = discrete
        self._unknowns = unknowns
        self._divergence = divergence
        self._penalty = penalty
        self._load = load
        self._transport = transport
        pressures, broken = (
            V.ufl_element().basix_element for V in (divergence.space, discrete.broken)
        )
        self._mass = mass(pressures)
        self._to_nodes = interpolation(broken, pressures)
        self._inverse = np.linalg.inv(self._mass)
        self._nodal = mass(broken)
        self._darcy: PETSc.Mat | None = None
        self._mobilities = np.ones((discrete.num_cells, 1))
        self._drifts: np.ndarray | None = None  # κ b / ν by owned cell, node and direction.

    def smooth_weights(self) -> np.ndarray:
        """Return by owned cell the energy of a pressure of size 1 that varies slowly."""
        discrete = self._discrete
        drags = self._drags() * discrete.diameter**2 / _WAVES
        return np.asarray(discrete.volumes / (self._penalty.viscosities + drags))

    def energy(self, pressure: PETSc.Vec) -> float:
        """Return about that of a pressure."""
        values = pressure.array_r.reshape(-1, len(self._mass))
        squares = np.einsum("ci,ci->c", values, values) / len(self._mass)
        return float(
            self._discrete.comm.allreduce(np.einsum("c,c", self.smooth_weights(), squares))
        )

    def solve_viscous(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the inverse of the first."""
        discrete = self._discrete
        values = apply_to_cells(
            discrete.comm, self._inverse, b.array_r.reshape(-1, len(self._mass), 1)
        )
        factors = self._penalty.viscosities / discrete.volumes
        np.multiply(values.ravel(), factors.repeat(len(self._mass)), out=x.array)

    @cached_property
    def unit_force(self) -> PETSc.Vec:
        """About a force of density 1 along each axis, on the velocity's unknowns."""
        discrete = self._discrete
        force = discrete.workspace.duplicate()
        by_node = discrete.volumes[:, None] * self._nodal.sum(axis=0)
        force.array[:] = by_node.repeat(discrete.width)
        return self._unknowns.tested(force)

    def darcy(self, response: PETSc.Vec) -> tuple[PETSc.Mat, float] | None:
        """Return the second as a matrix and a factor on it, given the response to that force.

        It is None if it would make little difference. The matrix is new only if it has changed.
        """
        discrete = self._discrete
        viscosities = self._penalty.viscosities
        speeds = self._unknowns.embedded(response).array_r
        squares = speeds.reshape(-1, len(self._nodal) * discrete.width) ** 2
        least = _LEAST_MOBILITY * self._alone(viscosities[:, None])[:, 0]
        in_cells = np.maximum(np.sqrt(squares.mean(axis=1)), least)
        stiffest = self._penalty.at_nodes(viscosities)
        contrasts = stiffest * self._penalty.at_nodes(1 / viscosities)
        is_seeping = discrete.diameter**2 > _SEEPING * self._typical(viscosities * in_cells)
        is_sharp = maximum(discrete.comm, contrasts) > _SHARP
        if not (is_seeping or is_sharp or self._transport.is_felt):
            return None

        tied = _YIELD[discrete.dim] * self._alone(stiffest) * (1 - 1 / contrasts)
        factor = self._typical(in_cells)
        mobilities = (in_cells[:, None] / contrasts**2 + tied) / factor
        changes = np.abs(np.log(mobilities / self._mobilities))
        if self._darcy is None or maximum(discrete.comm, changes) > np.log(_STALE):
            self._mobilities = mobilities
            most = _LEAK / maximum(discrete.comm, viscosities)
            self._darcy = self._assembled(
                np.minimum(in_cells / discrete.diameter**2, most) / factor
            )
        if self._transport.is_felt:
            winds = factor * self._transport.winds() / viscosities[:, None]
            self._drifts = self._mobilities[..., None] * winds[:, None]
        return self._darcy, factor

    def add_drift(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """Add to the second's right side b what convection makes of the first's solution x."""
        if self._drifts is None:
            return
        discrete = self._discrete
        values = x.array_r.reshape(-1, len(self._mass), 1)
        flux = discrete.workspace
        flux.array[:] = (
            self._drifts * apply_to_cells(discrete.comm, self._to_nodes, values)
        ).ravel()
        self._divergence.matrix.multAdd(flux, b, b)

    def _drags(self) -> np.ndarray:
        """Return r by owned cell."""
        return np.asarray(self._load.sizes().max(axis=1) / self._discrete.volumes)

    def _alone(self, viscosities: np.ndarray) -> np.ndarray:
        """Return the mobility of a node whose neighbours stand still, by cell and node."""
        curvatures = (self._discrete.slopes**2).sum(axis=(1, 2))
        return np.asarray(1 / (viscosities * curvatures[:, None] + self._drags()[:, None]))

    def _typical(self, by_cell: np.ndarray) -> float:
        """Return the geometric mean."""
        return float(np.exp(self._discrete.mean(np.log(by_cell))))

    def _assembled(self, leaks: np.ndarray) -> PETSc.Mat:
        """Return B κ M⁻¹ Bᵀ, with the mass matrix M of V_h, and some leaks from each cell."""
        discrete = self._discrete
        inverse = np.kron(np.linalg.inv(self._nodal), np.eye(discrete.width))
        mobility = self._by_cell(1 / discrete.volumes, inverse)
        roots = mobility.createVecLeft()
        roots.array[:] = np.sqrt(self._mobilities).repeat(discrete.width)
        mobility.diagonalScale(roots, roots)
        result = mobility.ptap(self._divergence.matrix.transpose(PETSc.Mat()))
        leaking = self._by_cell(leaks * discrete.volumes, self._mass)
        result.axpy(1.0, leaking, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return result

    def _by_cell(self, factors: np.ndarray, block: np.ndarray) -> PETSc.Mat:
        """Return the block-diagonal matrix with a multiple of one block for each owned cell."""
        comm = self._discrete.comm
        local = sparse.kron(sparse.diags_array(factors), sparse.csr_array(block), "csr")
        size = local.shape[0]
        offsets, columns = (
            k.astype(PETSc.IntType)
            for k in (local.indptr, local.indices + sum(comm.allgather(size)[: comm.rank]))
        )
        return PETSc.Mat().createAIJ(
            [(size, None)] * 2, csr=(offsets, columns, local.data), comm=comm
        )
