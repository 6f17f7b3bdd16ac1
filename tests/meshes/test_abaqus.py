"""Reading Abaqus's and CalculiX's input files."""

import re

import meshio
import numpy as np
import pytest
import ufl
from helpers import integral
from mesh_files import FILES, PLATE, assert_groups, assert_vtk_order, saved, square, text_of, warns

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.formats import abaqus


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
        (
            "*End Instance",
            "*End Instance\n*Inst, name=plate-1, part=Plate\n*End Inst",
            "two instances",
        ),
        ("instance=Plate-1\n 10", "instance=Disc\n 10", "instance 'Disc'"),
        ("part=Plate", "part=Disc", "part 'Disc'"),
        ("*Material", "*System\n1., 0., 0.\n*Material", r"\*SYSTEM"),
        ("*Material", "*Ngen\n10, 30, 10\n*Material", r"\*NGEN"),
        ("*Material", "*Include, input=b.inp\n*Material", "'b.inp' that it includes is missing"),
        ("*Material", "*Include, input=a.inp\n*Material", "includes itself"),
        ("*Node\n     10", "*Node, system=C\n10", "SYSTEM=C"),
        ("*Node\n     10", "*NODE, SYS=C\n10", "SYSTEM=C"),
        ("*Node\n     10", "*Nod, s=spherical\n10", "SYSTEM=spherical"),
        ("*Node\n     10", "*Node, scale=2\n10", r"scale of its \*NODE is unknown"),
        ("Set-1, generate", "Set-1, genrate", r"genrate of its \*ELSET is unknown"),
        ("_S2, internal", "_S2, in", "INPUT or INSTANCE or INTERNAL"),
        ("*Material", "*NGE\n10, 30, 10\n*Material", r"\*NGEN"),
        ("*Material", "*Sym Mod Gen, revolve\n*Material", "SYMMETRIC MODEL GENERATION"),
        ("*Element, type=CPE3H", "*El, type=CPE3H", r"may be \*ELEMENT or \*ELSET"),
        ("*Element, type=CPE3H", "*Elemnt, type=CPE3H", r"Is it \*ELEMENT"),
        ("*Element, type=CPE3H", "*Element type=CPE3H", "lacks the comma"),
        ("2, 10, 50, 40", "*the upper one\n2, 10, 50, 40", "two stars"),
        ("     60,", "6.5,", "6.5"),
        ("     60,", f"{10**30},", "too large"),
        ("50\n2, 10, 50, 40", "50, 40", "lists 4 nodes, and not 3"),
        ("DC2D3", "U1", "user elements"),
        ("DC2D3", "COH2D4", "type COH2D4"),
        ("DC2D3", "CPS6", "lists 3 nodes, and not 6"),
        ("type=MASS, elset=Weight\n1, 10", "type=CPS3\n1, 1, 2, 3", "node that is not"),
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


def test_a_combined_surface_is_named(folder):
    card = "*Surface, name=A, combine=UNION\nEnd"
    with warns("'A' is ignored"):
        qodg.read_mesh(saved(folder / "a.inp", text_of("plate.inp") + card))


def strip(count):
    """The nodes and elements of a row of triangles, each with the area 1/2."""
    nodes = "".join(f"{i + 1}, {i // 2}., {i % 2}.\n" for i in range(count + 2))
    return nodes, "".join(f"{i}, {i}, {i + 1}, {i + 2}\n" for i in range(1, count + 1))


STRIP = "*NODE\n{}*ELEMENT, TYPE=CPS3\n{}".format(*strip(20))
CUBE = """*NODE
1, 0, 0, 0\n2, 1, 0, 0\n3, 1, 1, 0\n4, 0, 1, 0\n5, 0, 0, 1\n6, 1, 0, 1\n7, 1, 1, 1\n8, 0, 1, 1
9, 2, 0, 0\n10, 2, 1, 0
*ELEMENT, TYPE=C3D8, ELSET=cube
"""


@pytest.mark.sampled
@pytest.mark.parametrize(
    "card",
    [
        "*ELSET, ELSET=LOW, GEN",
        "*els, e=LOW, g",
        "* El Set , Els = LOW ,\n gener",
        "*ELSET, ELSET=LOW, GENERATE\n*\n*-----",
    ],
)
def test_a_shortened_generate(card, folder):
    domain = qodg.read_mesh(saved(folder / "a.inp", f"{STRIP}{card}\n1, 16, 1\n"))
    assert_groups(domain, {"LOW": 8}, {})


def test_shortened_keywords_and_those_that_begin_alike(folder):
    nodes, elements = strip(4)
    saved(folder / "nodes.txt", nodes)
    saved(folder / "cells.inp", f"*ELEM, TY=CPS3, EL=all\n{elements}")
    text = """*NODE, INP=nodes.txt, SYS=R
        *INCL, I=cells.inp
        *NSE, N=ends\n1, 2
        *SURF, NA=first, TYPE=EL\n1, S3
        *SURF, NA=left, TYPE=NO\nends
        *SURFACE INTERACTION, NAME=rough\n1.
        *SURF INT, NAME=smooth\n1.
        *ELAS\n1., 0.3
        *STEP
        *NODE PRINT, NSET=ends\nU
        *NODE FILE\nU
        *ELEMENT OUTPUT, ELSET=all\nS
        *ELEM OUT\nS
        *EL FILE\nS
        *END STEP"""
    domain = qodg.read_mesh(saved(folder / "a.inp", text))
    assert domain.physical_groups.keys() == {"all", "ends", "first", "left"}
    assert_groups(domain, {"all": 2}, {"ends": 1, "first": 1, "left": 1})


def test_blanks_count_in_quotes_only(folder):
    sets = {'"Layer 1 1"': "1", '"Layer 11"': "2, 3", "Layer 2": "4", "LAYER2": '5, "layer 1 1"'}
    text = STRIP + "".join(f"*ELSET, ELSET={name}\n{data}\n" for name, data in sets.items())
    domain = qodg.read_mesh(saved(folder / "a.inp", text))
    assert len(domain.physical_groups) == 3
    assert_groups(domain, {"Layer 1 1": 0.5, "Layer 11": 1, "Layer 2": 1.5}, {})


@pytest.mark.parametrize("last", [400000000, 10**30])
def test_a_long_range_has_the_numbers_that_exist(last, folder):
    text = text_of("plate.inp").replace("10,  30,  10", f"10, {last}, 10")
    domain = qodg.read_mesh(saved(folder / "a.inp", text.replace("5,  7,  2", f"5, {last}, 2")))
    assert_groups(domain, PLATE[0], {"Floor": 8})


@pytest.mark.serial
@pytest.mark.parametrize(
    ("line", "point"),
    [
        ("21, 0.75, 1.0, , 0.0", [0.75, 1, 0]),
        ("21,1,2,,0", [1, 2, 0]),
        ("21", [0, 0, 0]),
        ("21, , 2.", [0, 2, 0]),
        ("21,1,2,3,0,0,1", [1, 2, 3]),
        ("21, 1.5D1, 2.5-1, 3., 4., remark", [15, 0.25, 3]),
    ],
)
def test_a_line_of_a_node_as_in_calculix(line, point, folder):
    path = saved(folder / "a.inp", f"{CUBE}1, 1, 2, 3, 4, 5, 6, 7, 8\n*NODE\n{line}")
    assert abaqus.read(path).points[-1].tolist() == point


@pytest.mark.parametrize(
    "lines", ["1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10,", "1, 1, 2, 3\n4, 5, 6,\n7, 8"]
)
def test_a_line_of_an_element_as_in_calculix(lines, folder):
    domain = qodg.read_mesh(saved(folder / "a.inp", CUBE + lines), simplices=True)
    assert_groups(domain, {"cube": 1}, {})


def test_shells_and_beams_beside_solids(folder):
    text = """*ELEMENT, TYPE=C3D4, ELSET=solid\n1, 1, 2, 4, 5
        *ELEMENT, TYPE=S3, ELSET=skin\n2, 1, 2, 4
        *ELEMENT, TYPE=T3D2\n3, 1, 2
        """
    beside = """*ELEMENT, TYPE=S4R, ELSET=fin\n4, 2, 9, 10, 4
        *ELEMENT, TYPE=B31\n5, 2, 9, 10
        *ELEMENT, TYPE=SPRINGA\n6, 5, 9
        *SURFACE, NAME=top\n2, SPOS\nfin, SPOS\n5, S2"""
    assert_groups(qodg.read_mesh(saved(folder / "a.inp", CUBE + text)), {}, {"skin": 0.5})
    with warns("left out.*1 of the type S4R, 1 of the type B31, 1 of the type SPRINGA"):
        domain = qodg.read_mesh(saved(folder / "b.inp", CUBE + text + beside))
    assert domain.physical_groups.keys() == {"solid", "skin", "top"}
    assert_groups(domain, {"solid": 1 / 6}, {"skin": 0.5, "top": 0.5})


def test_the_edges_of_a_flat_shell(folder):
    text = "*NODE\n1, 0, 0\n2, 3, 0\n3, 0, 4\n*ELEMENT, TYPE=S3\n1, 1, 2, 3\n"
    lengths = {"E1": 3, "E2": 5, "E3": 4, "S3": 3, "S4": 5, "S5": 4}
    text += "".join(f"*SURFACE, NAME={face}\n1, {face}\n" for face in [*lengths, "S2"])
    assert_groups(qodg.read_mesh(saved(folder / "a.inp", text)), {"S2": 6}, lengths)


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        ("B31\n1, 1, 2", "only beams.*B31"),
        ("D\n1, 0, 1, 2", "fluid network"),
        ("S3\n1, 1, 2, 5", "a shell or a surface in 3D"),
    ],
)
def test_models_without_cells_have_their_own_cause(card, cause, folder):
    with pytest.raises(ValueError, match=cause) as error:
        qodg.read_mesh(saved(folder / "a.inp", f"{CUBE}*ELEMENT, TYPE={card}"))
    assert not re.search("Gmsh|physical", str(error.value))


def test_several_instances_have_their_own_places_and_names(folder):
    second = "*Instance, name=B, part=Plate\n0., 5.\n*End Instance\n"
    second += "*Elset, elset=Heads\nB.Head, Plate-1.1\n*Nset, nset=Far, instance=B\n30, 60\n"
    text = text_of("plate.inp").replace("*End Assembly", f"{second}*End Assembly")
    domain = qodg.read_mesh(saved(folder / "a.inp", text))
    cells = {"B.Head": 1, "Plate-1.Head": 1, "B.Set-1": 2, "Heads": 1.5}
    assert_groups(domain, cells, {"B.Floor": 3, "Plate-1.Floor": 3, "Far": 1, "End": 1})
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    assert integral(y * domain.ds("Far")) == pytest.approx(5.5)
