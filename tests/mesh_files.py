"""Saving a mesh file for all ranks, and measuring what is read from it."""

import contextlib
import math
import re
import warnings

import meshio
import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, ROOT

FILES = ROOT / "tests/data/meshes/formats"
# The measures of the groups of cells in plate.inp, and of those of facets.
PLATE = (
    {"Head": 1, "Plate-1.Set-1": 2, "Whole plate, à nous": 3},
    {"Floor": 3, "Set-1": 1, "Roof": 1, "End": 1, "Cut": 1, "Left": 1}
    | {"Round head": 3, "Round tail": 5},
)
# In VTK's order, the corners of which each further node is the mean.
VTK_NODES = {
    "line3": "01",
    "triangle6": "01 12 20",
    "triangle10": "001 011 112 122 220 200 012",
    "tetra10": "01 12 20 03 13 23",
    "tetra20": "001 011 112 122 220 200 003 033 113 133 223 233 013 123 023 012",
}


def written(path, write):
    if COMM.rank == 0:
        write(path)
    COMM.barrier()
    return path


def saved(path, data):
    return written(path, lambda p: p.write_bytes(data.encode() if isinstance(data, str) else data))


def text_of(name):
    return (FILES / name).read_text(encoding="utf-8")


@contextlib.contextmanager
def warns(message):
    """Only the rank that reads the file warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert any(re.search(message, str(w.message)) for w in caught) == (COMM.rank == 0)


def measure(domain, dim, entities):
    topology = domain.mesh.topology
    topology.create_connectivity(dim, topology.dim)
    owned = entities[entities < topology.index_map(dim).size_local]
    x = domain.mesh.geometry.x[mesh.entities_to_geometry(domain.mesh, dim, owned)]
    sides = x[:, 1 : dim + 1] - x[:, :1]
    total = np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))).sum()
    return COMM.allreduce(total) / math.factorial(dim)


def perimeter(domain):
    topology = domain.mesh.topology
    return measure(domain, topology.dim - 1, mesh.exterior_facet_indices(topology))


def assert_groups(domain, cells, facets):
    dim = domain.mesh.topology.dim
    assert {k: measure(domain, dim, domain.cells(k)) for k in cells} == pytest.approx(cells)
    assert {k: measure(domain, dim - 1, domain.facets(k)) for k in facets} == pytest.approx(facets)


def assert_vtk_order(contents, kinds):
    curved = [block for block in contents.blocks if block.kind[-1].isdigit()]
    assert {block.kind for block in curved} == set(kinds.split())
    for kind, nodes, _ in curved:
        x = contents.points[nodes]
        means = [x[:, list(map(int, node))].mean(axis=1) for node in VTK_NODES[kind].split()]
        assert np.allclose(x[:, -len(means) :], np.stack(means, axis=1))


def square(**data):
    """The unit square in two triangles, and its left side."""
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    cells = [("triangle", np.array([[0, 1, 2], [0, 2, 3]])), ("line", np.array([[3, 0]]))]
    return meshio.Mesh(points, cells, cell_data={k: [v[:2], v[2:]] for k, v in data.items()})
