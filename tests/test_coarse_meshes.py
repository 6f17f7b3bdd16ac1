"""A sample of the draws that are under-resolved on purpose."""

import coarse_meshes
import pytest

SAMPLE = 0, 1, 2, 6


@pytest.mark.sampled
@pytest.mark.parametrize("seed", SAMPLE)
def test_what_must_hold_on_any_mesh(seed):
    assert coarse_meshes.faults(seed) == []
