"""A mesh in a checkpoint. All but the vertices' coordinates is stored by cell.

A cell keeps the order of its vertices on any number of ranks. So what it holds needs no numbers
of facets or of nodes.
"""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..backend.mpi.ranks import num_cells
from ..backend.reference import lagrange
from ..meshes.conformity import has_passed, let_pass
from ..meshes.contents import Group
from ..meshes.creation import distributed, global_vertices, with_nodes
from ..meshes.geometry import tags_by_cell, tags_from_cells, vertex_points
from ..meshes.mapping import cell_nodes, degree_of, element_of, positions
from ..meshes.origins import Origins
from ..meshes.shaped import shifts_of, surfaces_of, unbound_facets
from ..meshes.tagged import TaggedMesh, bare
from .container import Reader, Writer

type Record = dict[str, Any]  # A part of the file's text.


def write_domain(writer: Writer, domain: Mesh | TaggedMesh) -> Record:
    """Add a mesh, with its groups if it has any."""
    mesh = bare(domain)
    record = {
        "name": mesh.name,
        "conforming": has_passed(mesh),
        "points": writer.add(vertex_points(mesh)[: mesh.topology.index_map(0).size_local]),
        "cells": writer.add(global_vertices(mesh).astype(np.int64)),
    }
    if degree_of(mesh) > 1 or len(shifts_of(mesh)):
        record["shape"] = _write_shape(writer, mesh)
    if isinstance(domain, TaggedMesh):
        names, overlapping = domain.extras()
        record["groups"] = {
            "cell_tags": write_tags(writer, mesh, domain.cell_tags),
            "facet_tags": write_tags(writer, mesh, domain.facet_tags),
            "names": [[name, int(group.dim), int(group.tag)] for name, group in names],
            "overlapping": [
                [int(group.tag), write_tags(writer, mesh, tags)]
                for group, tags in overlapping.items()
            ],
        }
    return record


def _write_shape(writer: Writer, mesh: Mesh) -> Record:
    dim = mesh.topology.dim
    owned = slice(num_cells(mesh))
    element = lagrange(dim, degree_of(mesh))
    is_exact = np.array_equal(element.points, element_of(mesh).points)
    nodes = cell_nodes(mesh, owned) if is_exact else positions(mesh, owned, element.points)
    bent = [unbound_facets(mesh), *(surface.facets.indices for surface in surfaces_of(mesh))]
    tags = meshtags(mesh, dim - 1, np.unique(np.concatenate(bent)).astype(np.int32), 1)
    return {
        "degree": degree_of(mesh),
        "nodes": writer.add(nodes),
        "shifts": shifts_of(mesh).tolist(),
        "on_surfaces": write_tags(writer, mesh, tags),
    }


def write_tags(writer: Writer, mesh: Mesh, tags: MeshTags) -> Record:
    """Add tags of any dimension."""
    values = writer.add(tags_by_cell(mesh, tags))
    return {"name": tags.name, "dim": tags.dim, "type": tags.values.dtype.name, "values": values}


class Cells:
    """A checkpoint's mesh, partitioned anew, and the way of its other arrays to its cells.

    Attributes:
        mesh: The mesh.
        domain: The same, with its groups if it had any.
    """

    def __init__(self, reader: Reader, record: Record) -> None:
        self._reader = reader
        cells = reader.block(record["cells"])
        self.mesh = distributed(reader.comm, cells, reader.block(record["points"]))
        self._origins = Origins(self.mesh, len(cells))
        if shape := record.get("shape"):
            shifts = np.reshape(shape["shifts"], (-1, self.mesh.topology.dim))
            self.mesh = with_nodes(self.mesh, shape["degree"], reader.block(shape["nodes"]), shifts)
            self.mesh.unbound = self.tags(shape["on_surfaces"]).indices.copy()
        self.mesh.name = record["name"]
        if record.get("conforming"):
            let_pass(self.mesh)
        self.domain = self._tagged(record["groups"]) if "groups" in record else self.mesh

    def fetch(self, number: int) -> np.ndarray:
        """Return the rows of an array that belong to the owned cells."""
        return self._origins.fetch(self._reader.block(number))

    def tags(self, record: Record) -> MeshTags:
        """Read what `write_tags` wrote."""
        values = self.fetch(record["values"])
        tags = tags_from_cells(self.mesh, record["dim"], values, record["type"])
        tags.name = record["name"]
        return tags

    def _tagged(self, record: Record) -> TaggedMesh:
        return TaggedMesh(
            self.mesh,
            self.tags(record["cell_tags"]),
            self.tags(record["facet_tags"]),
            [(name, (dim, tag)) for name, dim, tag in record["names"]],
            {Group(tags["dim"], tag): self.tags(tags) for tag, tags in record["overlapping"]},
        )
