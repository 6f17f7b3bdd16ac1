"""Cells that touch: split alike, kept as a slit, or refused."""

import itertools
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import COMM, ROOT, assert_same, grid, integral, make_mesh, space, wall
from refusals import refused
from transients import LINEAR

import dolfinx_qodg as qodg

BRICK = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
TYPES = {3: "CPS3", 4: "C3D4", 6: "C3D6", 8: "C3D8"}


def merged(cells):
    """Points and cells, from the corners of each cell."""
    x = np.vstack(cells)
    points, numbers = np.unique(x.round(9) + 0.0, axis=0, return_inverse=True)
    return points, np.split(numbers.ravel(), np.cumsum([len(cell) for cell in cells])[:-1])


def read(folder, cells, seed=0, **options):
    """Read a deck of these cells, whose nodes are numbered at random."""
    points, cells = merged(cells)
    numbers = 1 + np.random.default_rng(seed).permutation(len(points))
    lines = ["*NODE", *(", ".join(map(str, [n, *x])) for n, x in zip(numbers, points, strict=True))]
    for i, cell in enumerate(cells, start=1):
        lines += [
            f"*ELEMENT, TYPE={TYPES[len(cell)]}, ELSET=ALL",
            ", ".join(map(str, [i, *numbers[cell]])),
        ]
    if COMM.rank == 0:
        (folder / "a.inp").write_text("\n".join(lines))
    return qodg.read_mesh(folder / "a.inp", simplices=True, **options).mesh


def block(dim, n, shift=0.0, size=1.0):
    points, cells = grid(dim, n, perturb=0)
    return size * points[cells] + shift * np.eye(dim)[0]


def joined(*blocks):
    points, cells = merged([cell for cells in blocks for cell in cells])
    return make_mesh(points, np.array(cells))


def apart(*blocks):
    """Each block keeps its own nodes."""
    points, cells = zip(*map(merged, map(list, blocks)), strict=True)
    starts = np.cumsum([0, *map(len, points)])
    return make_mesh(
        np.vstack(points), np.vstack([np.array(c) + s for c, s in zip(cells, starts, strict=False)])
    )


def across(msh, length=1):
    """The problem with u = 0 and 1 at the two ends."""
    ends = [qodg.Dirichlet(i, wall(msh, 0, i * length)) for i in (0, 1)]
    problem = qodg.PrimalProblem(space(msh), LINEAR, [], dirichlet=ends)
    problem.solve()
    return problem


def flux(msh, length=1):
    return across(msh, length).boundary_flux(wall(msh, 0, length))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_bricks_follow_the_diagonals_of_tetrahedra(is_mirrored, seed, folder):
    tetrahedra = block(3, 2, 1.0)
    if is_mirrored:
        tetrahedra[:, :, 1] = 1 - tetrahedra[:, :, 1]
    corners = list(itertools.product((0, 1), repeat=3))
    bricks = [(BRICK + corner) / 2 + [x, 0, 0] for corner in corners for x in (0, 2)]
    cells = [*bricks, *tetrahedra]
    for cell in cells:  # The faces between them are warped.
        cell[:, 0] += 0.1 * np.isclose(cell, [1, 0.5, 0.5]).all(axis=1)
    msh = read(folder, cells, seed)
    assert_same([integral(1 * ufl.dx(msh)), integral(1 * ufl.ds(msh))], [3, 14])
    assert_same(flux(msh, 3), 1 / 3)


def test_collapsed_bricks_are_the_shapes_that_are_left(folder):
    wedges = [BRICK[[0, 1, 2, 2, 4, 5, 6, 6]], BRICK[[0, 2, 3, 3, 4, 6, 7, 7]]]
    faces = "0123", "4567", "0154", "1265", "2376", "3047"
    pyramids = [
        np.vstack([BRICK[list(map(int, f))], [[0.5] * 3] * 4]) + np.eye(3)[0] for f in faces
    ]
    msh = read(folder, [*wedges, *pyramids, BRICK + 2 * np.eye(3)[0]])
    assert_same([integral(1 * ufl.dx(msh)), integral(1 * ufl.ds(msh))], [3, 14])
    assert_same(flux(msh, 3), 1 / 3)


def test_a_flat_brick_is_refused(folder):
    with refused("hexahedron at .* is flat"):
        read(folder, [BRICK * [1, 1, 0] + BRICK[:, 2:] * [0.1, 0.2, 0]])


@pytest.mark.parametrize("seed", range(2))
def test_opposite_sides_of_bricks_are_split_alike(seed, folder):
    shear = np.array([[1, 0, 0], [0.3, 1, 0], [-0.2, 0.1, 1]])
    bricks = [(BRICK + corner) / 3 @ shear for corner in itertools.product(range(3), repeat=3)]
    cell = qodg.periodic(read(folder, bricks, seed), shear)
    assert integral(1 * ufl.ds(cell)) == 0


def test_the_links_of_a_periodic_cube_of_bricks_are_joined(folder):
    points, cells = merged([BRICK + corner for corner in itertools.product(range(3), repeat=3)])
    numbers = 1 + np.random.default_rng(0).permutation(len(points))
    nodes = [[number, *x] for number, x in zip(numbers, points, strict=True)]
    elements = [[i, 5, 0, *numbers[cell]] for i, cell in enumerate(cells, start=1)]
    rows = [["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n64"], *nodes]
    rows += [["$EndNodes\n$Elements\n27"], *elements, ["$EndElements\n$Periodic\n3"]]
    for x in points.T:
        rows += [["2 2 1\n16"], *zip(numbers[x == 3], numbers[x == 0], strict=True)]
    if COMM.rank == 0:
        lines = [" ".join(map(str, row)) for row in [*rows, ["$EndPeriodic\n"]]]
        (folder / "a.msh").write_text("\n".join(lines))
    cube = qodg.read_mesh(folder / "a.msh", simplices=True, periodic=True).mesh
    assert_same([integral(1 * ufl.dx(cube)), integral(1 * ufl.ds(cube))], [27, 0])


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_links_the_faces_of_a_grid_by_their_map_alone(version):
    path = ROOT / f"tests/data/meshes/periodic_bricks_{version}.msh"
    cube = qodg.read_mesh(path, simplices=True, periodic=True).mesh
    assert_same([integral(1 * ufl.dx(cube)), integral(1 * ufl.ds(cube))], [1, 0])


def hanging(dim):
    return joined(block(dim, 2), block(dim, 4, 1.0))


def one_hanging_node():
    """The mesh is one piece, as the halves of a cell meet all other neighbours."""
    cells = block(2, 3)
    a, b, c = cells[8]
    return joined(np.delete(cells, 8, axis=0), [[a, b, (a + c) / 2], [b, c, (a + c) / 2]])


def crossed_diagonals():
    mirrored = block(3, 2, 1.0) * [1, -1, 1] + [0, 1, 0]
    return joined(block(3, 2), mirrored)


def rounded_and_turned():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]]) / 7
    return joined(*((cells @ turn).round(6) for cells in (block(2, 3), block(2, 7, 1.0))))


def wrapped(*blocks):
    """Bend the blocks round a circle, so that hanging nodes leave slivers."""
    for x in blocks:
        radius, angle = 1 + x[..., 0], x[..., 1].copy()
        x[..., 0], x[..., 1] = radius * np.cos(angle), radius * np.sin(angle)
    return blocks


MISFITS = {
    "slivers": lambda: joined(*wrapped(block(2, 4), block(2, 8, 1.0))),
    "slivers in 3D": lambda: joined(*wrapped(block(3, 2), block(3, 4, 1.0))),
    "slivers between pieces": lambda: apart(*wrapped(block(2, 4), block(2, 8, 1.0))),
    "a part twice": lambda: apart(block(2, 4), block(2, 4)),
    "half of a part twice": lambda: apart(block(2, 4), block(2, 4, 0.5)),
    "overlapping corners": lambda: apart(block(3, 2), 0.9 + block(3, 2)),
    "a short contact": lambda: apart(block(2, 4), block(2, 4) + np.array([1, 0.9])),
    "crossing bars": lambda: apart(block(2, 1) * [1, 0.15], block(2, 1) * [0.15, 1] + [0.2, -0.3]),
    "hanging nodes": lambda: hanging(2),
    "hanging nodes in 3D": lambda: hanging(3),
    "one hanging node": one_hanging_node,
    "crossed diagonals": crossed_diagonals,
    "unlike blocks": lambda: apart(block(2, 3), block(2, 4, 1.0)),
    "tiny blocks": lambda: apart(1e-6 * block(2, 2), 1e-6 * block(2, 5, 1.0)),
    "rounded and turned": rounded_and_turned,
    "an inclusion without its hole": lambda: apart(block(2, 8), 0.4 + block(2, 2, size=0.17)),
}


@pytest.mark.parametrize("name", MISFITS)
def test_cells_that_do_not_meet_face_to_face_are_refused(name):
    msh = MISFITS[name]()
    for use in lambda: qodg.PrimalProblem(space(msh), LINEAR, []), lambda: qodg.refine(msh):
        with refused("not meet face to face"):
            use()


def test_a_folded_cell_is_refused():
    points, cells = grid(2, 4, perturb=0)
    points[12] += [0.3, 0.1]
    with refused("overlaps its neighbour"):
        qodg.PrimalProblem(space(make_mesh(points, cells)), LINEAR, [])


def test_a_file_with_hanging_nodes_is_refused(folder):
    with refused(r"Cannot read .*a.inp.* at \(1, .*not meet face to face"):
        read(folder, [*block(2, 2), *block(2, 4, 1.0)])


def test_parts_that_touch_with_nodes_of_their_own_are_named_once():
    msh = apart(block(2, 3), block(2, 3, 1.0))
    with pytest.warns(UserWarning, match=r"touch at \(1, .*nothing passes"):
        assert abs(flux(msh, 2)) < 1e-10
    assert abs(flux(qodg.refine(msh), 2)) < 1e-10


def test_a_narrow_gap_and_a_thin_sheet_are_what_they_seem():
    assert abs(flux(apart(block(2, 3), block(2, 4, 1.001)), 2.001)) < 1e-10
    assert_same(flux(joined(block(2, 3) * [1, 1e-3])), 1e-3, 1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_that_share_a_corner_or_an_edge_and_a_flat_cell_pass(dim):
    corner = np.array([1, 1, 0][:dim])
    flat = np.vstack([np.eye(dim)[: dim - 1], np.zeros(dim), [0.3] * (dim - 1) + [0.01]])
    for msh in joined(block(dim, 2), block(dim, 3) + corner), joined([flat]):
        assert integral(1 * ufl.dx(qodg.refine(msh))) == pytest.approx(integral(1 * ufl.dx(msh)))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_chessboard_passes(dim):
    squares = [np.array(ij) for ij in itertools.product(range(4), repeat=dim) if sum(ij) % 2]
    board = joined(*(block(dim, 1) + square for square in squares))
    assert integral(1 * ufl.dx(qodg.refine(board))) == pytest.approx(4**dim / 2)


def slit(dim, n=4, stretch=1.0):
    """The unit box, which is cut along x = 1/2 up to y = 1/2. One side may be stretched."""
    points, cells = grid(dim, n, perturb=0)
    is_cut = (points[:, 0] == 0.5) & (points[:, 1] < 0.5)
    is_right = points[cells, 0].mean(axis=1, keepdims=True) > 0.5
    cells = np.where(is_right & is_cut[cells], cells + len(points), cells)
    used, cells = np.unique(cells, return_inverse=True)
    points = np.vstack([points, points * [1, stretch, 1][:dim]])
    return make_mesh(points[used], cells.reshape(-1, dim + 1))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_slit_survives_write_vtk(dim, folder):
    problem = across(msh := slit(dim))
    qodg.write_vtk(folder / "u.vtu", problem)
    again = qodg.read_mesh(folder / "u.vtu").mesh
    assert_same(integral(1 * ufl.ds(again)), 2 * dim + 1)
    assert_same(flux(again), problem.boundary_flux(wall(msh, 0, 1)), 1e-8)
    assert flux(again) == pytest.approx(0.5**0.5, rel=0.1)


def test_periodic_sides_come_back_from_write_vtk_as_boundaries(folder):
    cell = qodg.periodic(mesh.create_unit_square(COMM, 3, 3), [[0, 1]])
    qodg.write_vtk(folder / "u.vtu", across(cell))
    assert_same(integral(1 * ufl.ds(qodg.read_mesh(folder / "u.vtu").mesh)), 4)


@pytest.mark.parametrize("has_pieces", [False, True])
def test_the_sides_of_a_slit_may_be_refined_unlike(has_pieces, folder):
    msh = apart(block(2, 4) * [0.5, 1], block(2, 4, 1.0) * [0.5, 1]) if has_pieces else slit(2)
    with warnings.catch_warnings(action="ignore"):
        finer = qodg.refine(msh, cells=qodg.locate_entities(msh, 2, lambda x: x[0] < 0.51))
    problem = across(finer)
    qodg.write_vtk(folder / "u.vtu", problem)
    qodg.save(folder / "state", finer)
    curved = qodg.curve(finer, wall(finer, 0, 0), lambda x: x)
    for again in qodg.read_mesh(folder / "u.vtu").mesh, qodg.load(folder / "state")[0], curved:
        assert flux(again) == pytest.approx(problem.boundary_flux(wall(finer, 0, 1)), abs=1e-8)


def test_a_slit_with_unlike_sides_is_named():
    msh = slit(2, stretch=0.8)
    with pytest.warns(UserWarning, match="counts as a slit"):
        assert flux(msh) == pytest.approx(flux(slit(2)), rel=0.03)


def test_a_checkpoint_does_not_spare_a_mesh_that_was_never_checked(folder):
    qodg.save(folder / "state", hanging(2))
    with refused("hanging node"):
        flux(qodg.load(folder / "state")[0], 2)
