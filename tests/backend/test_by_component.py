"""Arithmetic on the components of a vector."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import shuffled_mesh, space

from dolfinx_qodg.backend.matrices.by_component import Components
from dolfinx_qodg.backend.mpi.numbering import owned_vector


@pytest.mark.parametrize("shape", [(), (2,)])
def test_peaks_follow_a_function_that_changes_behind_the_vector(shape):
    u = fem.Function(space(shuffled_mesh(2, 3), 1, shape))
    vector, width = owned_vector(u), u.x.block_size
    for value in -3.0, 0.5:
        u.x.array[:] = value
        assert np.array_equal(Components(width).peaks(vector), [abs(value)] * width)
