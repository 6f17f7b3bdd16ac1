"""What holds for every format of mesh files, and reading VTK's."""

import re

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, io, mesh
from helpers import COMM, grid
from mesh_files import (
    FILES,
    PLATE,
    assert_groups,
    assert_vtk_order,
    perimeter,
    saved,
    square,
    text_of,
    warns,
    written,
)

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.formats import abaqus, med, medit, vtk_legacy, vtu

# The measures of the groups of cells, and of those of facets.
HALVES = {1: 1}, {1: 4, 3: 1}
NAMED_HALVES = {"entrée": 1, "middle": 1, "wall": 4}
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


def test_a_pointer_of_git_lfs(folder):
    path = saved(folder / "a.med", "version https://git-lfs.github.com/spec/v1\nsize 9\n")
    with pytest.raises(ValueError, match="git lfs pull"):
        qodg.read_mesh(path)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["plate.inp", "halves.mesh", "halves.vtk"])
@pytest.mark.parametrize("remark", [b"caf\xe9", b"\x81\x8d\x90"])
def test_a_comment_in_a_code_page_changes_no_name(name, remark, folder, capfd):
    first, rest = (FILES / name).read_bytes().split(b"\n", 1)
    mark = {"plate.inp": b"\n** ", "halves.mesh": b" # ", "halves.vtk": b" "}[name]
    path = saved(folder / name, first + mark + remark + b"\n" + rest)
    assert_groups(qodg.read_mesh(path), *MEASURES[name])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_xml_in_another_encoding(encoding, folder):
    path = saved(folder / "a.vtu", text_of("halves_appended.vtu").encode(encoding))
    assert_groups(qodg.read_mesh(path), *HALVES)
    path = saved(folder / "a.xdmf", text_of("../data_first.xdmf").encode(encoding))
    assert_groups(qodg.read_mesh(path), {1: 0.75, 2: 0.75}, {})


def test_an_attribute_named_in_a_code_page(folder):
    text = text_of("halves.vtk").replace("CellEntityIds", "région")
    with warns("not UTF-8"):
        domain = qodg.read_mesh(saved(folder / "a.vtk", text.encode("cp1252")), attribute="région")
    assert_groups(domain, *HALVES)


def test_options_and_files_that_do_not_fit():
    for name, options, message in [
        ("plate.inp", {"attribute": "a"}, "attribute= is for XDMF and VTK"),
        ("halves.vtk", {"facets": FILES / "halves.vtk"}, "facets= is for .xdmf"),
        ("halves.vtk", {"attribute": "a"}, "no whole-numbered.*CellEntityIds"),
        ("plate.inp", {"name": "Plate"}, "name= is for MED"),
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
