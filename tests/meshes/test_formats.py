"""Reading VTK, Abaqus, MED and Medit files."""

import contextlib
import math
import re
import struct
import warnings

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import COMM, ROOT, grid

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.formats import abaqus, med, medit, vtk_legacy, vtu

FILES = ROOT / "tests/data/meshes/formats"
# The measures of the groups of cells, and of those of facets.
HALVES = {1: 1}, {1: 4, 3: 1}
NAMED_HALVES = {"entrée": 1, "middle": 1, "wall": 4}
PLATE = (
    {"Head": 1, "Plate-1.Set-1": 2, "Whole plate, à nous": 3},
    {"Floor": 3, "Set-1": 1, "Roof": 1, "End": 1, "Cut": 1, "Left": 1}
    | {"Round head": 3, "Round tail": 5},
)
MEASURES = {
    **dict.fromkeys(["halves.vtk", "halves_binary.vtk", "halves_5.1_binary.vtk"], HALVES),
    **dict.fromkeys(["halves_polygons.vtk", "halves_appended.vtu", "halves_raw.vtu"], HALVES),
    "halves.mesh": HALVES,
    "halves.inp": ({"all": 1, "left_half": 0.5, "Surface2": 0.5}, NAMED_HALVES),
    "halves.med": ({"all": 1, "left half": 0.5}, NAMED_HALVES),
    "plate.inp": PLATE,
    "bar.med": ({"tête": 1, "whole bar": 3}, {"end": 1, "floor": 3}),
    **dict.fromkeys(["corner_2.inp", "corner_2.med"], ({"solid": 4}, {"floor": 3, "wall": 6})),
    **dict.fromkeys(["corner_2.mesh", "corner_3.vtk"], ({5: 4}, {7: 3, 8: 6})),
}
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


def legacy(points, cells, code):
    rows = "".join(f"{len(cell)} {' '.join(map(str, cell))}\n" for cell in cells)
    return (
        f"# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS {len(points)} "
        f"double\n{' '.join(map(str, np.ravel(points)))}\nCELLS {len(cells)} {len(rows.split())}\n"
        f"{rows}CELL_TYPES {len(cells)}\n{f'{code} ' * len(cells)}\n"
    )


@pytest.mark.parametrize("name", MEASURES)
def test_groups_have_their_measures(name):
    is_curved = name.startswith(("bar", "corner"))
    assert_groups(qodg.read_mesh(FILES / name, simplices=is_curved), *MEASURES[name])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("read", "name", "kinds"),
    [
        (abaqus.read, "halves_2.inp", "line3 triangle6"),
        (abaqus.read, "corner_2.inp", "triangle6 tetra10"),
        (med.read, "corner_2.med", "triangle6 tetra10"),
        (med.read, "bar.med", "triangle6 tetra10"),
        (medit.read, "corner_2.mesh", "triangle6 tetra10"),
        (medit.read, "corner_3.mesh", "triangle10 tetra20"),
        (lambda path: vtk_legacy.read(path, []), "corner_2.vtk", "triangle6 tetra10"),
        (lambda path: vtk_legacy.read(path, []), "corner_3.vtk", "triangle10 tetra20"),
    ],
)
def test_curved_cells_come_in_the_order_of_vtk(read, name, kinds):
    assert_vtk_order(read(FILES / name), kinds)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["plate.inp", "halves.mesh", "halves_polygons.vtk"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: "\n" + text.replace("\n", " \t\n").rstrip(),
    ],
)
def test_text_files_as_users_save_them(name, change, folder):
    path = saved(folder / f"à {name}".upper(), change(text_of(name)))
    assert_groups(qodg.read_mesh(path), *MEASURES[name])


@pytest.mark.sampled
@pytest.mark.parametrize(
    "name",
    [*(n for n in MEASURES if n.startswith("halves") and n != "halves.inp"), "plate.inp"],
)
@pytest.mark.parametrize("share", [0, 0.4, 0.8])
def test_truncated_files(name, share, folder):
    data = (FILES / name).read_bytes()
    with pytest.raises(ValueError, match="truncated"):
        qodg.read_mesh(saved(folder / name, data[: int(share * len(data))]))


@pytest.mark.parametrize("suffix", ["vtu", "pvtu", "vtk", "inp", "med", "mesh", "meshb"])
def test_a_file_of_another_format(suffix, folder, capfd):
    data = (FILES.parent / "halves_4.1_binary.msh").read_bytes()
    with pytest.raises(ValueError, match=r"not XML|no legacy VTK|no Abaqus|not HDF5|no Medit"):
        qodg.read_mesh(saved(folder / f"a.{suffix}", data))
    assert capfd.readouterr() == ("", "")


def test_options_and_files_that_do_not_fit():
    for name, options, message in [
        ("plate.inp", {"attribute": "a"}, "attribute= is for XDMF and VTK"),
        ("halves.vtk", {"facets": FILES / "halves.vtk"}, "facets= is for .xdmf"),
        ("halves.vtk", {"attribute": "a"}, "no whole-numbered.*CellEntityIds"),
        ("two_meshes.med", {}, "several meshes.*'other'"),
    ]:
        with pytest.raises(ValueError, match=message):
            qodg.read_mesh(FILES / name, **options)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("a.vtu", {"compression": kind}) for kind in (None, "zlib", "lzma")),
        *((name, {"binary": False}) for name in ("a.vtu", "a.vtk")),
        *((name, {}) for name in ("a.vtk", "a.mesh", "a.meshb")),
    ],
)
def test_numbered_groups_from_meshio(name, options, folder):
    source = square(MaterialID=np.array([0, 2, 7]))
    domain = qodg.read_mesh(written(folder / name, lambda path: source.write(path, **options)))
    assert_groups(domain, {0: 0.5, 2: 0.5}, {7: 1})


def test_the_choice_among_cell_data(folder):
    source = square(
        vtkOriginalCellIds=np.arange(3),
        heat=np.array([0.5, 1, 2]),
        rank=np.array([3, 3, 4]),
        MaterialID=np.array([1, 2, 7]),
    )
    path = written(folder / "a.vtu", source.write)
    with warns(r"'MaterialID', of \['rank', 'MaterialID'\]"):
        assert_groups(qodg.read_mesh(path), {1: 0.5}, {7: 1})
    assert_groups(qodg.read_mesh(path, attribute="rank"), {3: 1}, {4: 1})
    assert_groups(qodg.read_mesh(path, attribute=["rank", "MaterialID"]), {3: 1}, {7: 1})


def test_gmsh_marks_reversed_entities_and_those_in_no_group(folder):
    path = written(folder / "a.vtk", square(CellEntityIds=np.array([1, -1, -7])).write)
    with warns("-1 is read as no group"):
        assert_groups(qodg.read_mesh(path), {1: 0.5}, {7: 1})
    path = saved(
        folder / "a.med", (FILES / "halves.med").read_bytes().replace(b"middle ", b"G_1D_-3")
    )
    with warns("in reverse to .*G_1D_-3"):
        qodg.read_mesh(path)


def test_pieces_with_ghosts_are_joined():
    with warns("joined"):
        domain = qodg.read_mesh(FILES / "halves_pieces.vtu")
    assert_groups(domain, *HALVES)
    assert perimeter(domain) == pytest.approx(4)


def test_one_piece_with_ghosts_is_refused(folder):
    text = re.sub("<Piece.*?</Piece>", "", text_of("halves_pieces.vtu"), count=1, flags=re.S)
    with pytest.raises(ValueError, match="one piece of a partitioned mesh"):
        qodg.read_mesh(saved(folder / "a.vtu", text))


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_with_points_of_their_own_are_joined(dim, folder):
    points, cells = grid(dim, 2)
    own = np.pad(points[cells.ravel()], [(0, 0), (0, 3 - dim)])
    own *= 1 + 1e-9 * np.random.default_rng(0).random(own.shape)
    text = legacy(own, np.arange(cells.size).reshape(cells.shape), 65 + 2 * dim)
    with warns("joined"):
        assert perimeter(qodg.read_mesh(saved(folder / "a.vtk", text))) == pytest.approx(2 * dim)


def test_a_slit_stays_open(folder):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [1, 0, 0]]
    path = saved(folder / "a.vtk", legacy(points, [[0, i, i + 1] for i in range(1, 5)], 5))
    assert perimeter(qodg.read_mesh(path)) == pytest.approx(4 * 2**0.5 + 2)


@pytest.mark.parametrize("code", [6, 8, 70])
def test_a_square_as_a_strip_a_pixel_or_a_lagrange_cell(code, folder):
    cell = [0, 1, 2, 3] if code == 70 else [0, 1, 3, 2]
    path = saved(folder / "a.vtk", legacy(square().points, [cell], code))
    assert perimeter(qodg.read_mesh(path, simplices=True)) == pytest.approx(4)


@pytest.mark.parametrize(
    ("cell", "code", "message"),
    [
        ([0, 1, 2, 3, 0], 7, "polygon cells"),
        ([0, 1, 2], 76, "BEZIER"),
        ([0, 1, 2], 99, "type 99"),
        ([0, 1, 2, 3], 5, "a triangle has 4 nodes"),
        ([0, 1, 4], 5, "node that is not"),
    ],
)
def test_vtk_cells_that_cannot_be_used(cell, code, message, folder):
    with pytest.raises(ValueError, match=message):
        qodg.read_mesh(saved(folder / "a.vtk", legacy(square().points, [cell], code)))


@pytest.mark.filterwarnings("ignore:.*joined")
@pytest.mark.parametrize(("family", "degree", "kind"), [("P", 2, "tetra10"), ("DG", 3, "tetra20")])
def test_the_files_of_dolfinx(family, degree, kind, folder):
    msh = mesh.create_unit_cube(COMM, 2, 2, 1, ghost_mode=mesh.GhostMode.shared_facet)
    element = basix.ufl.element(
        family, "tetrahedron", degree, lagrange_variant=basix.LagrangeVariant.equispaced
    )
    with io.VTKFile(COMM, folder / "u.pvd", "w") as file:
        file.write_function(fem.Function(fem.functionspace(msh, element)))
    COMM.barrier()
    assert_vtk_order(vtu.read(folder / "u000000.pvtu", []), kind)
    assert perimeter(qodg.read_mesh(folder / "u000000.pvtu", simplices=True)) == pytest.approx(6)
    if COMM.size > 1:
        with pytest.raises(ValueError, match=r"one piece.*u000000.pvtu"):
            qodg.read_mesh(folder / "u_p0_000000.vtu")


def test_abaqus_names_get_tags_in_sorted_order():
    cells, facets = map(sorted, PLATE)
    expected = {name: (2, tag) for tag, name in enumerate(cells, start=1)}
    expected |= {name: (1, tag) for tag, name in enumerate(facets, start=1)}
    assert qodg.read_mesh(FILES / "plate.inp").physical_groups == expected


def test_abaqus_in_another_case_and_code_page(folder):
    path = saved(folder / "a.inp", text_of("plate.inp").lower().encode("cp1252"))
    with warns("not UTF-8"):
        domain = qodg.read_mesh(path)
    assert_groups(domain, *({k.lower(): v for k, v in groups.items()} for groups in PLATE))


@pytest.mark.serial
def test_an_instance_is_translated_and_then_turned(folder):
    place = "1., 0., 0.\n1., 1., 0., 1., 1., 2., 90.\n*End Instance"
    path = saved(folder / "a.inp", text_of("plate.inp").replace("*End Instance", place))
    assert np.allclose(abaqus.read(path).points[[0, 5]], [[2, 1, 0], [1, 4, 0]])


def test_an_independent_instance_and_included_files(folder):
    text = text_of("plate.inp")
    start = text.index("*Node\n     10")
    middle = text.index("*Element")
    end = text.index("*End Part", start)
    saved(folder / "the nodes.txt", text[start:middle].removeprefix("*Node"))
    saved(folder / "Cells.inp", text[middle:end])
    body = '*Node, input="the nodes.txt"\n*INCLUDE, INPUT=Cells.inp\n*End Instance'
    path = saved(folder / "a.inp", text[:start] + text[end:].replace("*End Instance", body))
    assert_groups(qodg.read_mesh(path), *PLATE)


@pytest.mark.parametrize(
    ("kind", "corners", "areas"),
    [
        ("C3D4", "000 200 030 004", [3, 4, 61**0.5, 6]),
        ("DC3D6", "000 300 040 002 302 042", [6, 6, 6, 10, 8]),
        ("C3D8R", "000 100 420 020 003 103 423 023", [5, 5, 3, 3 * 13**0.5, 12, 6]),
    ],
)
def test_the_faces_of_abaqus_solids(kind, corners, areas, folder):
    nodes = dict(enumerate(corners.split(), start=1))
    text = "*NODE\n" + "".join(f"{i}, {', '.join(x)}\n" for i, x in nodes.items())
    text += f"*ELEMENT, TYPE={kind}\n1, {', '.join(map(str, nodes))}\n"
    faces = {f"S{i}": area for i, area in enumerate(areas, start=1)}
    text += "".join(f"*SURFACE, NAME={face}\n1, {face}\n" for face in faces)
    text += f"*NSET, NSET=all, GENERATE\n1, {len(nodes)}\n"
    domain = qodg.read_mesh(saved(folder / "a.inp", text), simplices=True)
    assert_groups(domain, {}, faces | {"all": sum(areas)})


@pytest.mark.serial
def test_abaqus_from_meshio(folder):
    curved = abaqus.read(FILES / "halves_2.inp")
    cells = [(kind, nodes) for kind, nodes, tags in curved.blocks if tags is None]
    meshio.Mesh(curved.points, cells).write(folder / "curved.inp")
    assert_vtk_order(abaqus.read(folder / "curved.inp"), "line3 triangle6")
    source = square()
    source.cell_sets = {"upper half": [[1], []], "left": [[], [0]]}
    source.point_sets = {"floor": [0, 1]}
    source.write(folder / "a.inp")
    assert_groups(qodg.read_mesh(folder / "a.inp"), {"upper half": 0.5}, {"left": 1, "floor": 1})


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*End Assembly", "*Instance, name=B, part=Plate\n*End Instance\n*End Assembly", "'B'"),
        ("part=Plate", "part=Disc", "part 'Disc'"),
        ("*Material", "*System\n1., 0., 0.\n*Material", r"\*SYSTEM"),
        ("*Material", "*Ngen\n10, 30, 10\n*Material", r"\*NGEN"),
        ("*Material", "*Include, input=b.inp\n*Material", "'b.inp' that it includes is missing"),
        ("*Material", "*Include, input=a.inp\n*Material", "includes itself"),
        ("*Node\n     10", "*Node, system=C\n10", "SYSTEM=C"),
        ("DC2D3", "COH2D4", "type COH2D4"),
        ("DC2D3", "CPS6", "lists 3 nodes, and not 6"),
        ("type=MASS, elset=Weight\n1, 10", "type=CPS3\n1, 1, 2, 3", "outside the instance"),
        ("3.,           1.", "<length>, 1.", "<length>.*parameter"),
        ("3.,           1.", "3,0, 1,0", "3,0, 1,0"),
        ("     60,", "50,", "nodes have the same number"),
        ("7, 20, 60", "5, 20, 60", "elements have the same number"),
        ("7, 20, 60", "7, 20, 61", "node that is not"),
        (" head,", " foot,", "ELSET 'foot'"),
        ("5,  7,  2", "5", "GENERATE"),
        ("7, S3", "7, S4", "face S4 of a triangle"),
        ("7, S3", "8, S3", "lacks the element 8"),
    ],
)
def test_abaqus_files_that_cannot_be_used(old, new, message, folder):
    with pytest.raises(ValueError, match=message):
        qodg.read_mesh(saved(folder / "a.inp", text_of("plate.inp").replace(old, new)))


@pytest.mark.parametrize("card", ["*Tie, name=A\nEnd, Cut", "*Surface, name=A, combine=UNION\nEnd"])
def test_what_abaqus_would_join_is_named(card, folder):
    with warns("TIE is ignored|'A' is ignored"):
        qodg.read_mesh(saved(folder / "a.inp", text_of("plate.inp") + card))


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
