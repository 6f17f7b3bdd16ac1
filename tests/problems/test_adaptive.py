"""The adaptive loop, small. benchmarks/adaptivity.py runs the same cases at full size."""

import adaptivity
import l_shape
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import COMM, COMPILE, ROOT, assert_same, boundary, integral, pose, space, unit_load

import dolfinx_qodg as qodg
from dolfinx_qodg import studies


@pytest.mark.parametrize(
    ("case", "arguments", "most", "rate"),
    [
        ("published", (3, 0.5, 1), 25_000, 1),
        ("published", (1.5, 0.2, 1), 50_000, 1),
        ("published", (4.5, 0.2, 2), 25_000, 2),
        ("published", (3, 0.5, 3), 30_000, 3),
        ("point_source", (3, 1), 10_000, 1),
        ("in_space", (3, 0.5), 25_000, 1),
    ],
)
@pytest.mark.sampled
def test_rate_effectivity_and_iterations(case, arguments, most, rate):
    row = adaptivity.measure(getattr(adaptivity, case)(*arguments), most)
    assert (
        row["rate"] > (0.8 if case == "in_space" else 0.85) * rate
    )  # Uniform meshes give 0.5 or less.
    assert 1 / 3 < row["total"].min() < row["natural"].max() < 3
    assert row["total"].max() < 1.5 * row["total"].min()
    assert row["krylov"].max() < 15


def test_the_error_of_the_papers_finest_level_with_under_10000_unknowns(capsys, monkeypatch):
    case, seen = studies.Benchmark("ldg", 3, 0.5, degree=2), []

    def watch(problem, eta):
        msh = problem.u.function_space.mesh
        seen.append(COMM.allgather(msh.topology.index_map(2).size_local))
        monkeypatch.setattr(COMPILE, None)

    problem = qodg.solve_adaptive(case.pose, studies.square_mesh(), 0.03, 10_000, watch)
    monkeypatch.undo()
    assert case.errors(problem).natural < 3.1e-2
    assert all(max(counts) <= 1.3 * np.mean(counts) for counts in seen)
    assert capsys.readouterr().out.count("unknowns") == len(seen) * (COMM.rank == 0)


def test_the_energy_of_the_l_shape():
    first = qodg.refine(l_shape.l_shape(COMM), 2)
    problem = qodg.solve_adaptive(lambda m: l_shape.pose(m, 3), first, 1.5e-3, 40_000)
    assert l_shape.energy(problem) == pytest.approx(-7.960275, abs=1e-6)


@pytest.mark.parametrize(("options", "bound"), [({}, 1e-6), ({"snes_rtol": 1e-12}, 1e-10)])
def test_the_last_mesh_is_solved_far_below_its_error(options, bound):
    def on(msh):
        V = space(msh, 2)
        return pose(V, "ldg", 3.0, 0.1, unit_load(V), petsc_options=options)

    problem = qodg.solve_adaptive(on, mesh.create_unit_square(COMM, 4, 4), 5e-3)
    assert_same(problem.u, on(problem.u.function_space.mesh).solve(), bound)


def test_a_tagged_mesh_that_misses_its_tolerance_and_compiles_once(monkeypatch):
    def on(domain):
        V, point = space(domain.mesh), [[1.23, 0.81]]
        L = [
            ufl.exp(ufl.SpatialCoordinate(V.mesh)[0]) * ufl.TestFunction(V) * ufl.dx,
            qodg.PointLoad(point),
        ]
        data = qodg.Dirichlet(0, domain.facets("left"))
        return pose(V, "ldg", 3.0, 0.0, L, dirichlet=data, singular_points=point)

    plate = qodg.read_mesh(ROOT / "demos/meshes/plate.msh")
    with pytest.warns(UserWarning, match="above the tolerance 1e-06.*max_dofs = 5000"):
        problem = qodg.solve_adaptive(
            on, plate, 1e-6, 5000, lambda *_: monkeypatch.setattr(COMPILE, None)
        )
    assert 2500 < problem.u.function_space.dofmap.index_map.size_global <= 5000


def test_rounding_ends_the_loop():
    def exact_on(msh):
        data = qodg.Dirichlet(ufl.SpatialCoordinate(msh)[0], boundary(msh))
        return pose(space(msh), "ldg", 3.0, 0.0, [], dirichlet=data)

    def far_on(msh):
        return pose(space(msh), "ldg", 2.05, 0.0, qodg.PointLoad([[1e9 + 0.5, 0.5]]))

    with pytest.warns(UserWarning, match="what is left is rounding"):
        qodg.solve_adaptive(exact_on, mesh.create_unit_square(COMM, 2, 2), 1e-30)
    far = mesh.create_rectangle(COMM, [[1e9, 0], [1e9 + 1, 1]], [2, 2])
    with pytest.warns(UserWarning, match="rounding in double precision"):
        problem = qodg.solve_adaptive(far_on, far, 1e-3)
    assert integral(problem.u * ufl.dx) > 0


def test_bad_limits():
    msh = mesh.create_unit_square(COMM, 4, 4)
    for limits, message in [
        ({}, "needs a"),
        ({"tolerance": 0}, "positive"),
        ({"max_dofs": 9}, "96"),
    ]:
        with pytest.raises(ValueError, match=message):
            qodg.solve_adaptive(
                lambda m: pose(V := space(m), "ldg", 2.0, 0.0, unit_load(V)), msh, **limits
            )
