"""The coarse spaces of the multigrid method, all continuous and zero on Γ_D.

Below the unknowns lie continuous P_k, then P_1, then P_1 on each ancestor of a refined mesh.
"""

import itertools
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem

from ..backend.cellwise import BlockDiagonal
from ..backend.numbering import Numbering
from ..backend.parallel import local_size, maximum, num_cells, summed
from ..backend.reference import interpolation, lagrange
from ..backend.transfer import Restricted, transfer
from ..laws.constitutive import Structure
from ..meshes.geometry import cell_entities
from ..meshes.refinement import RefinedMesh, child_corners
from ..spaces.setting import Setting

_STALE = 2.0


class CoarseSpaces:
    """The spaces below `unknowns`, down to one of at most `enough` unknowns and none empty.

    Their functions have no jumps. So the first matrix is that of the `cells` alone: leaving out
    the penalty spares work and cancellation.
    """

    def __init__(
        self,
        setting: Setting,
        law: Structure,
        unknowns: Numbering,
        cells: BlockDiagonal,
        enough: int,
    ) -> None:
        self.dim, self._law, self._cells, self._stiffness = setting.dim, law, cells, np.zeros(1)
        self.prolongations: list[PETSc.Mat] = []
        finer, finer_element = unknowns, setting.V.ufl_element().basix_element
        for space, element in itertools.takewhile(lambda s: s[0].total, _spaces(setting)):
            if element is None:
                reference = child_corners(setting.dim).reshape(-1, setting.dim + 1)
            else:
                reference = interpolation(finer_element, element)
            if not self.prolongations:
                embedding = interpolation(setting.broken.ufl_element().basix_element, element)
                self._first = Restricted(cells, space, embedding)
            self.prolongations.append(transfer(finer, space, reference))
            if space.sizes[1] <= enough:
                break
            finer, finer_element = space, element

    def coarse_matrix(self, anyway: bool) -> PETSc.Mat | None:
        """Return the first coarse matrix, or None if every cell is about as stiff as it was."""
        stiffness = np.einsum("cii->c", self._cells.blocks)
        change = np.nan_to_num(np.abs(np.log(stiffness / self._stiffness)), nan=np.inf)
        is_stale = anyway or maximum(self._cells.comm, change) >= np.log(_STALE)
        if not (self.prolongations and is_stale):
            return None
        self._stiffness = stiffness
        self._first.assemble()
        return self._first.matrix

    def is_uneven(self) -> bool:
        """Tell whether the penalty's weight is singular at small jumps."""
        return self._law.p < 2


def _spaces(setting: Setting) -> Iterator[tuple[Numbering, FiniteElement | None]]:
    """Yield each space with its element, or with None if it lives on the parent mesh."""
    mesh, dim, boundary = setting.mesh, setting.dim, setting.boundary
    if setting.degree > 1:
        space = fem.functionspace(mesh, ("Lagrange", setting.degree))
        element, dofmap = space.ufl_element().basix_element, space.dofmap
        fixed = boundary.nodes(element, dofmap.list, dofmap.index_map)
        yield Numbering(dofmap.index_map, dofmap.list, setting.width, fixed), element

    vertices, cells = mesh.topology.index_map(0), cell_entities(mesh, 0)
    fixed = boundary.nodes(lagrange(dim, 1), cells, vertices)
    yield Numbering(vertices, cells, setting.width, fixed), lagrange(dim, 1)

    # Where each vertex of a parent stands in the list of its children's vertices.
    inherited = child_corners(dim).reshape(-1, dim + 1).argmax(axis=0)
    while isinstance(mesh, RefinedMesh):
        families = cells[: num_cells(mesh)].reshape(-1, (dim + 1) << dim)
        mesh = mesh.parent
        vertices, cells = mesh.topology.index_map(0), cell_entities(mesh, 0)
        marks = np.zeros(local_size(vertices))
        marks[cells[: len(families)]] = fixed[families[:, inherited]]
        fixed = summed(vertices, marks) > 0
        yield Numbering(vertices, cells, setting.width, fixed), None
