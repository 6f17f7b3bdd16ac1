"""Values at points: which Functions have them, and that no point of the boundary is lost."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, assert_same, shuffled_mesh, space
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
