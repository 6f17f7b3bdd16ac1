"""The interpolant of Brezzi, Douglas and Marini, whose divergence is tr G u.

It has the normal component of {u} on each facet, and the moments of u against Nédélec's fields of
degree k - 1 in each cell. Where a condition fixes a direction, the data stand for {u}.
"""

import functools
import math

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem

from ..backend.loops.sides import tables
from ..backend.matrices.cellwise import BlockDiagonal
from ..backend.matrices.products import multiplied_out
from ..backend.matrices.sparse import Sparse, shell
from ..backend.mpi.numbering import Numbering, owned_sizes
from ..backend.mpi.sharing import new_function, shared_space
from ..backend.reference import tabulate
from ..meshes.geometry import cell_corners
from ..meshes.mapping import degree_of, jacobians, orientations
from ..spaces.discretization import Discretization
from .divergence import Divergence


class Projection:
    """Π z = z - Σ_F lift([[z · n]]), the interpolant of a test function, as a `transpose` on V_h.

    A bent cell has the lifting of the straight one on its vertices. Π z is then only near H(div).

    Attributes:
        on_sides: The space of a value at each node of each side.
        areas: Each side's share of n |F|, by owned cell and facet.
        jumps: Takes z to [[z]] times these.
    """

    def __init__(self, discrete: Discretization) -> None:
        self._discrete = discrete
        dim = discrete.dim
        corners = cell_corners(discrete.mesh, slice(discrete.num_cells))[:, :, :dim]
        edges = corners[:, 1:] - corners[:, :1]
        sizes = np.abs(np.linalg.det(edges))[:, None, None]
        lifts = _dual_basis(discrete.broken.ufl_element().basix_element)
        count = discrete.sides.tables.on.size
        self.on_sides = discrete.space(0, True, (count,))
        self._lift = BlockDiagonal(discrete.broken, self.on_sides)
        blocks = np.einsum("cXx,iXs->cixs", edges / sizes, lifts[:, :, :count])
        self._lift.blocks[:] = blocks.reshape(self._lift.blocks.shape)
        self._lifting = self._lift.shell()
        shares = np.where(discrete.sides.is_outer, discrete.boundary.sides, 0.5)[..., None]
        self.areas = -shares * discrete.slopes * sizes / math.factorial(dim - 1)
        self.jumps = self._normal_jumps()
        self._work = self.jumps.createVecLeft()
        sizes_of_v = [owned_sizes(discrete.broken)] * 2
        self.transpose = shell(
            discrete.comm, sizes_of_v, mult=self._mult, multiplied_out=self._expand
        )

    def removed(self, z: PETSc.Vec, sides: np.ndarray) -> PETSc.Vec:
        """Return the part of z - Π z that stems from some sides."""
        jumps = self.jumps @ z
        jumps.array[:] *= sides.repeat(self._discrete.sides.tables.on.shape[1])
        return self._lifting @ jumps

    def _normal_jumps(self) -> PETSc.Mat:
        discrete = self._discrete
        sides = discrete.sides
        nodes = sides.tables.on.shape[1]
        own = np.einsum("ij,cfx->cfijx", np.eye(nodes), self.areas)
        across = np.where(sides.is_outer[..., None, None, None], 0.0, -own)
        if (walls := discrete.walls) is not None:
            here = walls.cells, walls.facets
            own[here] = np.stack([walls.tested(own[here][:, i]) for i in range(nodes)], axis=1)
        numbering = Numbering.of(discrete.broken)
        inside = numbering.cells[: discrete.num_cells, sides.tables.on]
        columns = numbering.unknowns(np.concatenate([inside, sides.across], axis=2))
        values = np.concatenate([own, across], axis=3)
        candidates = np.where(values != 0, columns[:, :, None], -1)
        rows = candidates.reshape(-1, 2 * nodes * discrete.dim)
        return Sparse(rows, numbering, 1).fill(values).copy()

    def _mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._lifting.multTranspose(x, self._work)
        self.jumps.multTranspose(self._work, y)
        y.aypx(-1.0, x)

    def _expand(self) -> PETSc.Mat:
        result = multiplied_out(self._lifting).matMult(self.jumps).transpose(PETSc.Mat())
        result.scale(-1.0)
        result.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        result.shift(1.0)
        return result


def new_velocity(discrete: Discretization) -> fem.Function:
    """Return a Function in BDM_k, which is 0."""
    return new_function(_space(discrete, is_broken=False), "velocity")


def interpolate(
    discrete: Discretization, divergence: Divergence, u: fem.Function, velocity: fem.Function
) -> None:
    """Set that Function to the interpolant of u, by Piola's map on a curved cell."""
    cells = np.arange(discrete.num_cells)
    element = discrete.broken.ufl_element().basix_element
    values = u.x.array.reshape(-1, element.dim, discrete.dim)[cells]
    on_facets = divergence.flows(u) @ discrete.sides.tables.projection.T

    extra = (discrete.dim - 1) * (degree_of(discrete.mesh) - 1)
    points, tests = _cell_tests(element, 2 * discrete.degree + extra)
    J = jacobians(discrete.mesh, cells, points if discrete.is_curved else points[:1])
    adjugates = np.abs(np.linalg.det(J))[..., None, None] * np.linalg.inv(J)
    pulled_back = (adjugates @ (tabulate(element, points) @ values)[..., None])[..., 0]
    in_cells = np.tensordot(pulled_back, tests, axes=([1, 2], [0, 2]))

    broken = new_function(_space(discrete, is_broken=True))
    bdm = broken.ufl_element().basix_element
    at_points = np.einsum("qi,iXs->Xqs", tabulate(element, bdm.points), _dual_basis(element))
    to_bdm = bdm.interpolation_matrix @ at_points.reshape(-1, at_points.shape[2])
    functionals = np.hstack(
        [on_facets.reshape(len(cells), discrete.sides.tables.on.size), in_cells]
    )
    nodes = broken.function_space.dofmap.list[cells]
    broken.x.array[nodes] = orientations(discrete.mesh)[:, None] * (functionals @ to_bdm.T)
    broken.x.scatter_forward()
    velocity.interpolate(broken)
    velocity.x.scatter_forward()


def _space(discrete: Discretization, is_broken: bool) -> fem.FunctionSpace:
    cell = discrete.mesh.basix_cell()
    element = basix.ufl.element("BDM", cell, discrete.degree, discontinuous=is_broken)
    return shared_space(discrete.mesh, element)


@functools.cache
def _dual_basis(element: FiniteElement) -> np.ndarray:
    """Return by node, direction and functional the fields that have one functional of 1.

    The functionals are u · n |F| at the nodes of each facet, and then the moments in the cell.
    """
    dim = element.points.shape[1]
    areas = np.vstack([np.ones(dim), -np.eye(dim)]) / math.factorial(dim - 1)
    on_facets = np.einsum(
        "fji,fx->fjix", np.eye(element.dim)[tables(element, 2 * element.degree).on], areas
    )
    points, tests = _cell_tests(element, 2 * element.degree)
    in_cell = np.einsum("qi,qsx->six", tabulate(element, points), tests)
    functionals = [rows.reshape(-1, element.dim * dim) for rows in (on_facets, in_cell)]
    return np.linalg.inv(np.vstack(functionals)).reshape(element.dim, dim, -1)


@functools.cache
def _cell_tests(element: FiniteElement, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a rule, and its weights times Nédélec's fields."""
    points, weights = basix.make_quadrature(element.cell_type, degree)
    if element.degree == 1:
        return points, np.zeros((len(points), 0, points.shape[1]))
    fields = basix.ufl.element("N1curl", element.cell_type, element.degree - 1).basix_element
    return points, weights[:, None, None] * fields.tabulate(0, points)[0]
