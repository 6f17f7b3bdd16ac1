"""The moment-preserving smoother E of Veeser and Zanotti.

E z is the function of W_k whose nodal values are the averages of z, whose facet moments are
those of {z}, whose cell moments are those of z, and which vanishes on Γ_D. So E is one reference
interpolation matrix, scattered with one weight for each functional of each cell. Where there
are walls, the projection of `tangential.py` follows.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..backend.matrices.products import multiplied_out
from ..backend.matrices.sparse import shell
from ..backend.matrices.transfer import Transfer
from ..backend.mpi.numbering import Numbering, owned_vector
from ..backend.mpi.ranks import collect_garbage, largest, local_size, summed
from ..backend.mpi.sharing import new_function, shared_space
from ..backend.reference import interpolation
from ..meshes.geometry import cell_corners
from ..spaces.boundary import Layout
from ..spaces.crouzeix_raviart import CrouzeixRaviart
from ..spaces.dirichlet import Condition, as_conditions
from ..spaces.discretization import Choices, Discretization, check_space
from ..spaces.elements import shaped, smoother_element
from ..spaces.snapshot import Snapshot
from ..spaces.walls import Walls
from .loads import Load, RightSide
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
        smoothed = _applied(self.transpose, u, self.space)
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


class Smoother:
    """The smoother E of a DG or Crouzeix-Raviart space, for use with any solver. Collective.

    E z is continuous, vanishes on the Dirichlet boundary, equals z if z does both already, and
    has (T, ∇E z) = (T, G z) for all broken polynomials T of degree k - 1, if the cells are
    straight.

    The arguments are those of `PrimalProblem`. Of `dirichlet` the values do not count.

    Attributes:
        space: The continuous W_k that holds the range of E.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        *,
        averaging: str = "mean",
        dirichlet: Sequence[Condition] | None = None,
        singular_points: ArrayLike | None = None,
        quadrature_degree: int | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        check_space(V)
        options = singular_points, quadrature_degree, form_compiler_options, jit_options
        self._V = V
        self._choices = Choices(as_conditions(dirichlet), *options)
        self._averaging = averaging
        self._snapshot: Snapshot | None = None
        self._refresh()
        self.space = self._E.space

    def _refresh(self) -> None:
        if (now := Snapshot(self._V, self._choices)).differs(self._snapshot):
            self._discrete = discrete = Discretization(self._V, self._choices)
            self._E = smoothing_map(discrete, self._averaging)
            self._transpose = multiplied_out(self._E.transpose)
            if discrete.is_cr:
                embedding = CrouzeixRaviart(discrete).embedding(Numbering.of(self._V))
                self._transpose = multiplied_out(embedding.matrix).transposeMatMult(self._transpose)
            self._matrix: PETSc.Mat | None = None
            self._snapshot = now

    @property
    def matrix(self) -> PETSc.Mat:
        """The PETSc matrix of E from V to `space`, with a row for each unknown of the latter."""
        self._refresh()
        if self._matrix is None:
            self._matrix = self._transpose.transpose(PETSc.Mat())
        return self._matrix

    def apply(self, u: fem.Function) -> fem.Function:
        """Return E u as a new, continuous Function in `space`."""
        if not isinstance(u, fem.Function) or u.ufl_function_space() != self._V:
            raise ValueError("The smoother applies to a Function in V: interpolate into V first.")
        self._refresh()
        return _applied(self._transpose, u, self.space)

    def assemble(self, L: Load) -> PETSc.Vec:
        """Return the PETSc vector of ⟨f, E z⟩ for the basis z of V. It needs no ghost update."""
        self._refresh()
        collect_garbage(self._discrete.comm)
        vector = self._transpose.createVecLeft()
        values = RightSide(self._discrete, self.space, L).read()
        self._transpose.mult(owned_vector(values), vector)
        if not np.isfinite(vector.norm()):
            raise ValueError("The load is NaN or infinite somewhere: check its coefficients.")
        return vector


def _applied(transpose: PETSc.Mat, u: fem.Function, W: fem.FunctionSpace) -> fem.Function:
    collect_garbage(transpose.comm)  # The vectors of earlier calls keep their Functions' values.
    smoothed = new_function(W, "smoothed")
    transpose.multTranspose(owned_vector(u), owned_vector(smoothed))
    smoothed.x.scatter_forward()
    return smoothed
