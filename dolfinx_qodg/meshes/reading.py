"""From a mesh file to a distributed mesh with ghost cells and tags."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import graph, io
from dolfinx.mesh import (
    Mesh,
    MeshTags,
    meshtags_from_entities,
)

from ..backend.mpi.failures import together
from .contents import Group, Simplices, simplices
from .creation import distributed
from .tagged import TaggedMesh

type PathLike = str | os.PathLike[str]


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: PathLike | None = None,
    attribute: str | Sequence[str] = (),
    simplices: bool = False,
) -> TaggedMesh:
    """Read triangles or tetrahedra from a file, with their groups. Collective.

    The suffix tells the format: Gmsh (.msh), XDMF (.xdmf), VTK (.vtu, .pvtu, .vtk), Abaqus (.inp),
    MED (.med) or Medit (.mesh, .meshb).
    Rank 0 reads the file and distributes it. Errors are raised on all ranks. See
    :ref:`what a file may hold <limits:Mesh files>`.

    Args:
        path: The file.
        comm: The ranks.
        facets: A second XDMF file, with the tags of the facets.
        attribute: The XDMF or VTK cell data with the tags, or one for cells and one for facets.
        simplices: Whether to straighten curved cells, and split other shapes into simplices.

    Returns:
        A `TaggedMesh`.
    """
    paths = [Path(path)] if facets is None else [Path(path), Path(facets)]
    chosen = [attribute] if isinstance(attribute, str) else list(attribute)
    parsed = together(comm, lambda: _parse(paths, chosen, simplices) if comm.rank == 0 else None)
    dim, names = comm.bcast(parsed and (parsed[0].points.shape[1], parsed[1]))
    empty = Simplices(np.zeros((0, dim)), np.zeros((0, dim + 1), dtype=np.int64), {})
    points, cells, groups = parsed[0] if parsed else empty
    mesh = distributed(comm, cells, points)

    tags = []
    overlapping = {}
    for d in dim, dim - 1:
        entities, values = _smallest_group(groups, d)
        tags.append(_distribute(mesh, entities, values))
        partial = [g for g in groups if g.dim == d and len(groups[g]) > (values == g.tag).sum()]
        for group in comm.bcast(partial):
            members = groups.get(group, entities)
            overlapping[group] = _distribute(mesh, members, np.full(len(members), group.tag))
    return TaggedMesh(mesh, tags[0], tags[1], names, overlapping)


def _parse(
    paths: list[Path], attributes: list[str], convert: bool
) -> tuple[Simplices, list[tuple[str, Group]]]:
    # meshio is slow to import, and only one rank needs it.
    from . import abaqus, gmsh, med, medit, vtk_legacy, vtu, xdmf

    with_attributes = {".vtu": vtu, ".pvtu": vtu, ".vtk": vtk_legacy}
    others = {".msh": gmsh, ".inp": abaqus, ".med": med, ".mesh": medit, ".meshb": medit}
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(f"There is no mesh file {path}.")
    suffixes = {path.suffix.lower() for path in paths}
    try:
        if suffixes <= {".xdmf", ".xmf"}:
            contents = xdmf.read(paths, attributes)
        elif len(paths) > 1:
            raise ValueError("facets= is for .xdmf files")
        elif (suffix := suffixes.pop()) in with_attributes:
            contents = with_attributes[suffix].read(paths[0], attributes)
        elif suffix not in others:
            known = ", ".join([*others, *with_attributes])
            raise ValueError(f"save the mesh as {known} or .xdmf")
        elif attributes:
            raise ValueError("attribute= is for XDMF and VTK files")
        else:
            contents = others[suffix].read(paths[0])
        mesh = simplices(contents, convert)
    except ValueError as error:
        raise ValueError(f"Cannot read {' with '.join(map(str, paths))}: {error}.") from error
    return mesh, [(name, group) for name, group in contents.names if group in mesh.groups]


def _smallest_group(groups: dict[Group, np.ndarray], dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the entities that are in any group, each with the tag of its smallest one."""
    chosen = sorted((g for g in groups if g.dim == dim), key=lambda g: (len(groups[g]), g.tag))
    entities = np.vstack([np.zeros((0, dim + 1), dtype=np.int64), *(groups[g] for g in chosen)])
    values = np.repeat([g.tag for g in chosen], [len(groups[g]) for g in chosen])
    entities, first = np.unique(entities, axis=0, return_index=True)
    return entities, values[first]


def _distribute(mesh: Mesh, entities: np.ndarray, values: np.ndarray) -> MeshTags:
    dim = entities.shape[1] - 1
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, tags = io.distribute_entity_data(mesh, dim, entities, values.astype(np.int32))
    return meshtags_from_entities(mesh, dim, graph.adjacencylist(local.astype(np.int32)), tags)
