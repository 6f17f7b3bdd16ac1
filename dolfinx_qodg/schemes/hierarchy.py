"""The coarse spaces of the multigrid method, all continuous and zero on Γ_D.

Below the unknowns lie continuous P_k, then P_1, then P_1 on each ancestor of a refined mesh.
"""

from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem

from ..backend.galerkin import Restricted
from ..backend.numbering import Numbering
from ..backend.parallel import local_size, summed
from ..backend.transfer import transfer
from ..meshes.geometry import cell_entities, num_cells
from ..meshes.refinement import RefinedMesh, child_corners
from ..spaces.elements import interpolation, lagrange
from ..spaces.setting import Setting
from .system import System


def coarse_spaces(system: System, enough: int) -> tuple[Restricted | None, list[PETSc.Mat]]:
    """Return the matrix on the first coarse space, and the prolongations from the top down.

    Coarsening stops at a space with at most `enough` unknowns, and ahead of an empty one.
    """
    setting, first, prolongations = system.setting, None, []
    finer, finer_element = system.unknowns.numbering, setting.V.ufl_element().basix_element
    for space, element in _spaces(setting):
        if space.total == 0:
            break
        if element is None:
            reference = child_corners(setting.dim).reshape(-1, setting.dim + 1)
        else:
            reference = interpolation(finer_element, element)
        prolongations.append(transfer(finer, space, reference))
        if first is None:
            # These functions have no jumps. Leaving the penalty out spares work and cancellation.
            embedding = interpolation(setting.broken.ufl_element().basix_element, element)
            first = Restricted(system.cell_part, space, embedding)
        if space.sizes[1] <= enough:
            break
        finer, finer_element = space, element
    return first, prolongations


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
