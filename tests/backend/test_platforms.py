"""Other builds of PETSc, MPI and SciPy: each works, or is refused by name."""

from types import SimpleNamespace

from petsc4py import PETSc

import cycles
import numpy as np
import pytest
import ufl
from helpers import COMM, ROOT, assert_same, at, boundary, rectangle, run, space
from refusals import refused

import dolfinx_qodg as qodg
from dolfinx_qodg.backend import requirements
from dolfinx_qodg.backend.mpi.ranks import extremes, maxima, num_cells
from dolfinx_qodg.solvers import recipes


@pytest.mark.serial
@pytest.mark.parametrize(
    ("package", "version", "message"),
    [
        ("scipy", "1.13.1", "SciPy 1.13.1: install 1.14"),
        ("petsc4py", "3.22.4", "petsc4py 3.22.4: install 3.23"),
        ("dolfinx", "0.10.0", "DOLFINx 0.10.0: use DOLFINx 0.11"),
    ],
)
def test_an_old_version_is_refused(package, version, message, monkeypatch):
    monkeypatch.setattr(f"{package}.__version__", version)
    with refused(message, ImportError):
        requirements.check_dolfinx()


@pytest.mark.serial
def test_a_petsc_without_a_parallel_factorisation_is_refused(monkeypatch):
    monkeypatch.setattr(PETSc, "Sys", SimpleNamespace(hasExternalPackage="hypre".__eq__))
    with refused("neither MUMPS nor SuperLU_DIST", ImportError):
        requirements.check_dolfinx()


@pytest.mark.skipif("superlu_dist" not in requirements.PETSC_PACKAGES, reason="not in this PETSc")
@pytest.mark.parametrize("is_flow", [True, False])
def test_superlu_dist_stands_in_for_mumps(is_flow, monkeypatch):
    """A shear of rubber or of a fluid, both of which are factorised, lies in the space."""
    monkeypatch.setattr(recipes, "PETSC_PACKAGES", {"superlu_dist"})
    V = space(rectangle(2, 1, 6, 3), 2, (2,))
    y = ufl.SpatialCoordinate(V.mesh)[1]
    walls = qodg.Dirichlet(ufl.as_vector([y * (1 - y), 0]), boundary(V.mesh))
    if is_flow:
        problem = qodg.StokesProblem(V, qodg.PowerLaw(2), [], dirichlet=walls)
    else:
        rubber = qodg.Law(lambda A: ufl.sym(A) + 1e3 * ufl.tr(A) * ufl.Identity(2), 2)
        problem = qodg.PrimalProblem(V, rubber, ufl.TestFunction(V)[0] * ufl.dx, dirichlet=walls)
    assert_same(at(problem.solve(), 0.9, 0.3), [0.21, 0], 1e-8)
    assert problem.solver.getKSP().getPC().getFactorSolverType() == "superlu_dist"


@pytest.mark.parametrize("rank", range(COMM.size))
def test_a_nan_on_one_rank_is_the_maximum_on_all(rank):
    values = np.array([[np.nan if COMM.rank == rank else 1.0, COMM.rank]])
    np.testing.assert_equal(maxima(COMM, values), [np.nan, COMM.size - 1])
    np.testing.assert_equal(extremes(COMM, values), ([np.nan, 0], [np.nan, COMM.size - 1]))


@pytest.mark.skipif(COMM.size == 1, reason="nothing is partitioned")
def test_our_own_meshes_lose_no_communicator():
    def build():
        plate = qodg.read_mesh(ROOT / "demos/meshes/plate.msh")
        for _ in range(3):  # One rank gets all new cells, so they are partitioned anew.
            plate = qodg.refine(plate, cells=np.arange(num_cells(plate.mesh) * (COMM.rank == 0)))
        return cycles.usage()[1]

    assert build() == build()


@pytest.mark.serial
@pytest.mark.parametrize("asked", ["", "2"])
def test_ranks_have_one_thread_unless_more_are_asked_for(asked, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    script = """
import numpy, threadpoolctl
threadpoolctl.threadpool_limits(2)
import dolfinx_qodg
print(max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()))
"""
    output = run("-c", script, ranks=2, OPENBLAS_NUM_THREADS=asked).stdout
    assert "".join(output.split()) == (asked or "1") * 2
