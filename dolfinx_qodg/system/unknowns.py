"""The vector that the solver works on, and the functions in V and V_h that it stands for."""

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.cellwise import apply_to_cells
from ..backend.mpi.numbering import Numbering, owned_vector
from ..backend.mpi.ranks import lasting_comm, num_cells
from ..backend.mpi.sharing import new_function
from ..meshes.descent import Descendant
from ..meshes.refinement import RefinedMesh
from ..spaces.crouzeix_raviart import CrouzeixRaviart
from ..spaces.discretization import Discretization
from .sum import Equations, Sum


class Unknowns:
    """The values of u in V_h.

    Attributes:
        u: The function in V.
        broken: The same function in V_h.
        cr: The subspace that it is kept to, if any.
    """

    cr: CrouzeixRaviart | None = None

    def __init__(
        self, discrete: Discretization, u: fem.Function, numbering: Numbering | None = None
    ) -> None:
        self._discrete = discrete
        self.u = u
        self.broken = u if discrete.broken is discrete.V else new_function(discrete.broken)
        self.broken_vector = owned_vector(self.broken)
        self.numbering = numbering or Numbering.of(discrete.V)
        self._guess_on_boundary: np.ndarray

    def arrays(self) -> list[np.ndarray]:
        """Return the arrays that hold u."""
        return [self.u.x.array]

    def read(self) -> PETSc.Vec:
        """Return a new vector of unknowns for `u`."""
        self._guess_on_boundary = self._trace(self.u.x.array)
        return self._new_vector(self._by_node(self.u))

    def assign(self, x: PETSc.Vec) -> None:
        """Set `u` from the unknowns."""
        x.copy(self.broken_vector)
        self.broken.x.scatter_forward()

    def constant(self) -> PETSc.Vec:
        """Return the unknowns of the function that is 1 in every component."""
        return self._new_vector(np.ones_like(self._by_node(self.u)))

    def tested(self, vector: PETSc.Vec, out: PETSc.Vec | None = None) -> PETSc.Vec:
        """Return a functional on V_h as one on the unknowns, in `out` if that is given."""
        return vector if out is None else vector.copy(out)

    def embedded(self, change: PETSc.Vec) -> PETSc.Vec:
        """Return a change of the unknowns as one in V_h."""
        return change

    def restricted(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return a sparse matrix whose columns are V_h's as one on the unknowns."""
        return matrix

    def equations(self, whole: Sum) -> Equations:
        """Return equations on V_h as those for the unknowns."""
        return whole

    @contextlib.contextmanager
    def moving_data(self) -> Iterator[Callable[[float], None]]:
        """Yield an action that moves the Dirichlet data, which are the user's again afterwards.

        At 0 they are the trace of the u that was last read, and at 1 the user's.
        """
        ends = [(array, guess, array.copy()) for array, guess in self._data_and_guess()]

        def go_to(t: float) -> None:
            for array, first, last in ends:
                array[:] = last if t == 1 else first + t * (last - first)
            self._discrete.data.add_up()

        try:
            yield go_to
        finally:
            go_to(1.0)

    def _data_and_guess(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each array through which the data enter F, and its values for the guess."""
        data = self._discrete.data
        guess = np.zeros_like(data.given)
        guess[1:] = self._discrete.sides.tables.basis @ self._guess_on_boundary
        return [(data.given, guess)]

    def _new_vector(self, nodes: np.ndarray) -> PETSc.Vec:
        numbering = self.numbering
        vector = PETSc.Vec().createMPI(numbering.sizes, numbering.width, self._discrete.comm)
        owned = slice(numbering.num_owned) if numbering.is_broken else numbering.owned
        vector.array[:] = nodes[owned].ravel()
        return vector

    def _trace(self, values: np.ndarray) -> np.ndarray:
        """Return a function of V_h at the nodes of each side on Γ_D."""
        return values.reshape(-1, self._discrete.width).take(self._on_boundary, axis=0)

    @cached_property
    def _on_boundary(self) -> np.ndarray:
        discrete = self._discrete
        cells, facets = np.nonzero(discrete.boundary.sides)
        nodes = discrete.broken.dofmap.list[cells[:, None], discrete.sides.tables.on[facets]]
        return np.asarray(nodes)

    def _by_node(self, function: fem.Function) -> np.ndarray:
        return function.x.array.reshape(-1, self.numbering.width)


def inherit(target: fem.Function, start: object, name: str, whose: str) -> None:
    """Set a Function's values on the owned cells from one on the same mesh or on its parent."""
    V = target.function_space
    mesh = V.mesh
    parent = mesh.parent if isinstance(mesh, RefinedMesh | Descendant) else mesh
    if not (
        isinstance(start, fem.Function)
        and start.function_space.mesh in (mesh, parent)
        and start.ufl_element() == V.ufl_element()
    ):
        raise ValueError(
            f"{name} must be a Function with {whose} element, on V's mesh or on the mesh that "
            "qodg.refine split once into it."
        )
    element = V.ufl_element().basix_element
    source = start.function_space
    width = V.dofmap.index_map_bs
    values = start.x.array.reshape(-1, width)[source.dofmap.list[: num_cells(source.mesh)]]
    if source.mesh is not mesh:
        values = mesh.at_points(element, values, element.points)
    if source.mesh is not mesh and not element.interpolation_is_identity:
        values = apply_to_cells(lasting_comm(mesh.comm), element.interpolation_matrix, values)
    nodes = V.dofmap.list[: num_cells(mesh)].ravel()
    target.x.array.reshape(-1, width)[nodes] = values.reshape(-1, width)
