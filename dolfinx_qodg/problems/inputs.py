"""The values that a problem was solved with, which users may change before they read a result."""

import contextlib
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.core.expr import Expr


class Copies:
    """The values that some arrays hold now."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self._arrays = arrays
        self._values = [array.copy() for array in arrays]

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Give the arrays these values for a while. Afterwards they are as they were before."""
        present = Copies(self._arrays)
        self._write()
        try:
            yield
        finally:
            present._write()

    def _write(self) -> None:
        for array, values in zip(self._arrays, self._values, strict=True):
            array[...] = values


class Inputs:
    """The arrays of u, of its mesh, and of all Functions and Constants in some expressions."""

    def __init__(self, u: fem.Function, expressions: list[Expr]) -> None:
        functions = dict.fromkeys([u, *(f for e in expressions for f in extract_coefficients(e))])
        constants = dict.fromkeys(c for e in expressions for c in extract_constants(e))
        self._arrays = [u.function_space.mesh.geometry.x, *(f.x.array for f in functions)]
        self._arrays += [constant.value for constant in constants]

    def copied(self) -> Copies:
        """Return their present values."""
        return Copies(self._arrays)
