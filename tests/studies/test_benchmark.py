"""The published benchmark, against an independent implementation and the paper's tables."""

import csv
import itertools

from mpi4py import MPI

import pytest
import ufl
from baselines import conforming
from helpers import COMM, ROOT, space

import dolfinx_qodg as qodg
from dolfinx_qodg.accuracy.errors import natural_distance
from dolfinx_qodg.spaces.discretization import Choices, Discretization
from dolfinx_qodg.studies import Benchmark, convergence_study, square_mesh, tables

with open(ROOT / "tests/data/reference_errors.csv") as file:
    REFERENCE = {
        (row["scheme"], float(row["rho"]), float(row["p"]), int(row["level"])): row
        for row in csv.DictReader(file)
    }


def study(case, levels, comm=COMM):
    return convergence_study(case.pose, case.errors, square_mesh(comm), levels)


@pytest.mark.parametrize("p", [1.5, 2.0, 4.5])
@pytest.mark.parametrize("rho", [1.0, 0.5, 0.2])
@pytest.mark.parametrize("scheme", ["iidg", "ldg", "cr", "mixed"])
@pytest.mark.sampled
def test_reference_errors(scheme, rho, p):
    case = Benchmark(scheme.replace("mixed", "ldg"), p, rho, mixed=scheme == "mixed")
    for record in study(case, 3 if COMM.size == 1 else 1):
        expected = REFERENCE[scheme, rho, p, record["level"]]
        for name in "total", "natural", "jumps", "flux", "shift":
            assert record[name] == pytest.approx(float(expected[name]), rel=5e-3), name


COLUMNS = [
    (("ldg", 1.0, 1.7), 0.01),
    (("iidg", 0.5, 3.0), 0.01),
    (("cr", 0.2, 1.5), 0.035),
    (("mixed", 0.2, 1.5), 0.025),
]


@pytest.mark.parametrize(("column", "tolerance"), COLUMNS)
@pytest.mark.sampled
def test_published_rates_on_level_4(column, tolerance):
    rate = tables.compute(tables.Column(*column), square_mesh(), 4).rate(4)
    assert rate == pytest.approx(tables.published_rates()[column][4], abs=tolerance)


@pytest.mark.skipif(COMM.size == 1, reason="compares several ranks with one")
@pytest.mark.parametrize("averaging", ["mean", "single"])
def test_errors_do_not_depend_on_the_ranks(averaging):
    case = Benchmark("ldg", 3.0, 0.5, averaging=averaging)
    alone = COMM.bcast(study(case, 3, MPI.COMM_SELF) if COMM.rank == 0 else None)
    for one, many in zip(alone, study(case, 3), strict=True):
        for name in "natural", "jumps", "total":
            assert many[name] == pytest.approx(one[name], rel=5e-6)


@pytest.mark.parametrize(("p", "rho"), [(1.5, 0.5), (3.0, 0.2)])
def test_the_error_stays_a_bounded_multiple_of_the_conforming_one(p, rho):
    case, meshes, ratios = Benchmark("ldg", p, rho), [square_mesh()], []
    for record in study(case, 3):
        u, mesh = conforming(meshes, p, rho).u, meshes[-1]
        discrete = Discretization(space(mesh), Choices(singular_points=[[0, 0]]))
        best = natural_distance(discrete, ufl.grad(u), case.exact(mesh)[0], p, 0.01)
        ratios.append(record["total"] / best)
        meshes.append(qodg.refine(mesh))
    assert min(ratios) > 0.9
    assert max(ratios) < 1.5
    assert all(fine < 1.02 * coarse for coarse, fine in itertools.pairwise(ratios))
