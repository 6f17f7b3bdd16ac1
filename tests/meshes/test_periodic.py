"""Periodic meshes: joining, refining and solving."""

import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from helpers import (
    COMM,
    ROOT,
    SCHEMES,
    assert_same,
    assert_same_field,
    grid,
    integral,
    make_mesh,
    pose,
    rectangle,
    space,
    unit_load,
    wall,
)
from refusals import refused
from shapes import hooke, polyhedron, rate, torus

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.geometry import cell_corners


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


def test_a_mesh_that_others_have_joined_is_neither_refined_nor_flattened():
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


def measures(msh):
    """The volume, the boundary, and how far a periodic function jumps."""
    x = ufl.SpatialCoordinate(msh)
    wave = sum(ufl.sin(2 * np.pi * x[i] + i) for i in range(len(x)))
    forms = 1 * ufl.dx(msh), 1 * ufl.ds(msh), ufl.jump(wave) ** 2 * ufl.dS(degree=2)
    return [integral(form) for form in forms]


@pytest.mark.parametrize(("dim", "count"), [(2, 1), (2, 2), (3, 1), (3, 2), (3, 3)])
def test_joined_sides_stay_joined_under_refinement(dim, count):
    msh = torus(dim, 3, count)
    meshes = [msh, qodg.refine(msh)]
    for _ in range(4):
        near = np.linalg.norm(cell_corners(meshes[-1], slice(None)), axis=2).min(axis=1) < 0.1
        meshes.append(qodg.refine(meshes[-1], cells=np.flatnonzero(near)))
    for each in *meshes, qodg.refine(meshes[-1]):
        assert_same(measures(each), [1, 2 * (dim - count), 0])


def test_a_joined_facet_is_in_the_groups_of_both_sides():
    msh = rectangle(2.0, 1.0, 4, 3)
    values = np.zeros(msh.topology.index_map(2).size_local * 3 + 99, dtype=np.int32)
    for tag, facets in enumerate([wall(msh, 0, 0), wall(msh, 0, 2), wall(msh, 1, 0)], 1):
        values[facets] = tag
    facets = np.flatnonzero(values)
    half = mesh.locate_entities(msh, 2, lambda x: x[0] > 1.4)
    tags = mesh.meshtags(msh, 2, half, 1), mesh.meshtags(msh, 1, facets, values[facets])
    names = {"left": (1, 1), "right": (1, 2), "floor": (1, 3), "end": (2, 1)}
    domain = qodg.periodic(qodg.TaggedMesh(msh, *tags, names), [2, 0])
    domain = qodg.refine(qodg.refine(domain), cells=np.arange(3))
    forms = domain.dS("left"), domain.dS("right"), domain.ds("floor"), domain.dx("end")
    assert_same([integral(1 * form) for form in forms], [1, 1, 2, 0.5])
    V = space(domain.mesh)
    with refused("qodg.periodic has joined"):
        qodg.PrimalProblem(V, qodg.PowerLaw(2), [], dirichlet=qodg.Dirichlet(0, domain.facets(1)))


def test_slanted_and_hexagonal_cells_and_a_second_call():
    points, cells = grid(2, 4)
    slanted = make_mesh(1e-6 * points @ [[1, 0], [0.3, 1]], cells)
    twice = qodg.periodic(qodg.periodic(slanted, [[1e-6, 0]]), [[0.3e-6, 1e-6, 0]])
    height = np.sqrt(3)
    hexagon = qodg.periodic(qodg.refine(polyhedron(2)), [[0, height], [1.5, height / 2]])
    for msh, area in (twice, 1e-12), (hexagon, 1.5 * height):
        volume, rim, _ = measures(qodg.refine(msh, cells=[0]))
        assert_same([volume, rim], [area, 0])


def test_a_wavy_channel_is_curved_and_joined_in_either_order():
    def onto(x):
        return [x[0], 0.05 * np.sin(2 * np.pi * x[0] + 1), x[2]]

    flat = rectangle(1.0, 1.0, 6, 3)
    joined = qodg.periodic(flat, [1, 0])
    first = qodg.periodic(qodg.curve(flat, wall(flat, 1, 0), onto, 3), [1, 0])
    for msh in first, qodg.curve(joined, wall(joined, 1, 0), onto, 3):
        msh = qodg.refine(qodg.refine(msh, cells=np.arange(4)))
        x = ufl.SpatialCoordinate(msh)
        assert_same(integral(x[1] * ufl.dx), 0.5 - 0.05**2 / 4, 1e-6)
        assert measures(msh)[2] < 1e-20


def test_a_point_on_the_joint_lies_in_the_cells_of_both_sides():
    u = fem.Function(space(torus(2)))
    u.interpolate(lambda x: x[0])
    assert_same(qodg.evaluate(u, [[0, 0.5], [1, 0.5], [0.2, 0.5]])[:, 0], [0.5, 0.5, 0.2])


def test_what_cannot_be_joined_is_refused():
    square = make_mesh(*grid(2, 4))
    uneven = make_mesh(*grid(2, 4))
    uneven.geometry.x[:, 1] **= 1 + uneven.geometry.x[:, 0] / 4
    for msh, shifts, message in [
        (square, [[0.5, 0]], r"\(0.5, 0\) matches no"),
        (square, [[1, 0], [0, 1e3]], "its unit"),
        (square, [[1, 0], [2, 0]], "not independent"),
        (square, [[0, 0]], "not independent"),
        (square, [], "1 to 2 shifts"),
        (square, [[1, np.nan]], "finite"),
        (square, [[1.001, 0]], "do not match"),
        (uneven, [[1, 0]], r"do not match.*facet at \(0, "),
        (make_mesh(*grid(2, 2)), [[1, 0]], r"too coarse to join at the edge from \("),
        (make_mesh(*grid(3, 1)), [[0, 0, 1]], "too coarse"),
    ]:
        with refused(message):
            qodg.periodic(msh, shifts)


@pytest.mark.parametrize("name", ["2.2_text", "2.2_binary", "4.1_text", "4.1_binary"])
def test_the_links_of_a_gmsh_file_are_joined(name):
    domain = qodg.read_mesh(ROOT / f"tests/data/meshes/periodic_{name}.msh", periodic=True)
    assert_same(measures(qodg.refine(domain).mesh), [1, 0, 0])
    assert_same(integral(1 * domain.dx("inclusion")), np.pi * 0.3**2, 5e-3)


def test_links_that_are_no_translations_or_missing_are_refused():
    for name, message in ("sector", "no translation"), ("box", "no .Periodic"):
        with refused(message):
            qodg.read_mesh(ROOT / f"tests/data/meshes/{name}.msh", periodic=True)


@pytest.mark.sampled
@pytest.mark.parametrize(("scheme", "dim"), [*((scheme, 2) for scheme in SCHEMES), ("ldg", 3)])
def test_the_rate_on_a_torus_is_k(scheme, dim):
    errors = []
    for levels in (2, 3) if dim == 2 else (0, 1):
        V = space(msh := qodg.refine(torus(dim, 1 + dim), levels), 2)
        x = 2 * np.pi * ufl.SpatialCoordinate(msh)
        exact = ufl.sin(x[0] + 1) + ufl.cos(x[dim - 1] - x[0] + 2) / 3
        L = ufl.inner(ufl.grad(exact), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        problem = pose(V, scheme, 2, 0, L)
        problem.solve()
        errors.append(qodg.errors(problem, ufl.grad(exact)).total)
    assert rate(errors) > 1.8
    assert_same_field(problem.u, exact, 2e-2)


def test_a_periodic_layer_cannot_turn():
    """A shear on both faces has a torque, which only the joined sides can take up."""
    V = space(msh := torus(2, 3, 1), 1, (2,))
    n, x = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh)
    L = n[1] * ufl.TestFunction(V)[0] * ufl.ds
    u = qodg.PrimalProblem(V, qodg.Law(hooke(), 2), L, dirichlet=[]).solve()
    assert_same_field(u, ufl.as_vector([x[1] - 0.5, 0]), 1e-7)


def test_multigrid_and_the_adaptive_loop_cross_the_joint():
    def channel(msh):
        V = space(msh, 1)
        return qodg.PrimalProblem(V, qodg.PowerLaw(3), unit_load(V))

    counts = [qodg.solve_nested(channel, torus(2, 4, 1), n).linear_iterations for n in (3, 5)]
    assert counts[1] <= 1.3 * counts[0]
    problem = qodg.solve_adaptive(channel, torus(2, 3, 1), max_dofs=12000, progress=False)
    values = qodg.evaluate(problem.u, [[0, 0.5], [0.4, 0.5], [1, 0.5]])
    assert_same(values, np.full((3, 1), 0.5**1.5 / 1.5), 5e-3)
