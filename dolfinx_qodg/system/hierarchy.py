"""The coarse spaces of the multigrid method, all continuous and zero on Γ_D.

Below the unknowns lie continuous P_k, then P_1, then P_1 on each ancestor of a refined mesh.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from basix.finite_element import FiniteElement

from ..backend.matrices.inclusion import Inclusion
from ..backend.matrices.restricted import Restricted
from ..backend.matrices.transfer import transfer
from ..backend.mpi.numbering import Numbering
from ..backend.mpi.ranks import local_size, maximum, num_cells, summed
from ..backend.reference import interpolation, lagrange
from ..laws.relaxation import Relaxation
from ..meshes.geometry import vertex_points
from ..meshes.refinement import RefinedMesh, child_corners
from ..spaces.discretization import Discretization
from ..spaces.layout import Layout
from ..terms.motions import rigid_motions
from .coarse_walls import CoarseWalls
from .sum import Equations
from .transport import Transport
from .unknowns import Unknowns

_STALE = 2.0  # Coarse matrices serve until some cell's stiffness has changed by this factor.
_MOST_STORED = 50_000  # Rows on a rank. With fewer, the Python around an `Inclusion` would show.


class _Space(NamedTuple):
    numbering: Numbering
    element: FiniteElement | None  # None on an ancestor of the mesh.
    points: Callable[[], np.ndarray]
    walls: CoarseWalls | None


class CoarseSpaces:
    """The spaces below `unknowns`, down to one of at most `enough` unknowns and none empty.

    Their functions have no jumps. So the first matrix is that of the `cells` alone: leaving out
    the penalty spares work and cancellation. Only for the bubbles of Crouzeix-Raviart it is the
    restriction of the whole `compact` matrix, whose penalty then holds the walls.
    """

    def __init__(
        self,
        discrete: Discretization,
        relaxation: Relaxation,
        unknowns: Unknowns,
        equations: Equations,
        transport: Transport,
        enough: int,
    ) -> None:
        self.dim = discrete.dim
        self.prolongations: list[PETSc.Mat] = []
        self.sweep = equations.sweep
        self._relaxation = relaxation
        self._cells = equations.cells
        self._compact = equations.compact
        self._degree = discrete.degree
        self._transport = transport
        self._stiffness = np.zeros(1)
        self._first: Restricted | None = None
        self._matrix: PETSc.Mat | None = None
        self._spaces: list[_Space] = []
        cr = unknowns.cr
        has_bubbles = cr is not None and cr.has_bubbles
        self._is_weak = transport.may_convect and self.sweep is not None
        is_weak = self._is_weak or (has_bubbles and not discrete.fixes_nodes)
        finer = unknowns.numbering
        above = discrete.broken.ufl_element().basix_element
        for space in itertools.takewhile(
            lambda s: s.numbering.total, _spaces(discrete, has_bubbles, is_weak)
        ):
            columns = numbering = space.numbering.widened() if has_bubbles else space.numbering
            if space.element is None:
                reference = child_corners(discrete.dim).reshape(-1, discrete.dim + 1)
            elif cr is not None and has_bubbles:
                reference = cr.slow_modes()
                columns = space.numbering.doubled()
            else:
                reference = interpolation(above, space.element)
                if not self.prolongations:
                    self._first = Restricted(self._cells, numbering, reference)
                    reference = reference if cr is None else cr.continuous(space.element)
            self.prolongations.append(self._prolongation(finer, columns, reference, space))
            self._spaces.append(space)
            if numbering.sizes[1] <= enough:
                break
            finer = numbering
            above = space.element

    def _prolongation(
        self, rows: Numbering, columns: Numbering, reference: np.ndarray, space: _Space
    ) -> PETSc.Mat:
        """Return the next one, from a space, kept to the free directions at both of its ends."""
        is_copy = rows.is_broken and np.array_equal(reference, np.eye(len(reference)))
        if is_copy and space.walls is None and rows.sizes[1] > _MOST_STORED * rows.comm.size:
            self._inclusion = Inclusion(rows, columns)  # Its matrix works for as long as it lives.
            return self._inclusion.matrix
        prolongation = transfer(rows, columns, reference)
        if space.walls is not None:
            prolongation = prolongation.matMult(space.walls.projection)
        if self._spaces and (finer := self._spaces[-1].walls) is not None:
            prolongation = finer.projection.matMult(prolongation)
        return prolongation

    def seen_from_below(self) -> PETSc.Mat:
        """Return the `cells` alone if the first space has no jumps, and else the compact matrix."""
        has_jumps = self._first is None or self._spaces[0].walls is not None
        return self._compact if has_jumps or self._transport.may_convect else self._cells.shell()

    def peclets(self) -> list[float]:
        """Return the largest Péclet number of a cell in each space, if convection is felt."""
        self._transport.read()
        if not self._transport.is_felt:
            return []
        if self._first is None:  # No smoother copes with the bubbles of Crouzeix-Raviart then.
            return [math.inf] * len(self._spaces)
        linear = [self._degree * 2.0**i for i in range(len(self._spaces))]
        spacings = linear if self._degree == 1 else [1.0, *linear[:-1]]
        return [self._transport.peclet(spacing) for spacing in spacings]

    def coarse_matrix(self, anyway: bool) -> PETSc.Mat | None:
        """Return the first coarse matrix, or None if every cell is about as stiff as it was."""
        stiffness = self._cells.traces()
        is_near = (stiffness < _STALE * self._stiffness) & (self._stiffness < _STALE * stiffness)
        is_stale = anyway or maximum(self._cells.comm, ~is_near) > 0
        if not (self.prolongations and (is_stale or self._transport.has_changed())):
            return None
        self._stiffness = stiffness
        if self._first is None:
            self._matrix = self._compact.ptap(self.prolongations[0], result=self._matrix)
            return self._matrix
        blocks = self._transport.whole()
        if self.sweep is not None and self._is_weak:
            self.sweep.add_boundary(blocks)
            if self._transport.is_felt:
                self.sweep.follow_wind()
        self._first.assemble(blocks)
        if (walls := self._spaces[0].walls) is None:
            return self._first.matrix
        self._matrix = self._first.matrix.ptap(walls.projection, result=self._matrix)
        walls.regularize(self._matrix)
        return self._matrix

    def regularize(self, depth: int, matrix: PETSc.Mat) -> None:
        """Make a deeper Galerkin matrix regular in the directions that walls fix."""
        if (walls := self._spaces[depth].walls) is not None:
            walls.regularize(matrix)

    def has_soft_modes(self) -> bool:
        """Tell whether the law sees no rotations."""
        return bool(self._relaxation.traits.turning) and self._first is not None

    def soft_modes(self, depth: int, units: np.ndarray) -> PETSc.NullSpace:
        """Return the rigid motions in a coarse space, whose components have these units."""
        numbering, _, points, walls = self._spaces[depth]
        traits = self._relaxation.traits
        x = points()[numbering.owned, : self.dim]
        modes: list[PETSc.Vec] = []
        for motion in rigid_motions(x, traits.turning, traits.units / units):
            mode = PETSc.Vec().createMPI(numbering.sizes, numbering.width, numbering.comm)
            mode.array[:] = motion.ravel()
            if walls is not None:
                mode = walls.projection @ mode
            for other in modes:
                mode.axpy(-mode.dot(other), other)
            mode.normalize()
            modes.append(mode)
        return PETSc.NullSpace().create(vectors=modes, comm=numbering.comm)

    def penalty_contrast(self) -> float:
        """Return the penalty's weight at the smallest jumps, over that at the pivot."""
        relaxation = self._relaxation
        if relaxation.law.p >= 2:
            return 1.0
        return float(relaxation.viscosity(relaxation.numbers.floor).max() ** relaxation.stage.theta)


class FlowSpaces(CoarseSpaces):
    """The same for the velocity of a flow."""

    def penalty_contrast(self) -> float:
        """Return 1, as a flow's penalty is linear."""
        return 1.0


def _spaces(discrete: Discretization, has_bubbles: bool, is_weak: bool) -> Iterator[_Space]:
    mesh = discrete.mesh
    dim = discrete.dim
    width = discrete.width
    walls = None if has_bubbles else discrete.walls

    def held(layout: Layout, element: FiniteElement) -> np.ndarray:
        """Return the projector on what is fixed at each node. Without walls it is one number."""
        is_fixed = discrete.boundary.nodes(layout)[:, None, None] > 0
        is_fixed &= not is_weak
        if walls is None:
            return is_fixed
        projectors = np.zeros((len(is_fixed), width, width))
        directions = walls.directions(layout, element, is_exact=False)
        projectors[directions.nodes] = directions.projectors
        return np.where(is_fixed, np.eye(width), projectors)

    def space(
        layout: Layout,
        projectors: np.ndarray,
        element: FiniteElement | None,
        points: Callable[[], np.ndarray],
    ) -> _Space:
        is_fixed = np.rint(projectors.trace(axis1=1, axis2=2)) == projectors.shape[1]
        numbering = Numbering(layout.index_map, layout.cells, width, is_fixed)
        along = None if walls is None else CoarseWalls(numbering, projectors)
        return _Space(numbering, element, points, along)

    if discrete.degree > 1 and not has_bubbles:
        V = discrete.space(discrete.degree, False)
        element = V.ufl_element().basix_element
        layout = Layout.of(V)
        yield space(layout, held(layout, element), element, V.tabulate_dof_coordinates)

    layout = Layout.of_vertices(mesh)
    projectors = held(layout, lagrange(dim, 1))
    yield space(layout, projectors, lagrange(dim, 1), partial(vertex_points, mesh))

    # Where each vertex of a parent stands in the list of its children's vertices.
    inherited = child_corners(dim).reshape(-1, dim + 1).argmax(axis=0)
    while isinstance(mesh, RefinedMesh):
        families = layout.cells[: num_cells(mesh)].reshape(-1, (dim + 1) << dim)
        mesh = mesh.parent
        layout = Layout.of_vertices(mesh)
        values = np.zeros((local_size(layout.index_map), *projectors.shape[1:]))
        counts = np.zeros((len(values), 1, 1))
        values[layout.cells[: len(families)]] = projectors[families[:, inherited]]
        counts[layout.cells[: len(families)]] = 1
        projectors = summed(layout.index_map, values) / summed(layout.index_map, counts)
        yield space(layout, projectors, None, partial(vertex_points, mesh))
