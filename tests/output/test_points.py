"""Values at points: which Functions have them, and that no point of the boundary is lost."""

import tracemalloc

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, ROOT, assert_same, rectangle, shuffled_mesh, space
from refusals import refused

import dolfinx_qodg as qodg


def test_functions_without_values_at_any_point_are_refused(folder):
    msh, linear = shuffled_mesh(2, 3), basix.ufl.element("P", "triangle", 1)
    for element, message in [
        (basix.ufl.mixed_element([linear, linear]), "mixed space"),
        (basix.ufl.quadrature_element("triangle", degree=2), "quadrature space"),
        (basix.ufl.quadrature_element("triangle", (2,), degree=2), "quadrature space"),
    ]:
        function = fem.Function(fem.functionspace(msh, element))
        with refused(message):
            qodg.evaluate(function, [[0.1, 0.1]])
        with refused(message):
            qodg.plot(folder / "a.png", function)


def test_a_part_of_a_mixed_function_has_values():
    linear = basix.ufl.element("P", "triangle", 1)
    pair = fem.Function(
        fem.functionspace(shuffled_mesh(2, 3), basix.ufl.mixed_element([linear] * 2))
    )
    pair.sub(1).interpolate(lambda x: x[0])
    pair.x.scatter_forward()
    assert_same(qodg.evaluate(pair.sub(1), [[0.1, 0.7]]), [[0.1]])


@pytest.mark.parametrize("n", [4, 40])
def test_points_on_the_boundary_far_from_the_origin(n):
    def placed(x):
        return x @ np.array([[0.8, 0.6], [-0.6, 0.8]]) + [5e5, 6e6]

    msh = mesh.create_unit_square(COMM, n, n)
    u, t = fem.Function(space(msh)), np.linspace(0, 1, 21)
    u.interpolate(lambda x: 1 + x[0])
    msh.geometry.x[:, :2] = placed(msh.geometry.x[:, :2])
    sides = np.vstack([np.column_stack(pair) for pair in [(t, 0 * t), (t, t**0), (t**0, t)]])
    assert_same(qodg.evaluate(u, placed(sides))[:, 0], 1 + sides[:, 0], 1e-7)
    load = qodg.Smoother(u.function_space, dirichlet=[]).assemble(qodg.PointLoad(placed(sides)))
    assert_same(load.sum(), len(sides))
    with refused("outside the mesh"):
        qodg.evaluate(u, placed(np.array([[0.5, -1e-6]])))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family", ["P", "N1curl", "RT", "Regge", "symmetric"])
def test_linear_fields_in_each_kind_of_element(dim, family):
    msh, is_tensor = shuffled_mesh(dim, 2), family in ("Regge", "symmetric")
    slopes = np.random.default_rng(0).normal(size=(*(dim,) * (1 + is_tensor), dim))
    slopes = (slopes + slopes.swapaxes(0, 1) if is_tensor else slopes).reshape(-1, dim)
    options = {"P": {"shape": (dim,)}, "symmetric": {"shape": (dim, dim), "symmetry": True}}
    name = "P" if family == "symmetric" else family
    element = basix.ufl.element(name, msh.basix_cell(), 3, **options.get(family, {}))
    u = fem.Function(fem.functionspace(msh, element))
    u.interpolate(lambda x: slopes @ x[:dim])
    u.x.scatter_forward()
    points = np.random.default_rng(1).random((20, dim))
    assert_same(qodg.evaluate(u, points), points @ slopes.T)


def test_a_bent_cell_in_which_a_search_from_the_corner_is_lost(folder):
    msh = qodg.read_mesh(ROOT / "tests/data/meshes/periodic_4.1_text.msh", periodic=True).mesh
    u, points = fem.Function(space(msh, 2)), np.array([[0.8099811, 0.46633092]])
    u.interpolate(lambda x: x[0] + 2 * x[1])
    assert_same(qodg.evaluate(u, points)[0], points @ [1, 2])
    qodg.plot(folder / "a.png", u)


def test_quadrilaterals_are_not_drawn_by_halves(folder):
    with refused("quadrilateral"):
        qodg.plot(
            folder / "a.png", mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral)
        )


def tilted(x):
    return (x[:, :2] * [1, 1e-4]) @ np.array([[0.6, 0.8], [-0.8, 0.6]])


def wound(x):
    """A thin layer, which lies along no axes."""
    return (1 + 1e-2 * x[:, 1:2]) * np.column_stack([np.cos(6 * x[:, 0]), np.sin(6 * x[:, 0])])


@pytest.mark.parametrize("shape", [tilted, wound])
def test_the_memory_for_points_in_thin_cells_grows_as_their_number(shape):
    peaks = []
    for n in 40, 120:
        msh = rectangle(1, 1, n, n)
        msh.geometry.x[:, :2] = shape(msh.geometry.x)
        u = fem.Function(space(msh))
        u.interpolate(lambda x: x[0] + 2 * x[1])
        centres = msh.geometry.x[msh.geometry.dofmaps[0], :2].mean(axis=1)
        points = np.vstack(COMM.allgather(centres))
        tracemalloc.start()
        values = qodg.evaluate(u, points)
        peaks.append(COMM.allreduce(tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
        assert_same(values[:, 0], points @ [1, 2])
    assert peaks[1] < 10 * peaks[0]
