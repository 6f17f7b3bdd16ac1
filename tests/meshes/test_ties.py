"""Joining what the constraints of an Abaqus input file tie together."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import integral
from mesh_files import assert_groups, perimeter, saved

import dolfinx_qodg as qodg


def block(name, first, origin, dim=3, n=2):
    """A unit square or cube in n parts a side, whose numbers begin at `first`.

    It has a set of elements, and for x at each end a set of nodes and a surface.
    """
    places = [place[::-1] for place in itertools.product(range(n + 1), repeat=dim)]
    number = {place: first + i for i, place in enumerate(places)}
    steps = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]
    lows = [place for place in places if max(place) < n]
    lines = ["*NODE"]
    lines += [listed([i, *np.divide(place, n) + origin[:dim]]) for place, i in number.items()]
    lines += [f"*ELEMENT, TYPE={'C3D8' if dim == 3 else 'CPS4'}, ELSET={name}"]
    for low in lows:
        corners = [number[tuple(np.add(low, step[:dim]))] for step in steps[: 2**dim]]
        lines += [listed([number[low], *corners])]
    for end, i, face in ("left", 0, 2 * dim), ("right", 1, 2 * dim - 2):
        lines += [f"*NSET, NSET={name}{end}", listed(number[p] for p in places if p[0] == i * n)]
        lines += [f"*SURFACE, NAME={name}{end}face"]
        lines += [f"{number[low]}, S{face}" for low in lows if low[0] == i * (n - 1)]
    return "\n".join(lines) + "\n"


def listed(values):
    return ", ".join(map(str, values))


def blocks(dim=3, origin=(1, 0, 0), n=2):
    return block("A", 1, (0, 0, 0), dim) + block("B", 101, origin, dim, n) + "*NODE\n999, 5, 5\n"


def equations(*unknowns, terms="Aright, {0}, 1., Bleft, {0}, -1."):
    count = terms.count("{0}")
    return "*EQUATION\n" + "".join(f"{count}\n{terms.format(i)}\n" for i in unknowns)


def read(folder, text):
    return qodg.read_mesh(saved(folder / "a.inp", text), simplices=True)


TIE = "*TIE, NAME=glue\nBleftface, Arightface\n"


def test_the_flux_through_two_tied_blocks(folder):
    domain = read(folder, blocks() + TIE)
    V = fem.functionspace(domain.mesh, ("DG", 1))
    ends = [
        qodg.Dirichlet(1.0, domain.facets("Aleft")),
        qodg.Dirichlet(0.0, domain.facets("Bright")),
    ]
    load = fem.Constant(domain.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx
    u = qodg.PrimalProblem(V, qodg.PowerLaw(2), load, dirichlet=ends).solve()
    assert integral(-u.dx(0) * domain.ds("Bright")) == pytest.approx(0.5)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "card",
    [
        TIE,
        "*SURF, NAME=a, TYPE=NODE\nAright\n*TIE, NAME=glue, POS TOL=0.5, ADJ=NO\na, Bleftface",
        "*SURFACE, NAME=a\nA\n*SURFACE, NAME=b\nB\n*TIE, NAME=glue\na, b",
        "*CONTACT PAIR, INTERACTION=glue, TIED\nBleftface, Arightface",
        "*MPC\nTIE, Aright, Bleft",
        "*MPC\nPIN, Aright, Bleft\nBEAM, Aleft, 999",
        equations(11),
        equations(1, 2, 3).replace("*EQUATION", "*EQU"),
        equations(11, terms="Aright, {0}, -2.5, 999, {0}, 0.,\nBleft, {0}, 2.5"),
    ],
)
def test_tied_blocks_are_one_and_keep_their_groups(card, dim, folder):
    domain = read(folder, blocks(dim) + card)
    assert perimeter(domain) == pytest.approx(4 * dim - 2)
    names = [
        f"{name}{end}{kind}" for name in "AB" for end in ("left", "right") for kind in ("", "face")
    ]
    assert_groups(domain, {"A": 1, "B": 1}, dict.fromkeys(names, 1))
    assert np.array_equal(domain.facets("Aright"), domain.facets("Bleftface"))


def test_surfaces_that_have_a_part_in_common(folder):
    assert perimeter(read(folder, blocks(origin=(1, 0.5, 0)) + TIE)) == pytest.approx(11)


def test_tied_instances(folder):
    text = f"""*Part, name=Block\n{block("", 1, (0, 0, 0)).replace(", ELSET=", "")}*End Part
        *Assembly, name=Assembly
        *Instance, name=A, part=Block\n*End Instance
        *Instance, name="B 1", part=Block\n1., 0., 0.\n0., .5, .5, 1., .5, .5, 90.\n*End Instance
        *Tie, name=glue, adjust=yes\n"B 1".leftface, A.rightface
        *End Assembly"""
    domain = read(folder, text)
    assert perimeter(domain) == pytest.approx(10)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    assert integral(x * domain.ds("B 1.right")) == pytest.approx(2)


def test_an_unsorted_set_is_paired_in_its_order(folder):
    sets = "*NSET, NSET=a, UNSORTED\n9, 3, 6\n*NSET, NSET=b, UNSORTED\n107, 101, 104\n"
    assert perimeter(read(folder, blocks(2) + sets + "*MPC\nTIE, a, b")) == pytest.approx(6)
    with pytest.raises(ValueError, match="do not coincide"):
        read(folder, blocks(2) + sets + "*MPC\nTIE, a, Bleft")


def test_curved_cells_are_tied_by_all_their_nodes(folder):
    corners = {1: [[0, 0], [1, 0], [0, 1]], 11: [[1, 1], [1, 0], [0, 1]]}
    text = ""
    for first, x in corners.items():
        points = np.vstack([x, (x + np.roll(x, -1, axis=0)) / 2])
        text += "*NODE\n" + "".join(f"{listed([i, *p])}\n" for i, p in enumerate(points, first))
        text += f"*ELEMENT, TYPE=CPS6\n{listed([first, *range(first, first + 6)])}\n"
    path = saved(folder / "a.inp", text + "*MPC\nTIE, 2, 12\nTIE, 3, 13\nTIE, 5, 15")
    assert integral(1 * ufl.ds(qodg.read_mesh(path).mesh)) == pytest.approx(4)
    with pytest.raises(ValueError, match="no whole face"):
        read(folder, text + "*MPC\nTIE, 5, 15")


@pytest.mark.sampled
@pytest.mark.parametrize(
    "card",
    [
        equations(1, terms="Aleft, {0}, 1., 999, {0}, -1."),
        equations(1, terms="999, {0}, 2., 1, {0}, -1., 4, {0}, -1."),
        "*EQUATION\n2\n1, 1, 1., 1, 2, -1.",
        "*MPC\nMEANROT, 1, 1, 1, 4, 4, 4,\n999",
    ],
)
def test_a_boundary_condition_joins_nothing(card, folder):
    assert perimeter(read(folder, blocks(origin=(2, 0, 0)) + card)) == pytest.approx(12)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (blocks(n=3) + TIE, r"\*TIE.*'Bleftface' and 'Arightface'.*do not coincide"),
        (blocks(n=4) + TIE, r"\*TIE.*do not coincide"),
        (blocks(origin=(1.01, 0, 0)) + TIE, r"\*TIE.*do not coincide"),
        (blocks().replace("101, 1.0, 0.0", "101, 1.0, 0.1") + TIE, r"\*TIE.*do not coincide"),
        (blocks(2).replace("101, 1.0, 0.0", "101, 1.0, 0.1") + TIE, r"\*TIE.*do not coincide"),
        (blocks() + TIE.replace("glue", "glue, CYCLIC"), r"\*TIE with CYCLIC SYMMETRY"),
        (blocks() + TIE.replace("Bleftface", "C"), r"\*TIE names 'C'"),
        (blocks() + "*MPC\nTIE, Aleft, Bright", r"\*MPC.*1 and 103.*lie 2 apart"),
        (blocks() + "*MPC\nTIE, 3, 101", r"\*MPC.*no whole face"),
        (blocks() + "*MPC\nTIE, 3, 77", r"\*MPC has the node 77"),
        (blocks() + "*MPC\nLINEAR, 104, 3, 9", r"\*MPC.*otherwise than by equality"),
        (blocks() + "*MPC\nTIE, Aright, 999\nTIE, Bleft, 999", r"\*MPC links separate pieces"),
        (blocks() + equations(1, 2), r"\*EQUATION.*\[1, 2\], so they can slide"),
        (blocks() + equations(11).replace("-1.", "-2."), r"\*EQUATION.*otherwise"),
        (
            blocks() + equations(1, terms="Aleft, {0}, 1., Aright, {0}, -1., 999, {0}, 1."),
            r"\*EQUATION.*otherwise",
        ),
        (blocks() + "*EQUATION\n2000000000\n3, 11, 1.", r"\*EQUATION is damaged"),
    ],
    ids=lambda value: value[-30:],
)
def test_constraints_that_a_mesh_cannot_hold(text, message, folder):
    with pytest.raises(ValueError, match=message):
        read(folder, text)
