"""Reading and refining meshes."""

import re
import unicodedata

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import io, mesh
from helpers import (
    COMM,
    ROOT,
    assert_same,
    assert_small,
    grid,
    integral,
    make_mesh,
    random_function,
    shuffled_mesh,
    space,
)

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.geometry import mesh_size
from dolfinx_qodg.studies import square_mesh

MESHES = ROOT / "tests/data/meshes"
FORMATS = ["2.2_text", "2.2_binary", "4.1_text", "4.1_binary"]


def saved(folder, data, name="a mesh.msh"):
    if COMM.rank == 0:
        (folder / name).write_bytes(data)
    COMM.barrier()
    return folder / name


def assert_halves(domain):
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    assert domain.mesh.geometry.dim == 2
    assert integral(y * ufl.dx) == pytest.approx(0.5)
    measures = domain.dx("all"), domain.dx("left half"), domain.ds("wall"), domain.ds("entrée")
    assert [integral(y * measure) for measure in measures] == pytest.approx([0.5, 0.25, 2, 0.5])
    assert integral(y("+") * domain.dS("middle")) == pytest.approx(0.5)


@pytest.mark.parametrize("name", [f"halves_{kind}" for kind in FORMATS] + ["save_all"])
def test_gmsh_files_with_overlapping_groups_and_high_node_numbers(name):
    domain = qodg.read_mesh(MESHES / f"{name}.msh")
    assert_halves(domain)
    assert_halves(qodg.refine(domain, 2))
    assert domain.physical_groups["left half"] == (2, 2)
    assert np.array_equal(domain.cell_tags.find(2), domain.cells("left half"))
    assert np.array_equal(domain.facets(2), domain.facets("entrée"))
    with pytest.raises(ValueError, match=r"no facet group 'inlet'.*'entrée'"):
        domain.facets("inlet")


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("\n" + text.replace("\n", " \n\n").rstrip()).encode(),
        lambda text: unicodedata.normalize("NFD", text).encode(),
        lambda text: re.sub(r"\b20000000(\d\d)\b", lambda m: str(int(m[1])), text).encode(),
    ],
)
def test_text_files_as_users_save_them(version, change, folder):
    text = (MESHES / f"halves_{version}_text.msh").read_text(encoding="utf-8")
    assert_halves(qodg.read_mesh(saved(folder, change(text))))


def test_names_in_a_windows_code_page(folder, recwarn):
    text = (MESHES / "halves_4.1_text.msh").read_text(encoding="utf-8")
    assert_halves(qodg.read_mesh(saved(folder, text.encode("cp1252"))))
    assert any("not UTF-8" in str(warning.message) for warning in recwarn) == (COMM.rank == 0)


def test_no_groups():
    domain = qodg.read_mesh(MESHES / "no_groups.msh")
    assert integral(1 * ufl.ds(domain.mesh)) == pytest.approx(4)
    assert domain.physical_groups == {}
    assert len(domain.cell_tags.indices) == len(domain.facet_tags.indices) == 0


def test_tetrahedra_keep_their_tags_when_refined():
    domain = qodg.refine(qodg.read_mesh(MESHES / "box.msh"), 2)
    x = ufl.SpatialCoordinate(domain.mesh)
    assert integral(x[0] * domain.dx("box")) == pytest.approx(0.5)
    assert integral((1 + x[0]) * domain.ds("side")) == pytest.approx(1)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx(encoding, folder):
    if COMM.rank == 0:
        source = qodg.read_mesh(MESHES / "save_all.msh", MPI.COMM_SELF)
        kind = io.XDMFFile.Encoding[encoding]
        with io.XDMFFile(MPI.COMM_SELF, folder / "m.xdmf", "w", kind) as file:
            file.write_mesh(source.mesh)
            for tags, name in (source.cell_tags, "cells"), (source.facet_tags, "facets"):
                tags.name = name
                file.write_meshtags(tags, source.mesh.geometry)
    domain = qodg.read_mesh(folder / "m.xdmf")
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    assert_same(integral(y * domain.dx(2)), 0.25, 1e-13)
    assert_same(integral(y * domain.ds(2)), 0.5, 1e-13)


def test_xdmf_from_meshio_with_mixed_elements_and_z():
    """The file has the unit square's two triangles, one of its sides, and an unused point."""
    domain = qodg.read_mesh(MESHES / "from_meshio.xdmf")
    assert domain.mesh.geometry.dim == 2
    assert [integral(1 * domain.dx(2)), integral(1 * domain.ds(7))] == pytest.approx([0.5, 1])


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9, 0.997])
def test_truncated_files(kind, share, folder):
    data = (MESHES / f"halves_{kind}.msh").read_bytes()
    with pytest.raises(ValueError, match="truncated"):
        qodg.read_mesh(saved(folder, data[: int(share * len(data))]))


def test_other_files_that_cannot_be_used(folder):
    text = (MESHES / "halves_2.2_text.msh").read_bytes()
    for path, message in [
        (MESHES / "quadrilaterals.msh", "quadrilateral"),
        (MESHES / "halves.geo", "save the mesh as"),
        (saved(folder, text.replace(b"01 0.5 0 0", b"01 0.25 0 1"), "a.msh"), "plane"),
        (
            saved(folder, re.sub(rb"(?m)^(2\d{9} \S+) \S+ 0$", rb"\1 0 0", text), "b.msh"),
            "degenerate",
        ),
        (saved(folder, text.replace(b"\n2000000001 ", b"\n7 "), "c.msh"), "node that is not"),
        (saved(folder, b"<Xdmf><Domain>", "d.xdmf"), "truncated"),
    ]:
        with pytest.raises(ValueError, match=message):
            qodg.read_mesh(path)
    with pytest.raises(FileNotFoundError, match="no mesh file"):
        qodg.read_mesh(folder / "absent.msh")


def test_the_benchmarks_meshes_have_the_published_sizes():
    coarse = square_mesh()
    assert [coarse.topology.index_map(d).size_global for d in (0, 2)] == [257, 456]
    assert [mesh_size(coarse), mesh_size(qodg.refine(coarse))] == pytest.approx(
        [0.1668, 0.0834], abs=5e-5
    )


@pytest.mark.parametrize(("dim", "n"), [(2, 1), (2, 5), (3, 1), (3, 3)])
def test_a_refined_mesh_is_conforming_and_has_its_ghosts(dim, n):
    """Integration by parts holds only if every interior facet is met once, from both sides."""
    msh = qodg.refine(shuffled_mesh(dim, n), 2)
    u, normal = random_function(space(msh)), ufl.FacetNormal(msh)
    facets = ufl.jump(u, normal)[0] * ufl.dS + u * normal[0] * ufl.ds
    assert_small(abs(integral(u.dx(0) * ufl.dx - facets)), integral(abs(u.dx(0)) * ufl.dx), 1e-12)
    assert integral(1 * ufl.ds(msh)) == pytest.approx(2 * dim)
    assert msh.topology.index_map(0).size_global == (4 * n + 1) ** dim


def test_tetrahedra_do_not_degenerate():
    msh = qodg.refine(make_mesh(grid(3, 1)[0], grid(3, 1)[1][:, [1, 0, 2, 3]]))
    assert mesh_size(qodg.refine(msh, 3)) == pytest.approx(mesh_size(msh) / 8)


def test_xdmf_as_people_bring_it(folder):
    domain = qodg.read_mesh(MESHES / "with_point.xdmf")
    assert [integral(1 * domain.dx(2)), integral(1 * domain.ds(1))] == pytest.approx([1.5, 1])
    flat = (MESHES / "base.xdmf").read_bytes().replace(b'"4 2"', b'"8"').replace(b'"2 3"', b'"6"')
    for path in MESHES / "data_first.xdmf", MESHES / "series.xdmf", saved(folder, flat, "a.xdmf"):
        domain = qodg.read_mesh(path)
        assert [integral(1 * domain.dx(tag)) for tag in (1, 2)] == pytest.approx([0.75, 0.75])
    domain = qodg.read_mesh(MESHES / "data_first.xdmf", attribute="conductivity")
    assert integral(1 * domain.dx(200)) == pytest.approx(0.75)
    with pytest.raises(ValueError, match=r"no whole-numbered cell attribute 'zone'.*'region'"):
        qodg.read_mesh(MESHES / "data_first.xdmf", attribute="zone")


def test_a_doubtful_choice_of_tags_is_named(folder, recwarn):
    text = (
        (MESHES / "data_first.xdmf")
        .read_bytes()
        .replace(b'"Float" Dimensions="2"', b'"Int" Dimensions="2"')
    )
    qodg.read_mesh(saved(folder, text, "a.xdmf"))
    assert any("'conductivity'" in str(warning.message) for warning in recwarn) == (COMM.rank == 0)


def test_facet_tags_in_a_second_file_with_its_own_numbering(folder):
    text = (MESHES / "facets_only.xdmf").read_bytes()
    turned = text.replace(b"0 0 1.5 0 1.5 1 0 1", b"0 1 1.5 1 1.5 0 0 0").replace(
        b"0 3 1 2", b"3 0 2 1"
    )
    for path in MESHES / "facets_only.xdmf", saved(folder, turned, "a.xdmf"):
        domain = qodg.read_mesh(MESHES / "base.xdmf", facets=path)
        x = ufl.SpatialCoordinate(domain.mesh)[0]
        assert [integral((1 + x) * domain.ds(tag)) for tag in (5, 6)] == pytest.approx([1, 2.5])


def test_two_sets_of_tags_that_share_a_value(folder):
    msh = shuffled_mesh(2, 2)
    with io.XDMFFile(COMM, folder / "m.xdmf", "w") as file:
        file.write_mesh(msh)
        for axis, name in enumerate(["materials", "zones"]):
            tags = mesh.meshtags(
                msh, 2, mesh.locate_entities(msh, 2, lambda x, i=axis: x[i] < 0.7), 1
            )
            tags.name = name
            file.write_meshtags(tags, msh.geometry)
    with pytest.raises(ValueError, match="'materials' and 'zones' both use the value 1"):
        qodg.read_mesh(folder / "m.xdmf")
    domain = qodg.read_mesh(folder / "m.xdmf", attribute="zones")
    assert integral(1 * domain.dx(1)) == pytest.approx(
        integral(1 * ufl.dx(1, domain=msh, subdomain_data=tags))
    )


SQUARES = {
    "two element sections": "2.2 0 8|$Nodes|4|1 0 0 0|2 1 0 0|3 1 1 0|4 0 1 0|$EndNodes|$Elements|"
    "1|1 2 2 1 1 1 2 3|$EndElements|$Elements|1|2 2 2 1 1 1 3 4|$EndElements|",
    "parametric 2.2": "2.2 0 8|$ParametricNodes|4|1 0 0 0 0 1|2 1 0 0 1 1 .5|3 1 1 0 2 1 .1 .2|"
    "4 0 1 0 0 2|$EndParametricNodes|$Elements|2|1 2 2 1 1 1 2 3|2 2 2 1 1 1 3 4|$EndElements|",
    "parametric 4.1": "4.1 0 8|$Nodes|2 4 1 4|1 1 1 2|1|2|0 0 0 .1|1 0 0 .9|2 1 1 2|3|4|1 1 0 "
    ".3 .4|0 1 0 .5 .6|$EndNodes|$Elements|1 2 1 2|2 1 2 2|1 1 2 3|2 1 3 4|$EndElements|",
}


@pytest.mark.parametrize("name", SQUARES)
def test_rarer_gmsh_files(name, folder):
    text = "$MeshFormat|" + SQUARES[name].replace("|", "|$EndMeshFormat|", 1)
    domain = qodg.read_mesh(saved(folder, text.replace("|", "\n").encode()))
    assert integral(1 * ufl.dx(domain.mesh)) == pytest.approx(1)


def test_curved_cells_and_quadrilaterals_on_request():
    for name in "curved", "quadrilaterals":
        assert_halves(qodg.read_mesh(MESHES / f"{name}.msh", simplices=True))
    assert_halves(qodg.read_mesh(MESHES / "curved.msh"))
    assert qodg.read_mesh(MESHES / "tet10.msh").mesh.geometry.cmaps[0].degree == 2
    domain = qodg.read_mesh(MESHES / "tet10.msh", simplices=True)
    assert [integral(1 * domain.dx(2)), integral(1 * domain.ds(1))] == pytest.approx([1 / 6, 0.5])


@pytest.mark.parametrize("kind", ["hexahedron", "wedge", "pyramid"])
def test_solids_are_split_so_that_neighbours_agree(kind, folder):
    points, _ = grid(3, 3, perturb=0.1)
    low = np.flatnonzero((points < 0.9).all(axis=1))
    cubes = low[:, None] + [0, 16, 20, 4, 1, 17, 21, 5]
    sides = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    cells = {
        "hexahedron": cubes,
        "wedge": cubes[:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6),
        "pyramid": np.column_stack([cubes[:, sides].reshape(-1, 4), np.arange(64, 91).repeat(6)]),
    }[kind]
    points, walls = np.vstack([points, points[cubes].mean(axis=1)]), cubes[:9, sides[5]]
    order = np.random.default_rng(0).permutation(len(points))
    code = {"hexahedron": 5, "wedge": 6, "pyramid": 7}[kind]
    nodes = [[i + 1, *x] for i, x in enumerate(points[order])]
    elements = [[0, code, 1, 1, *row] for row in np.argsort(order)[cells] + 1]
    elements += [[0, 3, 1, 2, *row] for row in np.argsort(order)[walls] + 1]
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
    for name, rows in ("Nodes", nodes), ("Elements", elements):
        lines = "".join(" ".join(map(str, row)) + "\n" for row in rows)
        text += f"${name}\n{len(rows)}\n{lines}$End{name}\n"
    domain = qodg.read_mesh(saved(folder, text.encode()), simplices=True)
    measures = domain.dx(1), ufl.ds(domain.mesh), domain.ds(2)
    assert [integral(1 * measure) for measure in measures] == pytest.approx([1, 6, 1])


def test_a_flat_mesh_with_three_coordinates():
    coarse = shuffled_mesh(2, 3)
    coarse.topology.create_entities(1)
    flat = mesh.uniform_refine(coarse)
    with pytest.raises(ValueError, match=r"is flat.*qodg.flatten"):
        qodg.Smoother(space(flat))
    plane = qodg.flatten(flat)
    qodg.Smoother(space(plane))
    assert integral(ufl.SpatialCoordinate(plane)[0] * ufl.ds) == pytest.approx(2)
