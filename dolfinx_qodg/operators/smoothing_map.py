"""The moment-preserving smoother E of Veeser and Zanotti.

E z is the function of W_k whose nodal values are the averages of z, whose facet moments are
those of {z}, whose cell moments are those of z, and which vanishes on Γ_D. So E is one reference
interpolation matrix, scattered with one weight for each functional of each cell. Where there
are walls, the projection of `tangential.py` follows.
"""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.products import multiplied_out
from ..backend.matrices.sparse import shell
from ..backend.matrices.transfer import Transfer
from ..backend.mpi.numbering import owned_vector
from ..backend.mpi.ranks import collect_garbage, largest, local_size, summed
from ..backend.mpi.sharing import new_function, shared_space
from ..backend.reference import interpolation
from ..meshes.geometry import cell_corners
from ..spaces.discretization import Discretization
from ..spaces.elements import shaped, smoother_element
from ..spaces.layout import Layout
from ..spaces.walls import Walls
from .tangential import Tangential

# Its components are rationally independent, so that no two cells of a regular grid tie.
_OBLIQUE = np.array([1.0, np.sqrt(0.5), np.sqrt(1 / 3)])


class SmoothingMap:
    """E: V_h → W_k on a discretization, held as its `transpose`, whose rows are all local."""

    def __init__(self, discrete: Discretization, averaging: str) -> None:
        if averaging not in ("mean", "single"):
            raise ValueError(f'averaging must be "mean" or "single", not {averaging!r}.')
        self._discrete = discrete
        element = smoother_element(discrete.dim, discrete.degree)
        self._element = element.basix_element
        self.space = shared_space(discrete.mesh, shaped(element, discrete.shape))
        reference = interpolation(self._element, discrete.broken.ufl_element().basix_element)
        self._transfer = Transfer(
            discrete.broken, self.space, reference.T, *self._weights(averaging)
        )
        self.transpose = self._transfer.matrix

    def admissible(self, vector: fem.Function) -> np.ndarray:
        """Return a functional on W_k by node and component, less its part that Γ_D takes up."""
        values = vector.x.array.reshape(-1, self._discrete.width).copy()
        values[self._discrete.boundary.nodes(Layout.of(self.space)) > 0] = 0
        return values

    def wall_forces(self, vector: fem.Function, sides: np.ndarray) -> np.ndarray:
        """Take from a functional on W_k what the walls' bubbles take up.

        Return this rank's share of all that the walls among some `sides` do, for each component.
        """
        return np.zeros(self._discrete.width)

    def tested(self, vector: fem.Function) -> PETSc.Vec:
        """Return the values of a functional on W_k at E z, for the basis z of V_h."""
        collect_garbage(self._discrete.comm)
        return self.transpose @ owned_vector(vector)

    def apply_with_data(self, u: fem.Function) -> fem.Function:
        """Return E u with the Dirichlet data on Γ_D, in place of zero."""
        smoothed = applied(self.transpose, u, self.space)
        discrete = self._discrete
        functionals = self._element.points, self._element.interpolation_matrix
        discrete.boundary.setter(Layout.of(self.space), *functionals, discrete.compiler)(
            smoothed.x.array
        )
        return smoothed

    def _weights(self, averaging: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the weight of each functional, and the cells that it takes unless it takes all."""
        discrete = self._discrete
        dofmap = self.space.dofmap
        nodes = dofmap.list[: discrete.num_cells]
        size = local_size(dofmap.index_map)
        mask = None
        if averaging == "single":
            count = sum(len(n) for d in self._element.entity_dofs[: discrete.dim - 1] for n in d)
            corners = cell_corners(discrete.mesh, slice(discrete.num_cells))
            depth = -corners.mean(axis=1) @ _OBLIQUE[: discrete.dim]
            deepest = np.full(size, -np.inf)
            np.maximum.at(deepest, nodes[:, :count].ravel(), np.repeat(depth, count))
            deepest = largest(dofmap.index_map, deepest)
            mask = np.ones(nodes.shape, dtype=bool)
            mask[:, :count] = depth[:, None] == deepest[nodes[:, :count]]
        total = summed(
            dofmap.index_map,
            np.bincount(nodes.ravel() if mask is None else nodes[mask], None, size),
        )
        total[discrete.boundary.nodes(Layout.of(self.space)) > 0] = np.inf
        return 1 / total, mask


class SlidingSmoothingMap(SmoothingMap):
    """The same on a discretization with walls."""

    def __init__(self, discrete: Discretization, averaging: str, walls: Walls) -> None:
        super().__init__(discrete, averaging)
        self._tangential = Tangential(discrete, walls, self.space)
        self._free = self.transpose
        self._work = self._free.createVecRight()
        self.transpose = shell(
            discrete.comm,
            self._free.getSizes(),
            mult=self._mult,
            multTranspose=self._transposed,
            multiplied_out=self._expand,
        )

    def admissible(self, vector: fem.Function) -> np.ndarray:
        """Return a functional on W_k by node and component, less its part that Γ_D takes up."""
        projected = new_function(self.space)
        self._tangential.matrix.multTranspose(owned_vector(vector), owned_vector(projected))
        projected.x.scatter_forward()
        return super().admissible(projected)

    def wall_forces(self, vector: fem.Function, sides: np.ndarray) -> np.ndarray:
        """Split off the walls' part of a functional, and return that on some `sides`."""
        return self._tangential.split(vector, sides)

    def apply_with_data(self, u: fem.Function) -> fem.Function:
        """Return E u with the data on Γ_D, in place of zero."""
        smoothed = super().apply_with_data(u)
        self._tangential.add_data(smoothed, self._discrete.data.at_points)
        return smoothed

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._tangential.matrix.multTranspose(x, self._work)
        self._free.mult(self._work, y)

    def _transposed(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._free.multTranspose(x, self._work)
        self._tangential.matrix.mult(self._work, y)

    def _expand(self) -> PETSc.Mat:
        return multiplied_out(self._free).matMult(self._tangential.matrix.transpose(PETSc.Mat()))


def smoothing_map(discrete: Discretization, averaging: str) -> SmoothingMap:
    """Return the E of a discretization."""
    if discrete.walls is None:
        return SmoothingMap(discrete, averaging)
    return SlidingSmoothingMap(discrete, averaging, discrete.walls)


def applied(transpose: PETSc.Mat, u: fem.Function, W: fem.FunctionSpace) -> fem.Function:
    """Return E u as a new Function in W, given Eᵀ."""
    collect_garbage(transpose.comm)  # The vectors of earlier calls keep their Functions' values.
    smoothed = new_function(W, "smoothed")
    transpose.multTranspose(owned_vector(u), owned_vector(smoothed))
    smoothed.x.scatter_forward()
    return smoothed
