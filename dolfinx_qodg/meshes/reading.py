"""From a mesh file to a distributed mesh with ghost cells and tags."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, io
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_mesh,
    meshtags_from_entities,
)

from ..failures import together
from .contents import Group, Simplices, simplices
from .tagged import TaggedMesh


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> TaggedMesh:
    """Read triangles or tetrahedra from Gmsh's .msh (2.2 or 4.1) or from .xdmf. Collective.

    Rank 0 reads the file and distributes it. Errors are raised on all ranks.
    """
    parsed = together(comm, lambda: _parse(Path(path)) if comm.rank == 0 else None)
    dim, names = comm.bcast(parsed and (parsed[0].points.shape[1], parsed[1]))
    empty = Simplices(np.zeros((0, dim)), np.zeros((0, dim + 1), dtype=np.int64), {})
    points, cells, groups = parsed[0] if parsed else empty
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, cells, element, points, partitioner)

    tags, overlapping = [], {}
    for d in dim, dim - 1:
        entities, values = _smallest_group(groups, d)
        tags.append(_distribute(mesh, entities, values))
        partial = [g for g in groups if g.dim == d and len(groups[g]) > (values == g.tag).sum()]
        for group in comm.bcast(partial):
            members = groups.get(group, entities)
            overlapping[group] = _distribute(mesh, members, np.full(len(members), group.tag))
    tagged = TaggedMesh(mesh, tags[0], tags[1], names)
    tagged._overlapping = overlapping
    return tagged


def _parse(path: Path) -> tuple[Simplices, list[tuple[str, Group]]]:
    from . import gmsh, xdmf  # meshio is slow to import, and only one rank needs it.

    read = {".msh": gmsh.read, ".xdmf": xdmf.read, ".xmf": xdmf.read}.get(path.suffix.lower())
    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file {path}.")
    if read is None:
        raise ValueError(f"Cannot read {path}: save the mesh as Gmsh's .msh or as .xdmf.")
    try:
        contents = read(path)
        mesh = simplices(contents)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from error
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
