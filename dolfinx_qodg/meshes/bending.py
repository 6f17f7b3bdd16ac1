"""Moving a mesh's nodes onto its surfaces, so that each cell's map stays smooth.

The vertices move first, then the edges, then the faces. Each takes the nodes of the entities above
it along, by the polynomial of the lowest degree. A rougher map would cost the rate k.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ..backend.mpi.failures import together
from ..backend.mpi.ranks import local_size, maximum, num_cells, summed
from ..backend.mpi.sharing import shared_space
from ..backend.reference import barycentric, lagrange
from .geometry import cell_corners, cell_entities, dense_tags
from .mapping import cell_nodes, check_not_inverted, degree_of, orientations, spelled
from .shaped import ShapedMesh, Surface, node_element, place, surfaces_of

# A node on several surfaces is projected on each in turn. Against its cell, it has arrived if it
# moves by less than the first share, and must by the last round move by less than the second.
_ARRIVED = 1e-11
_NEAR = 1e-3
_ROUNDS = 60


class _Nodes(NamedTuple):
    """Some nodes of one surface, once for each of their owned cells there.

    Attributes:
        numbers: Their local numbers, which joined sides share.
        x: Where they were.
        widths: Those of the cells.
    """

    surface: Surface
    numbers: np.ndarray
    x: np.ndarray
    widths: np.ndarray


def surfaces_in_force(mesh: Mesh) -> list[Surface]:
    """Return the surfaces of a mesh, less those that it has been moved off, with a warning."""
    dim = mesh.topology.dim
    kept = []
    for surface in surfaces_of(mesh):
        cells, sides = _sides_on(mesh, surface)
        corners = cell_corners(mesh, cells)
        x = corners[np.arange(dim + 1) != sides[:, None]]
        gaps = together(mesh.comm, functools.partial(_nearest, surface, x)) - x
        widths = np.ptp(corners, axis=1).max(axis=1).repeat(dim)
        if maximum(mesh.comm, np.linalg.norm(gaps, axis=1) / widths) <= _NEAR:
            kept.append(surface)
        else:
            warnings.warn(
                "The mesh has been moved off a surface that qodg.curve bent it onto. Its cells "
                "keep their shape, but new nodes no longer land on that surface: call curve again.",
                stacklevel=2,
            )
    return kept


def _sides_on(mesh: Mesh, surface: Surface) -> tuple[np.ndarray, ...]:
    """Return the owned cells with a facet on a surface, and the local numbers of these."""
    facets = cell_entities(mesh, mesh.topology.dim - 1)[: num_cells(mesh)]
    return np.nonzero(dense_tags(mesh, surface.facets)[facets] > -np.inf)


def bend(mesh: ShapedMesh) -> None:
    """Put the nodes of each of the mesh's surfaces on it, or raise if that inverts a cell."""
    dim = mesh.topology.dim
    degree = degree_of(mesh)
    element = lagrange(dim, degree)
    owned = num_cells(mesh)
    dofmap = shared_space(mesh, node_element(dim, degree)).dofmap
    numbers = dofmap.list[:owned]
    x = cell_nodes(mesh, slice(owned))
    signs = orientations(mesh)
    closures = np.array(element.entity_closure_dofs[dim - 1])

    def nodes_on(surface: Surface, chosen: np.ndarray) -> _Nodes:
        cells, sides = _sides_on(mesh, surface)
        rows, columns = np.nonzero(np.isin(closures[sides], chosen))
        cells = cells[rows]
        local = closures[sides[rows], columns]
        widths = np.ptp(x[cells], axis=1).max(axis=1)
        return _Nodes(surface, numbers[cells, local], x[cells, local], widths)

    moves = np.zeros((local_size(dofmap.index_map), dim))
    for d, entities in enumerate(element.entity_dofs):
        if len(chosen := np.ravel(entities)):
            moves[numbers[:, chosen]] = _blending(dim, degree)[chosen] @ moves[numbers]
            if d < dim:
                parts = [nodes_on(surface, chosen) for surface in mesh.surfaces]
                _land(dofmap.index_map, parts, moves)
    place(mesh, x + moves[numbers])
    check_not_inverted(mesh, signs)


@functools.cache
def _blending(dim: int, degree: int) -> np.ndarray:
    """Return the move of each node that the moves of the entities below its own imply.

    It is linear on an edge. At the centre of a cubic face it is that of the quadratic which comes
    nearest to the moves of the face's rim.
    """
    element = lagrange(dim, degree)
    matrix = np.zeros((element.dim, element.dim))
    matrix[:, : dim + 1] = barycentric(element.points)
    for centre, closure in zip(element.entity_dofs[2], element.entity_closure_dofs[2], strict=True):
        if centre:
            matrix[centre[0]] = 0
            matrix[centre[0], closure[:3]] = -1 / 6
            matrix[centre[0], closure[3:-1]] = 1 / 4
    return matrix


def _land(index_map: IndexMap, parts: list[_Nodes], moves: np.ndarray) -> None:
    """Change the `moves` of some nodes until these lie on all of their surfaces."""
    comm = index_map.comm
    for _ in range(_ROUNDS):
        steps = [_project(index_map, part, moves) for part in parts]
        if maximum(comm, np.concatenate(steps)) <= _ARRIVED:
            return

    def check() -> None:
        for part, step in zip(parts, steps, strict=True):
            if step.max(initial=0.0) > _NEAR:
                raise ValueError(
                    f"The node near {spelled(part.x[step.argmax()])} finds no place on its "
                    "surfaces: they must meet where their facets do, and onto must leave a point "
                    "of the surface where it is."
                )

    together(comm, check)


def _project(index_map: IndexMap, part: _Nodes, moves: np.ndarray) -> np.ndarray:
    """Move nodes onto their surface, and return how far each went against its cell."""
    x = part.x + moves[part.numbers]
    steps = together(index_map.comm, lambda: _nearest(part.surface, x)) - x
    sums = np.zeros((len(moves), x.shape[1] + 1))
    np.add.at(sums, part.numbers, np.column_stack([steps, np.ones(len(x))]))
    sums = summed(index_map, sums)
    moves += sums[:, :-1] / np.maximum(sums[:, -1:], 1)
    return np.asarray(np.linalg.norm(steps, axis=1) / part.widths)


def _nearest(surface: Surface, x: np.ndarray) -> np.ndarray:
    """Call the user's function on rows of points."""
    count, dim = x.shape
    if count == 0:
        return x
    result = np.asarray(surface.onto(np.pad(x, ((0, 0), (0, 3 - dim))).T.copy()))
    if result.dtype.kind not in "iuf" or result.shape not in ((3, count), (dim, count)):
        raise ValueError(
            f"onto must return real numbers in the shape of its argument, {(3, count)}, not "
            f"{result.dtype} values in the shape {result.shape}."
        )
    is_finite = np.isfinite(result[:dim]).all(axis=0)
    if not is_finite.all():
        raise ValueError(f"onto is NaN or infinite at {spelled(x[is_finite.argmin()])}.")
    return result[:dim].T
