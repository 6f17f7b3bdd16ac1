"""Pieces of the mesh that have no Dirichlet part.

Constants cost no energy there, nor do rotations under a law of the symmetric gradient. For the
motions N that no term in u resists either, the equations Nᵀ F = 0 give way to Nᵀ M u = 0, with the
mass matrix M. So u has mean zero, and the load must be in balance by itself.
"""

import itertools
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ..backend.cellwise import BlockDiagonal, apply_to_cells
from ..backend.products import multiplied_out
from ..backend.reference import barycentric, mass
from ..backend.sparse import shell
from ..laws.relaxation import Relaxation
from ..meshes.geometry import cell_corners
from ..spaces.setting import Setting

_IMBALANCE = 1e-4  # Against the whole load. Less is put down to quadrature, and spread evenly.
_WEAK = 1e-10  # The Jacobian's hold on a motion that terms in u resist, but not at this u.


def rigid_motions(x: np.ndarray, width: int, has_rotations: bool) -> np.ndarray:
    """Return the translations and maybe the rotations at points, by motion, point and component."""
    motions = [np.broadcast_to(unit, (*x.shape[:-1], width)) for unit in np.eye(width)]
    for i, j in itertools.combinations(range(width * has_rotations), 2):
        motions.append(x[..., i, None] * motions[j] - x[..., j, None] * motions[i])
    return np.array(motions)


class Floating:
    """The free motions of all such pieces, as vectors of V_h."""

    def __init__(self, setting: Setting, relaxation: Relaxation) -> None:
        self._setting, self._relaxation = setting, relaxation
        self._count, self._piece = setting.unanchored
        element = setting.broken.ufl_element().basix_element
        self._mass = mass(element)
        self._volumes = setting.volumes * (self._piece >= 0)
        corners = cell_corners(setting.mesh, slice(setting.num_cells))
        centres = self._sums(self._volumes * corners.mean(axis=1).T) / self._sums(
            self._volumes[None]
        )
        self._x = (
            barycentric(element.points) @ corners - centres[self._piece, None]
        ) / setting.diameter
        self._motions = np.zeros((0, *self._x.shape))
        self._is_active = False

    def read(self, resistance: Callable[[bool], tuple[PETSc.Mat, np.ndarray]] | None) -> None:
        """Find the free motions.

        Args:
            resistance: Returns the derivative of the terms in u and its size in each cell, at the
                current u or, if its argument is true, at a shifted one.
        """
        setting, has_rotations = self._setting, bool(self._relaxation["symmetry"])
        if not len(self._motions) or has_rotations != (len(self._motions) > setting.width):
            self._motions = rigid_motions(self._x, setting.width, has_rotations)
            weighted = [apply_to_cells(setting.comm, self._mass, m) for m in self._motions]
            self._weighted = np.array(weighted) * self._volumes[:, None, None]
            self._gram = np.stack([self._moments(self._motions, m) for m in self._weighted], 2)
        tested = np.zeros_like(self._gram)
        self._free = self._weak = self._inverse_on_kernel(tested)
        if resistance is not None:
            tested = self._tested(*resistance(False))
            self._free = self._weak = self._inverse_on_kernel(tested)
            if self._weak.any():
                self._free = self._inverse_on_kernel(
                    np.hstack([tested, self._tested(*resistance(True))])
                )
        self._is_active = bool(self._weak.any())

    def imbalance(self, load: PETSc.Vec) -> str | None:
        """Say by how much a load on V_h is out of balance, if it is."""
        if not self._is_active:
            return None
        excess = np.einsum(
            "pij,pjk,pk->pi", self._gram, self._free, self._moments(self._motions, load.array_r)
        )
        sizes = self._moments(np.abs(self._motions), np.abs(load.array_r)).max(axis=1)
        for piece in np.flatnonzero(np.abs(excess).max(axis=1) > _IMBALANCE * sizes):
            width, share = self._setting.width, np.abs(excess[piece]).max() / sizes[piece]
            total = ", ".join(f"{value:.6g}" for value in excess[piece, :width])
            torque = np.linalg.norm(excess[piece, width:]) * self._setting.diameter
            return (
                f"it adds up to {total}"
                + f" with a torque of {torque:.6g}" * bool(torque)
                + f", {share:.2%} of its size"
            )
        return None

    def constrain(self, F: PETSc.Vec, u: PETSc.Vec, weak: float = 0.0) -> None:
        """Exchange the equations of the free motions, in a residual or a Jacobian's product."""
        if self._is_active:
            means = self._stiffness() * self._moments(self._weighted, u.array_r)
            gaps = means - self._moments(self._motions, F.array_r)
            amounts = self._free @ gaps[..., None] + weak * self._weak @ means[..., None]
            F.array[:] += np.einsum(
                "cm,mcia->cia", amounts[self._piece, :, 0], self._weighted
            ).ravel()

    def constrained(self, jacobian: PETSc.Mat) -> PETSc.Mat:
        """Return the Jacobian with the equations exchanged. It works while this object lives."""
        self._jacobian = jacobian
        return shell(
            jacobian.comm, jacobian.getSizes(), mult=self._mult, multiplied_out=self._expand
        )

    def hold(self, cells: BlockDiagonal) -> None:
        """Add the multiple of the mass matrix that stands for the exchange in a sparse matrix."""
        block = np.kron(self._mass, np.eye(self._setting.width))
        cells.blocks += self._stiffness() * self._volumes[:, None, None] * block

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._jacobian.mult(x, y)
        self.constrain(y, x, _WEAK)

    def _expand(self) -> PETSc.Mat:
        result, cells = multiplied_out(self._jacobian), BlockDiagonal(*[self._setting.broken] * 2)
        if self._is_active:
            self.hold(cells)
        result.axpy(1.0, cells.multiplied_out(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return result

    def _stiffness(self) -> float:
        """Return what the softest deformation costs against its mass, to within a factor."""
        setting, relaxation = self._setting, self._relaxation
        size = 1 / setting.mean(1 / relaxation.sizes()[: setting.num_cells])
        return size * relaxation.viscosity(relaxation["pivot"]) / setting.diameter**2

    def _tested(self, derivative: PETSc.Mat, sizes: np.ndarray) -> np.ndarray:
        x, y = derivative.createVecs()
        columns = []
        for motion in self._motions:
            x.array[:] = motion.ravel()
            derivative.mult(x, y)
            columns.append(self._moments(self._motions, y.array_r))
        scales = np.maximum(self._sums(sizes[None]), 1e-300)[:, :, None]
        return np.nan_to_num(np.stack(columns, 2) / scales, nan=1.0, posinf=1.0, neginf=1.0)

    def _inverse_on_kernel(self, tested: np.ndarray) -> np.ndarray:
        """Return Z (Zᵀ Nᵀ M N Z)⁻¹ Zᵀ on each piece, where Z spans the kernel of `tested`."""
        result = np.zeros_like(self._gram)
        for piece, (matrix, gram) in enumerate(zip(tested, self._gram, strict=True)):
            _, values, rows = np.linalg.svd(matrix)
            Z = rows[values < 1e-12].T
            result[piece] = Z @ np.linalg.solve(Z.T @ gram @ Z, Z.T)
        return result

    def _moments(self, fields: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the products of some fields with a vector, by piece and field."""
        return self._sums(np.einsum("mcia,cia->mc", fields, values.reshape(fields.shape[1:])))

    def _sums(self, rows: np.ndarray) -> np.ndarray:
        sums = [np.bincount(self._piece + 1, row, self._count + 1)[1:] for row in rows]
        return np.asarray(self._setting.comm.allreduce(np.column_stack(sums).astype(np.float64)))
