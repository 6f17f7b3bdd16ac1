"""The vector that the solver works on, and the functions in V and V_h that it stands for."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..backend.matrices.cellwise import apply_to_cells
from ..backend.mpi.numbering import Numbering, owned_vector
from ..backend.mpi.ranks import num_cells
from ..backend.mpi.sharing import new_function, new_vector
from ..backend.reference import barycentric, tabulate
from ..meshes.descent import Descendant
from ..meshes.refinement import RefinedMesh, child_corners
from ..spaces.crouzeix_raviart import CrouzeixRaviart
from ..spaces.discretization import Discretization


class Unknowns:
    """The values of u in V_h, or the Crouzeix-Raviart nodes that the data do not fix.

    Attributes:
        u: The function in V.
        broken: The same function in V_h.
        cr: The Crouzeix-Raviart space, or None.
        embedding: The derivative of `broken` by the unknowns, or None for the identity.
        guess_on_boundary: As last read, its trace on Γ_D, and any nodes before the data fixed them.
    """

    def __init__(self, discrete: Discretization, u: fem.Function) -> None:
        self._discrete, self.u, self._nodes = discrete, u, u.x
        self.broken = u if discrete.broken is discrete.V else new_function(discrete.broken)
        self.broken_vector = owned_vector(self.broken)
        self.cr, self.embedding = None, None
        if not discrete.is_cr:
            self.numbering = Numbering.of(discrete.V)
            return
        self.cr = cr = CrouzeixRaviart(discrete)
        self.numbering = Numbering(cr.layout.index_map, cr.layout.cells, discrete.width, cr.fixed())
        self._embedding, self._set_data = cr.embedding(self.numbering), cr.setter()
        self.embedding = self._embedding.matrix
        if self.broken is u:
            self._nodes = new_vector(cr.layout.index_map, discrete.width)

    def arrays(self) -> list[np.ndarray]:
        """Return the arrays that hold u."""
        return [x.array for x in dict.fromkeys([self.u.x, self.broken.x, self._nodes])]

    def read(self) -> PETSc.Vec:
        """Return a new vector of unknowns for `u`, and set the nodes that the data fix."""
        numbering, comm = self.numbering, self._discrete.comm
        nodes = self._nodes.array.reshape(-1, numbering.width)
        self.guess_on_boundary = [self._trace(self.broken.x.array)]
        if self.cr is not None:
            if self.broken is self.u:
                values = self.broken_vector.array.reshape(
                    -1, len(self.cr.to_broken), numbering.width
                )
                if comm.allreduce(not np.array_equal(values, self.in_broken(nodes))):
                    nodes[:] = self.cr.nodes_of(values)
            self.guess_on_boundary = [self._trace(self.in_broken(nodes)), self._nodes.array.copy()]
            self._set_data(nodes)
        vector = PETSc.Vec().createMPI(numbering.sizes, numbering.width, comm)
        vector.array[:] = nodes.take(numbering.owned, axis=0).ravel()
        return vector

    def fixed_nodes(self) -> list[np.ndarray]:
        """Return the array that holds the nodes which the data fix, if there are any."""
        return [] if self.cr is None else [self._nodes.array]

    def _trace(self, values: np.ndarray) -> np.ndarray:
        """Return a function of V_h at the nodes of each side on Γ_D."""
        discrete = self._discrete
        cells, facets = np.nonzero(discrete.boundary.sides)
        nodes = discrete.broken.dofmap.list[cells[:, None], discrete.sides.tables.on[facets]]
        return np.asarray(values.reshape(-1, discrete.width)[nodes])

    def assign(self, x: PETSc.Vec) -> None:
        """Set `u` and `broken` from the unknowns."""
        if self.cr is None:
            x.copy(self.broken_vector)
        else:
            nodes = self._nodes.array.reshape(-1, self.numbering.width)
            nodes[self.numbering.owned] = x.array_r.reshape(-1, self.numbering.width)
            self._nodes.scatter_forward()
            self.broken_vector.array[:] = self.in_broken(nodes).ravel()
        self.broken.x.scatter_forward()

    def in_broken(self, nodes: np.ndarray) -> np.ndarray:
        """Return the function with these Crouzeix-Raviart nodes, by owned cell and node of V_h."""
        assert self.cr is not None
        by_cell = nodes[self.numbering.cells[: self._discrete.num_cells]]
        return apply_to_cells(self._discrete.comm, self.cr.to_broken, by_cell)

    def interpolate(self, start: fem.Function) -> None:
        """Set the owned values of `u` from a function on the same mesh or on its parent."""
        V, mesh, cells = self._discrete.V, self._discrete.mesh, self._discrete.num_cells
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
        element, dim = V.ufl_element().basix_element, self._discrete.dim
        source = start.function_space
        given = self._by_node(start)[source.dofmap.list[: num_cells(source.mesh)]]
        nodes = barycentric(element.points)
        if source.mesh is mesh:
            values = given
        elif isinstance(mesh, Descendant):
            basis = tabulate(element, (nodes @ mesh.corners()).reshape(-1, dim + 1)[:, 1:])
            at_nodes = basis.reshape(cells, len(nodes), element.dim) @ mesh.from_parents(given)
            values = apply_to_cells(self._discrete.comm, element.interpolation_matrix, at_nodes)
        else:
            rows = [tabulate(element, x[:, 1:]) for x in nodes @ child_corners(dim)]
            matrix = np.vstack([element.interpolation_matrix @ basis for basis in rows])
            values = apply_to_cells(self._discrete.comm, matrix, given)
        by_node = values.reshape(-1, self.numbering.width)
        self._by_node(self.u)[V.dofmap.list[:cells].ravel()] = by_node

    def _by_node(self, function: fem.Function) -> np.ndarray:
        return function.x.array.reshape(-1, self.numbering.width)
