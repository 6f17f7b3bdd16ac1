"""What a checkpoint gives back, on other ranks than those that saved it."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, ROOT, assert_same, boundary, integral, shuffled_mesh, space, unit_load
from refusals import refused
from shapes import ball, sphere, torus
from ufl import ds, dx

import dolfinx_qodg as qodg


def there_and_back(folder, domain, /, **fields):
    """Save on all ranks, load and save on one, and load on all."""
    qodg.save(folder / "all", domain, **fields)
    if COMM.rank == 0:
        domain, fields = qodg.load(folder / "all", MPI.COMM_SELF)
        qodg.save(folder / "one", domain, **fields)
    COMM.barrier()
    return qodg.load(folder / "one")


@pytest.mark.parametrize("dim", [2, 3])
def test_functions_in_each_kind_of_element(dim, folder):
    msh, element = shuffled_mesh(dim, 2), basix.ufl.element
    cell, points = msh.basix_cell(), np.random.default_rng(0).random((9, dim))
    elements = [
        element("DG", cell, 0),
        element("P", cell, 3, shape=(2,)),
        element("CR", cell, 1),
        element("N1curl", cell, 2),
        element("DG", cell, 1, shape=(dim, dim), symmetry=True),
    ]
    fields = {}
    for i, its in enumerate(elements):
        f = fields[f"f{i}"] = fem.Function(fem.functionspace(msh, its), name=f"é{i}")
        f.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(f.x.array))
    fields["part"] = fields["f1"].sub(1)
    V = space(msh)
    problem = qodg.PrimalProblem(V, qodg.PowerLaw(2), unit_load(V))
    problem.solve()
    fields |= {"flux": problem.flux, "smoothed": problem.smoothed(), "path": problem.u}
    loaded, again = there_and_back(folder, msh, **fields)
    assert not isinstance(loaded, qodg.TaggedMesh)
    for name, f in fields.items():
        assert (again[name].name, again[name].ufl_element()) == (f.name, f.ufl_element())
        assert_same(qodg.evaluate(again[name], points), qodg.evaluate(f, points))


def test_quadrature_and_mixed_spaces(folder):
    msh = shuffled_mesh(2, 3)
    rule = basix.ufl.quadrature_element("triangle", (2,), degree=2)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("RT", "triangle", 1),
    ]
    q, w = (fem.Function(fem.functionspace(msh, e)) for e in (rule, basix.ufl.mixed_element(parts)))
    for f in q, w.sub(0), w.sub(1):
        f.interpolate(lambda x: x[:2])
    _, fields = there_and_back(folder, msh, q=q, w=w)
    x = ufl.SpatialCoordinate(fields["q"].function_space.mesh)
    gaps = sum((f - x) ** 2 for f in (fields["q"], *ufl.split(fields["w"])))
    assert integral(gaps * dx(degree=2)) < 1e-24


def test_plain_values_come_back_as_they_were(folder):
    msh = shuffled_mesh(2, 1)  # Some ranks have no cell.
    values = {"count": 2**70, "x": 0.1 + 0.2, "far": -np.inf, "on": True, "none": None}
    values |= {"text": "größe", "rows": [[1, 2.5], ["a"]], "domain": 3}
    array, k = np.arange(6).reshape(2, 3), fem.Constant(msh, [1.5, 2.0])
    _, fields = there_and_back(folder, msh, array=array, k=k, n=np.int32(4), **values)
    assert fields.pop("k").value.tolist() == [1.5, 2.0]
    assert np.array_equal(fields.pop("array"), array)
    assert repr(fields) == repr({"n": 4, **values})


@pytest.mark.parametrize(
    ("name", "options"), [("halves_4.1_text", {}), ("periodic_4.1_text", {"periodic": True})]
)
def test_groups_curved_cells_and_periods_stay(name, options, folder):
    def measures(domain):
        x, dim = ufl.SpatialCoordinate(domain.mesh), domain.mesh.topology.dim
        weight, result = 1 + x[0] * x[1], {}
        for name, group in domain.physical_groups.items():
            if group.dim == dim:
                result[name] = integral(weight * domain.dx(name))
            else:
                result[name] = integral(
                    weight * domain.ds(name) + ufl.avg(weight) * domain.dS(name)
                )
        return result

    domain = qodg.read_mesh(ROOT / f"tests/data/meshes/{name}.msh", **options)
    loaded, _ = there_and_back(folder, domain)
    assert loaded.physical_groups == domain.physical_groups
    assert measures(loaded) == pytest.approx(measures(domain), rel=1e-12)
    assert measures(qodg.refine(loaded)) == pytest.approx(measures(qodg.refine(domain)), rel=1e-12)


def test_a_refined_torus_and_tags_of_its_own(folder):
    msh = torus(3, count=2)
    msh = qodg.refine(msh, cells=mesh.locate_entities(msh, 3, lambda x: x[2] < 0.5))
    tags = mesh.meshtags(msh, 2, boundary(msh, lambda x: x[2] > 0.9), 0.5)
    loaded, fields = there_and_back(folder, msh, top=tags)
    assert_same(integral(1 * ds(loaded)), 2)
    top = mesh.meshtags(loaded, 2, fields["top"].find(0.5), 1)
    assert_same(integral(ufl.SpatialCoordinate(loaded)[2] * ds(1, subdomain_data=top)), 1)


def test_a_surface_must_be_given_again(folder):
    disc = ball(2, degree=3, levels=0)
    loaded, _ = there_and_back(folder, disc)
    assert_same(integral(1 * dx(loaded)), integral(1 * dx(disc)))
    with pytest.warns(UserWarning, match="call curve again"):
        qodg.refine(loaded)
    again = qodg.refine(qodg.curve(loaded, boundary(loaded), sphere()))
    assert_same(integral(1 * dx(again)), integral(1 * dx(qodg.refine(disc))))


def test_what_cannot_be_saved_is_named_and_the_last_file_stays(folder):
    msh, path = shuffled_mesh(2, 2), folder / "state"
    qodg.save(path, msh, count=1)
    for message, value in {
        "another mesh": fem.Function(space(shuffled_mesh(2, 2))),
        "holds a dict": {"a": 1},
        "holds a complex": 1j,
        "holds a function": sphere,
        **({"different values": COMM.rank} if COMM.size > 1 else {}),
    }.items():
        with refused(f"Cannot save bad: .*{message}", (TypeError, ValueError)):
            qodg.save(path, msh, bad=value)
    with refused("takes a Mesh", TypeError):
        qodg.save(path, fem.Function(space(msh)))
    with refused("it is a folder", OSError):
        qodg.save(folder, msh)
    assert qodg.load(path)[1] == {"count": 1}
    assert [file.name for file in folder.iterdir()] == ["state"]
