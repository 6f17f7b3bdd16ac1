"""The vector that the solver works on, and the functions in V and V_h that it stands for."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.cellwise import apply_to_cells
from ..backend.numbering import Numbering, owned_vector
from ..backend.parallel import num_cells
from ..backend.reference import barycentric, interpolation, tabulate
from ..meshes.descent import Descendant
from ..meshes.refinement import RefinedMesh, child_corners
from ..spaces.elements import smoother_element
from ..spaces.setting import Setting


class Unknowns:
    """The values of u, less those of a Crouzeix-Raviart u on Γ_D, which are the data's means.

    Attributes:
        u: The function in V.
        broken: The same function in V_h.
        embedding: The derivative of `broken` by the unknowns, or None for the identity.
    """

    def __init__(self, setting: Setting, u: fem.Function) -> None:
        V, self._setting = setting.V, setting
        self.u = self.broken = u
        self.numbering, self.embedding = Numbering.of(V), None
        if setting.is_cr:
            element = V.ufl_element().basix_element
            fixed = setting.boundary.nodes(element, V.dofmap.list, V.dofmap.index_map)
            self.numbering = Numbering.of(V, fixed)
            self.broken, self.embedding = (
                fem.Function(setting.broken),
                setting.embedding(self.numbering),
            )
            self._to_broken = interpolation(setting.broken.ufl_element().basix_element, element)
            W = smoother_element(setting.dim, 1).basix_element
            means = W.interpolation_matrix[np.ravel(W.entity_dofs[setting.dim - 1])]
            self._set_data = setting.boundary.setter(self.u, W.points, means, setting.compiler)
        self.broken_vector = owned_vector(self.broken)

    def create_vector(self) -> PETSc.Vec:
        """Return a new vector of unknowns, with the values of `u`."""
        vector = PETSc.Vec().createMPI(
            self.numbering.sizes, self.numbering.width, self._setting.comm
        )
        vector.array[:] = self._by_node(self.u).take(self.numbering.owned, axis=0).ravel()
        return vector

    def read_data(self) -> None:
        """Give `u` the current Dirichlet data, where it holds them strongly."""
        if self._setting.is_cr:
            self._set_data()

    def assign(self, x: PETSc.Vec) -> None:
        """Set `u` and `broken` from the unknowns."""
        if not self._setting.is_cr:
            x.copy(self.broken_vector)
            self.u.x.scatter_forward()
            return
        values = self._by_node(self.u)
        values[self.numbering.owned] = x.array_r.reshape(-1, self.numbering.width)
        self.u.x.scatter_forward()
        by_cell = values[self._setting.V.dofmap.list[: self._setting.num_cells]]
        self.broken_vector.array[:] = apply_to_cells(
            self._setting.comm, self._to_broken, by_cell
        ).ravel()
        self.broken.x.scatter_forward()

    def interpolate(self, start: fem.Function) -> None:
        """Set the owned values of `u` from a function on the same mesh or on its parent."""
        V, mesh, cells = self._setting.V, self._setting.mesh, self._setting.num_cells
        parent = mesh.parent if isinstance(mesh, RefinedMesh | Descendant) else mesh
        if not (
            isinstance(start, fem.Function)
            and start.function_space.mesh in (mesh, parent)
            and start.ufl_element() == V.ufl_element()
        ):
            raise ValueError(
                "start must be a Function with V's element, on V's mesh or on the mesh that "
                "qodg.refine split once into it."
            )
        element, dim = V.ufl_element().basix_element, self._setting.dim
        source = start.function_space
        given = self._by_node(start)[source.dofmap.list[: num_cells(source.mesh)]]
        nodes = barycentric(element.points)
        if source.mesh is mesh:
            values = given
        elif isinstance(mesh, Descendant):
            basis = tabulate(element, (nodes @ mesh.corners()).reshape(-1, dim + 1)[:, 1:])
            at_nodes = basis.reshape(cells, len(nodes), element.dim) @ mesh.from_parents(given)
            values = apply_to_cells(self._setting.comm, element.interpolation_matrix, at_nodes)
        else:
            rows = [tabulate(element, x[:, 1:]) for x in nodes @ child_corners(dim)]
            matrix = np.vstack([element.interpolation_matrix @ basis for basis in rows])
            values = apply_to_cells(self._setting.comm, matrix, given)
        by_node = values.reshape(-1, self.numbering.width)
        self._by_node(self.u)[V.dofmap.list[:cells].ravel()] = by_node

    def _by_node(self, function: fem.Function) -> np.ndarray:
        return function.x.array.reshape(-1, self.numbering.width)
