"""Pieces of the mesh that have no facet on which all of u is fixed.

Constants cost no energy there, nor do rotations under a law of the symmetric gradient. For the
motions N that no wall, period or term in u resists either, the equations Nᵀ F = 0 give way to
Nᵀ M u = 0, with the mass matrix M. So u has mean zero, and the load must be in balance by itself.

The cells of a round wall are only nearly round, and would brake a motion that counts as free. So
where terms in u hold such a motion, the wall's data gain what it crosses the wall with.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.cellwise import BlockDiagonal, apply_to_cells
from ..backend.matrices.products import Product, SumOfProducts, multiplied_out
from ..backend.matrices.sparse import shell
from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.ranks import maximum
from ..backend.reference import mass
from ..laws.relaxation import Relaxation
from ..meshes.geometry import cell_corners
from ..meshes.mapping import bulges, degree_of
from ..meshes.pieces import sums_by_piece
from ..spaces.discretization import Discretization
from .held_motions import Hold, hold
from .load import LoadTerm, Resistance
from .motions import Unresisted, families, rigid_motions
from .term import Blocks, Term

_IMBALANCE = 1e-4  # Against the whole load. Less is put down to quadrature, and spread evenly.
_MISFITS = 2.0  # So are this many times the share by which the cells miss a free motion.
_WEAK = 1e-10  # The Jacobian's hold on a motion that terms in u resist, but not at this u.
# Where saturation is tested: in any units and both ways, and first where most terms give way.
_SPEEDS = np.outer(np.geomspace(1e20, 1e-20, 81), [1, -1]).ravel()
_SATURATED = 1e3  # Against the net load. Terms that add more to it do not saturate.


class Anchored(Term):
    """The constraint where each piece has a fixed facet, which leaves the equations alone."""

    def read(self, may_turn: bool = True) -> None:
        """Find the free motions."""

    def imbalance(self, with_law: bool) -> str | None:
        """Say by how much the load is out of balance on a piece that nothing holds, if it is."""
        return None

    def overload(self) -> float:
        """Return the share of the net load that no speed or shift of a loose piece takes up."""
        return 0.0

    def move_walls(self) -> None:
        """Let the round walls follow the part of the current u that they leave free."""

    def carried(self, change: PETSc.Vec) -> PETSc.Vec | None:
        """Return that part of a change in u, if the walls follow one."""
        return None

    def exchange(self, force: PETSc.Vec) -> None:
        """Take from a force on V_h what it adds to the equations of the free motions."""

    def is_affine(self) -> bool:
        """It is, and so is an exchange of equations."""
        return True

    def add_residual(self, F: PETSc.Vec) -> None:
        """Add nothing."""


class Floating(Anchored):
    """The constraint on the free motions of all other pieces. It acts on the sum of the terms."""

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        u: fem.Function,
        stress: Term,
        load: LoadTerm,
    ) -> None:
        self._discrete = discrete
        self._relaxation = relaxation
        self._u = owned_vector(u)
        self._stress = stress
        self._load = load
        self._count, self._piece = discrete.unanchored
        element = discrete.broken.ufl_element().basix_element
        self._mass = mass(element)
        self._volumes = np.where(self._piece >= 0, discrete.volumes, 0.0)
        corners = cell_corners(discrete.mesh, slice(discrete.num_cells))
        moments = self._sums(self._volumes * corners.mean(axis=1).T)
        centres = moments / self._sums(self._volumes[None])
        x = discrete.node_positions(slice(discrete.num_cells)) - centres[self._piece, None]
        self._x = x / discrete.diameter
        self._holds: dict[tuple[int, ...], Hold] = {}  # By the components that turn.
        self._is_active = self._is_held = self._carries = False
        self._rigid = self._u.duplicate()
        self._is_free = np.zeros((self._count, discrete.width), dtype=bool)

    def read(self, may_turn: bool = True) -> None:
        """Find the free motions. If u `may_turn`, the rotations that the law ignores may be."""
        discrete = self._discrete
        traits = self._relaxation.traits
        turning = traits.turning if may_turn else ()
        self._motions = rigid_motions(self._x, turning, np.ones(discrete.width))
        self._labels = families(traits, len(self._motions))
        self._weighted = np.array([self._mass_times(motion) for motion in self._motions])
        self._gram = np.stack([self._moments(self._motions, m) for m in self._weighted], 2)

        found = [self._held(turning)]
        self._pieces = self._unresisted(found)
        self._sliding = np.array([piece.inverse for piece in self._pieces])
        self._weak = self._free = self._sliding
        is_same = self._labels[:, None] == self._labels[: discrete.width]
        self._is_walled = ~(self._sliding.any(axis=2) @ is_same)
        for i, resistance in enumerate(self._load.resistances()):
            found.append(self._tested(resistance))
            self._pieces = self._unresisted(found)
            self._free = np.array([piece.inverse for piece in self._pieces])
            if i == 0:
                self._weak = self._free
            if not self._free.any():
                break
        self._is_active = bool(self._weak.any())
        has_round_walls = discrete.is_curved and discrete.walls is not None
        is_exact = discrete.degree >= degree_of(discrete.mesh) and not traits.is_geometric
        self._is_held = not np.array_equal(self._sliding, self._free)
        self._carries = has_round_walls and is_exact and self._is_held
        self._is_free = self._free.any(axis=2) @ is_same

    def imbalance(self, with_law: bool) -> str | None:
        """Say by how much the load is out of balance on a piece that nothing holds, if it is.

        `with_law` adds the law's forces at the current u, whose torque need not vanish.
        """
        if not self._is_active:
            return None
        load = self._load.vector
        residual = -load
        if with_law:
            self._stress.add_residual(residual)
        width = self._discrete.width
        flux_units = self._relaxation.traits.flux_units
        moments = self._moments(self._motions / flux_units, -residual.array_r)
        excesses = np.einsum("pij,pjk,pk->pi", self._gram, self._free, moments)
        sizes = self._moments(np.abs(self._motions) / flux_units, np.abs(load.array_r))
        for piece, parts, size in zip(self._pieces, excesses, sizes, strict=True):
            whole = np.where(piece.coupled, size * piece.weights, 0.0).max(axis=1) / piece.weights
            shares = np.divide(np.abs(parts), whole, out=0 * parts, where=whole > 0)
            if (shares > self._slack).any():
                total = ", ".join(f"{value:.6g}" for value in parts[:width] * flux_units)
                torque = np.linalg.norm(parts[width:]) * self._discrete.diameter
                turning = f" with a torque of {torque:.6g}" if torque else ""
                return f"it adds up to {total}{turning}, {shares.max():.2%} of its size"
        return None

    def overload(self) -> float:
        """Return the share of the net load that no speed or shift of a loose piece takes up.

        That is so if the terms in u saturate below it, as Coulomb's friction does.
        """
        is_one_body = len(set(self._labels)) == 1 and self._load.sees_values_only()
        if not (self._is_held and is_one_body) or self._load.is_affine():
            return 0.0
        held = self._sliding - self._free
        amounts = (held @ self._moments(self._motions, self._load.vector.array_r)[..., None])[
            ..., 0
        ]
        motion = self._field(amounts / (np.abs(amounts).max() or 1.0))
        net = float(motion.dot(self._load.vector))
        least = 1.0
        for force in self._load.forces_along(motion, _SPEEDS):
            if not _IMBALANCE * net < force < _SATURATED * net:
                return 0.0
            least = min(least, force / net)
        return least

    def move_walls(self) -> None:
        """Let the round walls follow the part of the current u that they leave free."""
        discrete = self._discrete
        if (rigid := self.carried(self._u)) is not None and (walls := discrete.walls) is not None:
            rule = discrete.sides.tables
            by_cell = rigid.array_r.reshape(self._motions.shape[1:])
            traces = rule.basis @ by_cell[walls.cells[:, None], rule.on[walls.facets]]
            discrete.data.carried[walls.slots] = (walls.projectors @ traces[..., None])[..., 0]
            discrete.data.add_up()

    def carried(self, change: PETSc.Vec) -> PETSc.Vec | None:
        """Return that part of a change in u, if the walls follow one."""
        if not self._carries:
            return None
        amounts = self._sliding @ self._moments(self._weighted, change.array_r)[..., None]
        return self._field(amounts[..., 0])

    def _field(self, amounts: np.ndarray) -> PETSc.Vec:
        """Return the motion with some amounts by piece, in a vector that the next call reuses."""
        rigid = np.einsum("cm,mcia->cia", amounts[self._piece], self._motions)
        rigid[self._piece < 0] = 0
        self._rigid.array[:] = rigid.ravel()
        return self._rigid

    def exchange(self, force: PETSc.Vec) -> None:
        """Take from a force on V_h what it adds to the equations of the free motions."""
        if self._is_active:
            self._constrain(force, zero := 0 * self._u, weak=0.0)
            zero.destroy()

    def add_residual(self, F: PETSc.Vec) -> None:
        """Exchange the equations of the free motions."""
        self._constrain(F, self._u, weak=0.0)

    def add_derivative(self, jacobian: list[Product]) -> None:
        """Put one matrix in the place of the products so far: their sum, with that exchange."""
        self._sum = SumOfProducts(list(jacobian), self._discrete.workspace)
        self._jacobian = whole = self._sum.matrix
        exchanged = shell(
            whole.comm, whole.getSizes(), mult=self._mult, multiplied_out=self._expand
        )
        jacobian[:] = [(1.0, [exchanged])]

    def linearize(self, blocks: Blocks, is_first: bool) -> None:
        """Keep the compact matrix regular, by the mass matrix in the components that need it.

        Those are the free ones, and any that neither walls nor the blocks of the terms in u hold.
        """
        is_held = self._is_walled | (self._sums(self._load.holds().T) > 0)
        self._add_mass(blocks.cells, np.where(self._is_free | ~is_held, 1.0, 0.0))

    def _held(self, turning: tuple[int, ...]) -> np.ndarray:
        """Return the hold of walls and periods as `_tested` does, and set the load's slack."""
        if turning not in self._holds:
            means = self._gram / self._gram[:, :1, :1]
            self._holds[turning] = hold(self._discrete, self._x, turning, means)
        held, misfit = self._holds[turning]
        self._slack = np.full(len(self._motions), _IMBALANCE + _MISFITS * misfit)
        self._slack[self._discrete.width :] += _MISFITS * self._unturned()
        is_kin = self._labels[:, None] == self._labels
        return np.array([held * is_kin, held.any(axis=(1, 2), keepdims=True) * is_kin])

    def _mass_times(self, values: np.ndarray) -> np.ndarray:
        """Apply the mass matrix of the loose pieces to values by cell, node and component."""
        discrete = self._discrete
        result = apply_to_cells(discrete.comm, self._mass, values) * self._volumes[:, None, None]
        bent = discrete.bent
        result[bent.cells] = (
            bent.mass(discrete.broken.ufl_element().basix_element) @ values[bent.cells]
        )
        result[self._piece < 0] = 0
        return np.asarray(result)

    def _unturned(self) -> float:
        """Return by what share V_h misses a rotation, as it does on cells of a higher degree."""
        discrete = self._discrete
        if discrete.degree >= degree_of(discrete.mesh):
            return 0.0
        return (
            maximum(discrete.comm, bulges(discrete.mesh, discrete.bent.cells)) / discrete.diameter
        )

    def _constrain(self, F: PETSc.Vec, u: PETSc.Vec, weak: float) -> None:
        """Exchange the equations of the free motions, in a residual or a Jacobian's product."""
        if not self._is_active:
            return
        width = self._discrete.width
        flux_units = self._relaxation.traits.flux_units
        stiffness = self._stiffness() / flux_units
        means = self._moments(self._weighted, stiffness * u.array_r.reshape(-1, width))
        gaps = means - self._moments(self._motions, F.array_r.reshape(-1, width) / flux_units)
        amounts = self._free @ gaps[..., None] + weak * self._weak @ means[..., None]
        forces = np.einsum("cm,mcia->cia", amounts[self._piece, :, 0], self._weighted)
        F.array[:] += (flux_units * forces).ravel()

    def _add_mass(self, cells: BlockDiagonal, shares: np.ndarray) -> None:
        weights = self._stiffness() * shares[self._piece] * self._volumes[:, None]
        for a, weight in enumerate(weights.T):
            cells.blocks[:, a :: len(weights.T), a :: len(weights.T)] += (
                weight[:, None, None] * self._mass
            )

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if (rigid := self.carried(x)) is None:
            self._jacobian.mult(x, y)
        else:  # Only the load sees it.
            self._jacobian.mult(x - rigid, y)
            self._load.add_response(rigid, y)
        self._constrain(y, x, _WEAK)

    def _expand(self) -> PETSc.Mat:
        result = multiplied_out(self._jacobian)
        cells = BlockDiagonal(*[self._discrete.broken] * 2)
        if self._is_active:
            self._add_mass(cells, np.where(self._is_free, 1.0, _WEAK))
        result.axpy(1.0, cells.multiplied_out(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return result

    def _stiffness(self) -> np.ndarray:
        """Return what the softest deformation costs against its mass, to within a factor."""
        discrete = self._discrete
        return discrete.harmonic_mean(self._relaxation.sizes()) / discrete.diameter**2

    def _tested(self, resistance: Resistance) -> np.ndarray:
        """Return a derivative between the motions by piece, and the size of its entries."""
        traits = self._relaxation.traits
        width = self._discrete.width
        x, y = resistance.derivative.createVecs()
        columns = []
        for motion in self._motions:
            x.array[:] = (traits.units * motion).ravel()
            resistance.derivative.mult(x, y)
            columns.append(self._moments(self._motions / traits.flux_units, y.array_r))
        couplings = self._sums(resistance.couplings.reshape(-1, width * width).T)
        couplings = couplings.reshape(-1, width, width) * traits.units / traits.flux_units[:, None]
        is_same = (self._labels[:, None] == self._labels[:width]).astype(float)
        return np.array([np.stack(columns, 2), is_same @ np.nan_to_num(couplings) @ is_same.T])

    def _unresisted(self, found: list[np.ndarray]) -> list[Unresisted]:
        tested, sizes = np.concatenate(found, axis=3)
        parts = zip(tested, sizes, self._gram, strict=True)
        return [Unresisted(*matrices, self._labels) for matrices in parts]

    def _moments(self, fields: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the products of some fields with a vector, by piece and field."""
        return self._sums(np.einsum("mcia,cia->mc", fields, values.reshape(fields.shape[1:])))

    def _sums(self, rows: np.ndarray) -> np.ndarray:
        return sums_by_piece(self._discrete.comm, self._count, self._piece, rows)
