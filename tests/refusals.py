"""What it means for bad input to be refused."""

import contextlib

import pytest


@contextlib.contextmanager
def refused(message, error=ValueError):
    with pytest.raises(error, match=message) as caught:
        yield
    assert "\n" not in str(caught.value)
