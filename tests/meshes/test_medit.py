"""Reading Medit files."""

import re
import struct

import pytest
from mesh_files import (
    assert_groups,
    assert_vtk_order,
    saved,
    text_of,
    warns,
)

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.formats import medit

MEDIT = """MeshVersionFormatted 1 # As a remesher writes it.
Dimension 2 Identifier "Triangles 5"
Vertices 6  0 0 0  2D0 0 0  0 1 0  1 0 0  1 .5 0  0 .5 0
RequiredEdges 1 1
{}
End
"""


@pytest.mark.serial
def test_medit_with_an_order_of_its_own(folder):
    cells = "TrianglesP2 1  1 4 2 6 5 3 9\nTrianglesP2Ordering 6 "
    cells += " ".join("200110020101011002")
    sides = " EdgesP2 1  1 4 2 7\nEdgesP2Ordering 3  0 1 2"
    path = saved(folder / "a.mesh", MEDIT.format(cells + sides))
    assert_vtk_order(medit.read(path), "line3 triangle6")
    assert_groups(qodg.read_mesh(path, simplices=True), {9: 1}, {7: 2})


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("Triangles 2  1 2 3 0", "2 rows of 4"),
        ("TrianglesP2 1  1 2 3 4 5 6 0 BezierBasis 1", "Bézier"),
        ("TrianglesP3 1  1 2 3 4 4 5 5 6 6 6 0", "TrianglesP3Ordering"),
        ("Polyhedra 0", "Polyhedra"),
    ],
)
def test_medit_files_that_cannot_be_used(body, message, folder):
    with pytest.raises(ValueError, match=message):
        qodg.read_mesh(saved(folder / "a.mesh", MEDIT.format(body)))


@pytest.mark.parametrize(("version", "order"), [(1, ">"), (2, "<"), (3, ">")])
def test_binary_medit_of_each_version(version, order, folder):
    position = "q" if version == 3 else "i"
    vertex = "ffi" if version == 1 else "ddi"
    data = struct.pack(f"{order}ii", 1, version)
    for code, layout, values in [
        (3, "i", [2]),
        (4, "i" + 3 * vertex, [3, 0, 0, 0, 2, 0, 0, 0, 1, 0]),
        (999, "3i", [1, 2, 3]),
        (6, "5i", [1, 1, 2, 3, 9]),
        (54, "", []),
    ]:
        form = struct.Struct(f"{order}i{position}{layout}")
        data += form.pack(code, len(data) + form.size, *values)
    assert_groups(qodg.read_mesh(saved(folder / "a.meshb", data)), {9: 1}, {})
    with pytest.raises(ValueError, match="truncated"):
        qodg.read_mesh(saved(folder / "b.meshb", data[:-20]))


SQUARE = """MeshVersionFormatted 2\nDimension 2\nVertices 4\n0 0 0\n1 0 0\n1 1 0\n0 1 0
Edges 2\n1 2 7\n3 4 7\nTriangles 2\n1 2 3 12\n1 3 4 12\n"""


@pytest.mark.parametrize("text", [SQUARE, SQUARE.rstrip(), SQUARE.lower(), SQUARE + "Corners 1 4"])
def test_a_file_without_end(text, folder):
    assert_groups(qodg.read_mesh(saved(folder / "a.mesh", text)), {12: 1}, {7: 2})


@pytest.mark.serial
def test_a_file_without_end_that_is_cut_anywhere_else(folder):
    text = SQUARE + "Corners 2\n1\n2"
    for length in set(range(len(text))) - {len(SQUARE) - 1, len(SQUARE)}:
        with pytest.raises(ValueError, match="truncated"):
            medit.read(saved(folder / "a.mesh", text[:length]))


def test_a_file_that_is_cut_between_two_lists(folder):
    half = SQUARE.replace("Triangles 2", "Triangles 1").removesuffix("1 3 4 12\n")
    solid = text_of("corner_2.mesh")
    for i, text in enumerate([half, solid[: solid.index("Tetrahedra")]]):
        with pytest.raises(ValueError, match="truncated"):
            qodg.read_mesh(saved(folder / f"{i}.mesh", text))
    with warns("1 of its vertices are in no cell"):
        qodg.read_mesh(saved(folder / "a.mesh", half.replace("3 4 7", "2 3 7")))


def test_edges_beside_the_cells(folder):
    with warns("left out.*1 of the type line"):
        domain = qodg.read_mesh(saved(folder / "a.mesh", SQUARE.replace("3 4 7", "2 4 7") + "End"))
    assert_groups(domain, {12: 1}, {7: 1})


@pytest.mark.parametrize(
    ("text", "cause"),
    [("MFEM mesh v1.0\ndimension\n2", "MFEM's own"), (MEDIT.format("Edges 1 1 2 0"), "1D mesh")],
)
def test_files_without_cells_have_their_own_cause(text, cause, folder):
    with pytest.raises(ValueError, match=cause) as error:
        qodg.read_mesh(saved(folder / "a.mesh", text))
    assert not re.search("Gmsh|physical", str(error.value))
