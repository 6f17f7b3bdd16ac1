"""Local refinement and rebalancing."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    COMM,
    ROOT,
    assert_same,
    integral,
    pose,
    random_function,
    space,
)

import dolfinx_qodg as qodg
from dolfinx_qodg.meshes.geometry import check_mesh


def corner_cells(msh):
    dim = msh.topology.dim
    msh.topology.create_connectivity(0, dim)
    vertices = mesh.locate_entities(msh, 0, lambda x: x.sum(axis=0) < 0.2)
    return mesh.compute_incident_entities(msh.topology, vertices, 0, dim)


def assert_balanced(msh):
    counts = COMM.allgather(msh.topology.index_map(msh.topology.dim).size_local)
    assert max(counts) <= 1.3 * np.mean(counts)


@pytest.mark.parametrize(
    ("name", "measures"),
    [
        (
            "save_all",
            [
                ("dx", "all"),
                ("dx", "left half"),
                ("ds", "wall"),
                ("ds", "entrée"),
                ("dS", "middle"),
            ],
        ),
        ("box", [("dx", "box"), ("ds", "side")]),
    ],
)
def test_groups_ghosts_and_balance_survive(name, measures):
    def sizes(domain):
        return [integral(1 * getattr(domain, kind)(group)) for kind, group in measures]

    domain = qodg.read_mesh(ROOT / f"tests/data/meshes/{name}.msh")
    expected = sizes(domain)
    for _ in range(5 if name == "save_all" else 3):
        before = domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global
        domain = qodg.refine(domain, cells=corner_cells(domain.mesh))
        assert domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global > before
        check_mesh(domain.mesh)
        assert_balanced(domain.mesh)
        assert_same(sizes(domain), expected, 1e-11)
    assert_same(sizes(qodg.refine(domain)), expected, 1e-11)


@pytest.mark.parametrize("is_local", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_start_travels_with_its_cells(dim, is_local):
    coarse = (
        mesh.create_unit_square(COMM, 1, 1) if dim == 2 else mesh.create_unit_cube(COMM, 2, 1, 1)
    )
    for _ in range(3):
        fine = qodg.refine(coarse, cells=corner_cells(coarse) if is_local else None)
        start, problem = (
            random_function(space(coarse, 2)),
            pose(space(fine, 2), "ldg", 2.0, 0.0, []),
        )
        problem.system.start_from(start)
        moments = [
            integral(u**2 * (1 + ufl.SpatialCoordinate(u.function_space.mesh)[0]) * ufl.dx)
            for u in (problem.u, start)
        ]
        assert_same(*moments)
        coarse = fine
    assert_balanced(fine)


def test_cells_that_are_no_indices():
    msh = mesh.create_unit_square(COMM, 3, 3)
    for cells in [99] * (COMM.rank == 0), np.ones(3, dtype=bool):
        with pytest.raises(ValueError, match="cell indices"):
            qodg.refine(msh, cells=cells)
    assert qodg.refine(msh, cells=[]).topology.index_map(2).size_global == 18
