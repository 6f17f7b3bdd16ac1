"""From a mesh file to a distributed mesh with ghost cells and tags."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import graph, io
from dolfinx.mesh import (
    Mesh,
    MeshTags,
    meshtags_from_entities,
)

from ..backend.mpi.failures import together
from .conformity import check_conforming, let_pass
from .contents import Group, Simplices, simplices
from .creation import distributed, with_nodes
from .geometry import cell_entities
from .incidence import distinct
from .joining import joined
from .links import Periods, periods
from .mapping import check_not_inverted
from .tagged import TaggedMesh

type PathLike = str | os.PathLike[str]


class _Parsed(NamedTuple):
    mesh: Simplices
    names: list[tuple[str, Group]]
    periods: Periods | None
    was_solved: bool

    def emptied(self) -> "_Parsed":
        """Return what the ranks hold that have not read the file."""
        points, cells, _, numbers, degree, nodes = self.mesh
        return self._replace(
            mesh=Simplices(points[:0], cells[:0], {}, numbers[:0], degree, nodes[:0])
        )


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: PathLike | None = None,
    attribute: str | Sequence[str] = (),
    name: str | None = None,
    simplices: bool = False,
    periodic: bool = False,
) -> TaggedMesh:
    """Read triangles or tetrahedra from a file, with their groups. Collective.

    The suffix tells the format: Gmsh (.msh), XDMF (.xdmf), VTK (.vtu, .pvtu, .vtk), Abaqus (.inp),
    MED (.med) or Medit (.mesh, .meshb). Curved cells of order 2 and 3 stay curved. Rank 0 reads the
    file and distributes it. Errors are raised on all ranks. See
    :ref:`what a file may hold <limits:Mesh files>`.

    Args:
        path: The file.
        comm: The ranks.
        facets: A second XDMF file, with the tags of the facets.
        attribute: The XDMF or VTK cell data with the tags, or one for cells and one for facets.
        name: The mesh to read, of a MED file that holds several.
        simplices: Whether to straighten curved cells, and split other shapes into simplices.
        periodic: Whether to join the sides that Gmsh's $Periodic names, as `qodg.periodic` does.

    Returns:
        A `TaggedMesh`.
    """
    paths = [Path(path)] if facets is None else [Path(path), Path(facets)]
    chosen = [attribute] if isinstance(attribute, str) else list(attribute)
    options = chosen, name, simplices, periodic
    whole = together(comm, lambda: _parse(paths, *options) if comm.rank == 0 else None)
    rest = comm.bcast(whole and whole.emptied())
    contents, names, links, was_solved = whole or rest
    skeleton = distributed(comm, contents.cells, contents.points)
    mesh = skeleton
    if contents.degree > 1:
        mesh = with_nodes(skeleton, contents.degree, contents.nodes)
        check_not_inverted(mesh)
    if was_solved:
        let_pass(mesh)
    try:
        check_conforming(mesh)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from error
    cell_tags, facet_tags, overlapping = _tags(skeleton, contents.groups)
    domain = TaggedMesh(mesh, cell_tags, facet_tags, names, overlapping)
    if links is None:
        return domain
    return joined(domain, links.shifts, among=_marked_vertices(skeleton, links.vertices))


def _tags(
    mesh: Mesh, groups: dict[Group, np.ndarray]
) -> tuple[MeshTags, MeshTags, dict[Group, MeshTags]]:
    """Return the tags of cells and of facets, and of each group that these do not hold whole."""
    tags = []
    overlapping = {}
    for d in mesh.topology.dim, mesh.topology.dim - 1:
        entities, values = _smallest_group(groups, d)
        tags.append(_distribute(mesh, entities, values))
        partial = [g for g in groups if g.dim == d and len(groups[g]) > (values == g.tag).sum()]
        for group in mesh.comm.bcast(partial):
            members = groups.get(group, entities)
            overlapping[group] = _distribute(mesh, members, np.full(len(members), group.tag))
    return tags[0], tags[1], overlapping


def _marked_vertices(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Mark the local vertices that were among some points of the input."""
    cells = cell_entities(mesh, 0)
    marks = np.zeros(cells.max(initial=-1) + 1, dtype=bool)
    marks[cells] = np.isin(mesh.geometry.input_global_indices, points)[mesh.geometry.dofmaps[0]]
    return marks


def _parse(
    paths: list[Path], attributes: list[str], name: str | None, convert: bool, periodic: bool
) -> _Parsed:
    from .formats import read  # meshio is slow to import, and only one rank needs it.

    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(f"There is no mesh file {path}.")
    try:
        contents = read(paths, attributes, periodic, name)
        mesh = simplices(contents, convert)
        _check_tags(mesh)
        found = periods(contents, mesh) if periodic else None
    except ValueError as error:
        raise ValueError(f"Cannot read {' with '.join(map(str, paths))}: {error}.") from error
    names = [(label, group) for label, group in contents.names if group in mesh.groups]
    return _Parsed(mesh, names, found, contents.was_solved)


def _check_tags(mesh: Simplices) -> None:
    for _, tag in mesh.groups:
        if abs(tag) > np.iinfo(np.int32).max:
            raise ValueError(f"its tag {tag} does not fit the 32 bits of DOLFINx's tags")


def _smallest_group(groups: dict[Group, np.ndarray], dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the entities that are in any group, each with the tag of its smallest one."""
    chosen = sorted((g for g in groups if g.dim == dim), key=lambda g: (len(groups[g]), g.tag))
    entities = np.vstack([np.zeros((0, dim + 1), dtype=np.int64), *(groups[g] for g in chosen)])
    values = np.repeat([g.tag for g in chosen], [len(groups[g]) for g in chosen])
    first = distinct(entities)
    return entities[first], values[first]


def _distribute(mesh: Mesh, entities: np.ndarray, values: np.ndarray) -> MeshTags:
    dim = entities.shape[1] - 1
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, tags = io.distribute_entity_data(mesh, dim, entities, values.astype(np.int32))
    return meshtags_from_entities(mesh, dim, graph.adjacencylist(local.astype(np.int32)), tags)
