"""A fixture under which each call of a loop is compiled, and is compared with the loop's twin."""

import numpy as np
import pytest
from helpers import assert_small

from dolfinx_qodg.backend.compilation.loop import Loop
from dolfinx_qodg.backend.compilation.twin import compiling, run_twin

# A product with a smooth vector, or a jump of one, loses digits in both.
BOUND = 1e-6


def copied(argument):
    if isinstance(argument, np.ndarray):
        return argument.copy()
    return type(argument)(*map(copied, argument)) if hasattr(argument, "_fields") else argument


def size_of_terms(loop, arguments):
    """A loop that adds its input's image to its output may leave nothing but their rounding."""
    arrays = [a for a in arguments[-2:] if isinstance(a, np.ndarray)]
    is_adding = loop._function.__name__.startswith("add_")
    return max(abs(a[np.isfinite(a)]).max(initial=0) for a in arrays) if is_adding else 0


@pytest.fixture
def compared_loops(monkeypatch):
    """Yield the set of the loops that have been compared so far."""
    call, compared = Loop.__call__, set()

    def call_both(loop, comm, *arguments):
        copies = tuple(map(copied, arguments))
        before = size_of_terms(loop, arguments)
        call(loop, comm, *arguments)
        if loop._twin is not None:
            run_twin(loop._twin, copies)
            ours, theirs = arguments[-1], copies[-1]
            is_finite = np.isfinite(ours)
            assert np.array_equal(is_finite, np.isfinite(theirs))
            error, size = (abs(v[is_finite]).max(initial=0) for v in (ours - theirs, ours))
            assert_small(error, max(size, before), BOUND)
            compared.add(loop)

    monkeypatch.setattr(Loop, "__call__", call_both)
    with compiling():
        yield compared
