"""Refining, solving and writing on uneven meshes and 2 to 5 ranks, against one rank."""

import sys
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import (
    COMM,
    assert_small,
    integral,
    make_mesh,
    mean,
    pose,
    run,
    space,
    unit_load,
)
from scipy.spatial import Delaunay

import dolfinx_qodg as qodg


def uneven(dim, seed, comm):
    rng = np.random.default_rng(seed)
    if dim == 2:
        points = rng.random((rng.integers(5, 40), 2)) ** 2
        return make_mesh(points, Delaunay(points).simplices, comm)
    msh = mesh.create_unit_cube(comm, *map(int, rng.integers(1, 5, 3)))
    msh.geometry.x[:] **= rng.uniform(1, 2, 3)
    return msh


def results(dim, seed, comm, path):
    """The tags are on owned facets only."""
    msh = uneven(dim, seed, comm)
    msh.topology.create_connectivity(dim - 1, dim)
    facets = np.arange(msh.topology.index_map(dim - 1).size_local, dtype=np.int32)
    facets = facets[mesh.compute_midpoints(msh, dim - 1, facets)[:, 0] < 0.41]
    tags = mesh.meshtags(msh, dim - 1, facets, 1)
    expected = integral(1 * ufl.dS(1, domain=msh, subdomain_data=tags))
    domain = qodg.refine(qodg.TaggedMesh(msh, facet_tags=tags), 4 - dim)
    assert_small(abs(integral(1 * domain.dS(1)) - expected), expected, 1e-11)
    V = space(domain.mesh)
    problem = pose(V, "ldg", 3.0, 0.0, unit_load(V))
    total = mean(problem.solve())
    qodg.write_vtk(path, problem)
    return total, meshio.read(path).point_data["smoothed"].sum()


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 3, 4, 5])
def test_any_partition_gives_the_serial_result(ranks, tmp_path):
    assert run(__file__, tmp_path, ranks=ranks).stdout.count("agrees") == 4


def test_a_refined_box_whose_ghosts_are_not_mutual():
    V = space(qodg.refine(mesh.create_unit_cube(COMM, 4, 3, 2)))
    assert mean(pose(V, "ldg", 2.0, 0.0, unit_load(V)).solve()) == pytest.approx(
        0.0196985, rel=1e-5
    )


if __name__ == "__main__":
    for seed in range(4):
        case, folder = (2 + seed % 2, 10 * COMM.size + seed), Path(sys.argv[1])
        many = results(*case, COMM, folder / "many.vtu")
        if COMM.rank == 0:
            assert many == pytest.approx(
                results(*case, MPI.COMM_SELF, folder / "one.vtu"), rel=1e-8
            )
            print("agrees")
