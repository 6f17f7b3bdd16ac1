"""Curved meshes, against the measures of discs and balls."""

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, ROOT, assert_same, boundary, grid, integral, largest, make_mesh, unit_load
from refusals import refused
from shapes import annulus, ball, polyhedron, rate, sphere

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.creation import partitioner
from dolfinx_qodg.meshes.geometry import cell_corners
from dolfinx_qodg.output.picture import Picture


def volume(msh):
    return integral(1 * ufl.dx(msh, degree=6))


def radii(msh, facets):
    nodes = mesh.entities_to_geometry(msh, msh.topology.dim - 1, facets)
    return np.linalg.norm(msh.geometry.x[nodes], axis=2)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2), (3, 3)])
def test_refinement_lands_on_the_surface(dim, degree):
    msh = ball(dim, degree)
    finer = qodg.refine(msh)
    local = msh
    for _ in range(3):
        cells = np.flatnonzero(cell_corners(local, slice(None))[:, :, 0].max(axis=1) > 0.95)
        local = qodg.refine(local, cells=cells)
    for each in finer, local:
        assert largest(radii(each, boundary(each)) - 1) < 1e-12
    errors = [abs(volume(m) - np.pi * (dim + 1) / 3) for m in (msh, finer, local)]
    assert rate(errors[:2]) > 3.5
    assert errors[2] < 1.2 * errors[0]


def test_a_surface_inside_the_mesh_and_the_groups():
    msh = annulus()
    middle = mesh.locate_entities(msh, 1, lambda x: np.isclose(np.hypot(x[0], x[1]), 1.5))
    inner = mesh.locate_entities(msh, 2, lambda x: np.hypot(x[0], x[1]) < 1.51)
    tags = mesh.meshtags(msh, 2, inner, 1), mesh.meshtags(msh, 1, middle, 2)
    domain = qodg.TaggedMesh(msh, *tags, {"ring": (2, 1), "joint": (1, 2)})
    domain = qodg.refine(qodg.curve(domain, domain.facets("joint"), sphere(1.5), 3), 2)
    assert domain.mesh.geometry.cmaps[0].degree == 3
    assert_same(integral(1 * domain.dx("ring")), 1.25 * np.pi, 1e-5)
    assert_same(integral(1 * domain.dS("joint")), 3 * np.pi, 1e-5)
    assert_same(volume(domain.mesh), 3 * np.pi, 1e-5)


def test_a_node_on_two_surfaces_lands_on_both():
    msh = make_mesh(*grid(3, 2, perturb=0))
    msh.geometry.x[:] += [2.0, -0.5, -0.5]
    msh.geometry.x[:, 2] *= 0.5
    outer = boundary(msh, lambda x: np.isclose(x[0], 3))
    top = boundary(msh, lambda x: np.isclose(x[2], 0.25))
    msh = qodg.curve(
        qodg.curve(msh, outer, sphere(3)), top, lambda x: [x[0], x[1], 0 * x[2] + 0.25]
    )
    x = qodg.refine(msh).geometry.x
    rim = x[(np.linalg.norm(x, axis=1) > 2.95) & (x[:, 2] > 0.23)]
    assert COMM.allreduce(len(rim)) >= 9
    assert largest(np.linalg.norm(rim, axis=1) - 3) + largest(rim[:, 2] - 0.25) < 1e-9


@pytest.mark.parametrize(
    ("name", "degree", "exact"),
    [("disc_2", 2, np.pi), ("disc_3", 3, np.pi), ("ball_2", 2, 4.18879), ("ball_3", 3, 4.18879)],
)
def test_curved_cells_of_a_file_are_kept_and_inherited(name, degree, exact):
    path = ROOT / f"tests/data/meshes/{name}.msh"
    domain = qodg.read_mesh(path)
    msh = domain.mesh
    assert msh.geometry.cmaps[0].degree == degree
    assert largest(radii(msh, domain.facets("rim")) - 1) < 1e-12
    assert_same(volume(msh), exact, 1e-2)
    for finer in qodg.refine(msh), qodg.refine(msh, cells=np.arange(2)):
        assert_same(volume(finer), volume(msh))
    straight = qodg.read_mesh(path, simplices=True).mesh
    assert straight.geometry.cmaps[0].degree == 1
    assert volume(straight) < 0.97 * exact


def test_a_flat_curved_mesh_of_dolfinx_is_flattened_and_solved():
    element = basix.ufl.element("P", "triangle", 3, basix.LagrangeVariant.gll_warped, shape=(3,))
    x = np.pad(element.basix_element.points, ((0, 0), (0, 1)), constant_values=2.0)
    x[:, 1] += 0.3 * x[:, 0] ** 3
    own = slice(None if COMM.rank == 0 else 0)
    cells = np.arange(10)[None]  # ParMETIS fails on a single one.
    msh = qodg.flatten(mesh.create_mesh(COMM, cells[own], element, x[own], partitioner()))
    y = ufl.SpatialCoordinate(qodg.refine(msh, 2))[1]
    assert_same(integral(y * ufl.dx(degree=8)), 1 / 6 + 0.3 / 20)


def test_points_pictures_and_files_see_the_curved_shape(folder):
    msh = ball(2, 3, levels=1)
    V = fem.functionspace(msh, ("DG", 3))
    problem = qodg.PrimalProblem(V, qodg.PowerLaw(2), 4 * unit_load(V))
    angles = np.linspace(0, 6, 40)
    for radius in 0.5, 0.99, 1.0:  # The second lies outside the polygon, the last on the circle.
        points = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        assert np.abs(qodg.evaluate(problem.solve(), points) - (1 - radius**2)).max() < 2e-3
    with refused("outside the mesh"):
        qodg.evaluate(problem.u, [[1.02 * np.cos(0.26), 1.02 * np.sin(0.26)]])

    assert_same(np.isfinite(Picture(problem.u, True)._values).mean(), np.pi / 4, 2e-3)
    qodg.write_vtk(folder / "disc.vtu", problem)
    file = meshio.read(folder / "disc.vtu")
    squares = (file.points**2).sum(axis=1)
    assert np.abs(file.point_data["u"] - (1 - squares)).max() < 2e-3
    assert (np.abs(squares - 1) < 1e-3).sum() >= 12 * 5


def test_a_mesh_that_was_scaled_off_its_surface_keeps_its_shape():
    msh = ball(2)
    msh.geometry.x[:] *= 1e-3
    with pytest.warns(UserWarning, match="moved off a surface"):
        finer = qodg.refine(msh)
    assert_same(volume(qodg.refine(finer)), volume(msh))


def test_what_cannot_be_curved_is_refused():
    coarse = polyhedron(2)
    rim = boundary(coarse)
    for arguments, message in [
        ((rim, sphere(), 4), "2 or 3"),
        ((rim[:0], sphere()), "no facet"),
        ((rim + 0.5, sphere()), "facet indices"),
        ((rim, lambda x: x[0]), "shape of its argument"),
        ((rim, lambda x: x * np.nan), "NaN"),
        ((rim, lambda x: x + 0.01), "finds no place"),
    ]:
        with refused(message):
            qodg.curve(coarse, *arguments)
    with refused("inverted"):
        annulus(radii=(1.0, 1.02))
    msh = ball(2)
    V = fem.functionspace(msh, ("DG", 2))
    with refused("CellDiameter.*curved"):
        qodg.PrimalProblem(
            V,
            qodg.PowerLaw(2),
            ufl.CellDiameter(msh) * unit_load(V).integrals()[0].integrand() * ufl.dx,
        )
    on_rim = np.isclose(np.linalg.norm(msh.geometry.x, axis=1), 1)
    msh.geometry.x[on_rim & np.isclose(msh.geometry.x[:, 0], np.cos(np.pi / 12), atol=0.01)] *= 0.3
    with refused("near .* is inverted"):
        qodg.PrimalProblem(V, qodg.PowerLaw(2), unit_load(V))
