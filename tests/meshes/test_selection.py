"""Cells, facets and vertices by their place."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import COMM, assert_same, ds_on, integral, rectangle, shuffled_mesh
from refusals import refused

import dolfinx_qodg as qodg


def count(msh, dim, entities):
    return COMM.allreduce(np.sum(entities < msh.topology.index_map(dim).size_local))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_half_of_a_periodic_square(sign):
    def half(x):
        return sign * (x[0] - 0.5) < 1e-9

    cell = qodg.periodic(rectangle(1, 1, 4, 4), [[1, 0]])
    tags = mesh.meshtags(cell, 2, qodg.locate_entities(cell, 2, half), 1)
    x, dx = ufl.SpatialCoordinate(cell), ufl.dx(1, domain=cell, subdomain_data=tags)
    assert_same([integral(1 * dx), integral(x[0] * dx)], [0.5, 0.25 - sign / 8])
    ds = ds_on(cell, qodg.locate_entities_boundary(cell, 1, half))
    assert_same(integral(x[0] * ds), 0.5 - sign / 4)
    side = qodg.locate_entities(cell, 1, lambda x: np.isclose(x[0], 0.5 + sign / 2))
    assert count(cell, 1, side) == 4


@pytest.mark.parametrize("dim", [2, 3])
def test_without_periods_it_is_the_selection_of_dolfinx(dim):
    def marker(x):
        return x[0] + x[1] < 1.1

    msh = shuffled_mesh(dim, 3)
    for d in range(dim + 1):
        ours = qodg.locate_entities(qodg.TaggedMesh(msh), d, marker)
        assert np.array_equal(ours, np.sort(mesh.locate_entities(msh, d, marker)))
    facets = qodg.locate_entities_boundary(msh, dim - 1, marker)
    theirs = mesh.locate_entities_boundary(msh, dim - 1, marker)
    assert count(msh, dim - 1, facets) == count(msh, dim - 1, theirs) > 0
    vertices = qodg.locate_entities_boundary(msh, 0, lambda x: x[0] > -1)
    assert count(msh, 0, vertices) == 4**dim - 2**dim


def test_bad_input():
    msh = rectangle(1, 1, 2, 2)
    with refused("dimension must be 0 to 2"):
        qodg.locate_entities(msh, 3, lambda x: x[0] > 0)
    with refused("boundary has no entities"):
        qodg.locate_entities_boundary(msh, 2, lambda x: x[0] > 0)
    with refused("True or False for each"):
        qodg.locate_entities(msh, 1, lambda x: x[0])
