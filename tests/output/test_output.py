import matplotlib.image
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    assert_small,
    integral,
    pose,
    shuffled_mesh,
    space,
)

import dolfinx_qodg as qodg
from dolfinx_qodg.output import shared_files


def solved(dim=2, k=1, shape=(), n=3):
    V = space(shuffled_mesh(dim, n), k, shape)
    L = ufl.inner(fem.Constant(V.mesh, np.ones(shape)), ufl.TestFunction(V)) * ufl.dx
    problem = pose(V, "ldg", 3.0, 0.0, L)
    problem.solve()
    return problem


@pytest.mark.parametrize(
    ("dim", "k", "shape", "n"), [(2, 1, (), 1), (2, 2, (), 3), (3, 1, (2,), 2)]
)
def test_the_vtu_file_holds_each_cells_own_values(dim, k, shape, n, folder):
    problem = solved(dim, k, shape, n)
    qodg.write_vtk(folder / "new folder/u.vtu", problem)
    read, msh = meshio.read(folder / "new folder/u.vtu"), problem.u.function_space.mesh
    cells = msh.topology.index_map(dim)
    assert len(read.cells[0]) == cells.size_global
    fields = {"u": problem.u, "smoothed": problem.smoothed(), "flux": problem.flux}
    for cell, nodes in enumerate(read.cells[0].data[slice(*cells.local_range)]):
        x = read.points[nodes]
        # VTK lists the vertices first, and next the nodes from vertex 0 towards vertex 1.
        assert x[dim + 1] == pytest.approx(x[0] + (x[1] - x[0]) / (k + dim - 1))
        for name, function in fields.items():
            expected = function.eval(x, np.full(len(x), cell, dtype=np.int32))
            values = read.point_data[name][nodes].reshape(len(x), -1)
            assert_small(
                abs(values[:, : expected.shape[1]] - expected).max(),
                abs(read.point_data[name]).max(),
                1e-12,
            )
    assert integral(ufl.jump(problem.u) ** 2 * ufl.dS + problem.u**2 * ufl.ds) > 1e-8


def test_the_picture_shows_the_function(folder):
    u = fem.Function(space(shuffled_mesh(2, 3)))
    u.interpolate(lambda x: x[1])
    qodg.plot(folder / "u.png", u)
    image = matplotlib.image.imread(folder / "u.png")
    column = image[:, image.shape[1] * 2 // 5, 1]  # Green rises along the colour map.
    rows = [len(column) * i // 5 for i in (1, 2, 3, 4)]
    assert np.all(np.diff(column[rows]) < -0.05)
    with pytest.raises(ValueError, match="2D"):
        qodg.plot(folder / "u.png", fem.Function(space(shuffled_mesh(3, 1))))


def test_a_failed_write_leaves_the_earlier_file(folder, monkeypatch):
    problem = solved()
    qodg.write_vtk(folder / "u.vtu", problem)
    qodg.plot(folder / "u.png", problem.u)
    before = {path: path.read_bytes() for path in folder.iterdir()}

    def fill_the_disk(*arguments, **options):
        raise OSError("No space left on device")

    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(shared_files, "_write", fill_the_disk)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fill_the_disk)
    COMM.barrier()
    with pytest.raises(OSError, match="No space"):
        qodg.write_vtk(folder / "u.vtu", problem)
    with pytest.raises(OSError, match="No space"):
        qodg.plot(folder / "u.png", problem.u)
    with pytest.raises(OSError, match="Cannot write"):
        qodg.write_vtk(folder / "u.png/u.vtu", problem)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_indicators_and_meshes(folder):
    problem = solved()
    eta = qodg.estimate(problem)
    qodg.write_vtk(folder / "u.vtu", problem, eta)
    assert_small(
        abs(meshio.read(folder / "u.vtu").cell_data["indicator"][0].sum() - eta.total**2),
        eta.total**2,
        1e-12,
    )
    inks = []
    for msh in shuffled_mesh(2, 3), shuffled_mesh(2, 12):
        qodg.plot(folder / "mesh.png", msh)
        inks.append((1 - matplotlib.image.imread(folder / "mesh.png")[..., 0]).sum())
        COMM.barrier()
    assert 1.5 < inks[1] / inks[0] < 4
