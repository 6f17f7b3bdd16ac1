"""Periodic meshes are not supported, and never pass in silence."""

import numpy as np
import pytest
import ufl
from dolfinx import cpp, mesh
from helpers import COMM, ROOT, grid, make_mesh
from refusals import refused

import dolfinx_qodg as qodg


def joined_square():
    """The unit square, with the vertices of its right side joined to those of its left."""
    points, cells = grid(2, 4, perturb=0)
    ring = make_mesh(points[:20], cells % 20)
    corners = points[cells[ring.topology.original_cell_index]].reshape(-1, 2)
    dofmap = np.arange(len(corners), dtype=np.int32).reshape(-1, 3)
    nodes = cpp.common.IndexMap(COMM, len(corners))
    numbers = np.arange(*nodes.local_range)
    geometry = mesh.create_geometry(nodes, dofmap, ring.geometry.cmaps[0], corners, numbers)
    joined = cpp.mesh.Mesh_float64(COMM, ring.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(joined, ufl.Mesh(ring.ufl_domain().ufl_coordinate_element()))


def test_a_joined_mesh_is_neither_refined_nor_flattened():
    joined = joined_square()
    for action in [
        lambda: qodg.refine(joined),
        lambda: qodg.refine(qodg.TaggedMesh(joined), cells=[0]),
        lambda: qodg.flatten(joined),
    ]:
        with refused("periodic"):
            action()


@pytest.mark.parametrize("name", ["2.2_text", "4.1_text", "4.1_binary"])
@pytest.mark.parametrize("links", [0, 1])
def test_the_periodic_section_of_a_gmsh_file_gives_a_warning(name, links, folder, recwarn):
    if name == "4.1_binary":
        body = np.int64(links).tobytes() + links * (np.int32([1, 2, 4]).tobytes() + bytes(16))
    else:
        body = b"%d" % links + links * b"\n1 2 4\n0\n0"
    text = (ROOT / f"tests/data/meshes/halves_{name}.msh").read_bytes()
    if COMM.rank == 0:
        (folder / "a.msh").write_bytes(text + b"$Periodic\n" + body + b"\n$EndPeriodic\n")
    qodg.read_mesh(folder / "a.msh")
    has_warned = any("$Periodic" in str(w.message) and "ignored" in str(w.message) for w in recwarn)
    assert has_warned == (links > 0 and COMM.rank == 0)
