"""Signatures that tell all quadrature rules apart.

UFL and basix sign an array by its printed form. That is slow to make, rounds to eight digits, and
leaves out the middle of a long array. Two rules could then share their compiled code.
"""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_coefficients

_ARRAYS = ("quadrature_points", "quadrature_weights")


class _Signed(np.ndarray):
    def __str__(self) -> str:
        return hashlib.sha256(self.tobytes()).hexdigest()

    def __repr__(self) -> str:
        return f"{self.shape} {self}"


def signed_array(values: ArrayLike) -> np.ndarray:
    """Return an array whose printed form stands for all of its entries."""
    return np.ascontiguousarray(values, dtype=np.float64).view(_Signed)


def element_rules(functions: Iterable[fem.Function]) -> tuple[str, ...]:
    """Return what stands for the rules of those Functions that lie in quadrature spaces."""
    elements = (function.ufl_element() for function in functions)
    rules = (element.custom_quadrature() for element in elements if element.has_custom_quadrature)
    return tuple(str(signed_array(array)) for rule in rules for array in rule)


def signed_form(form: ufl.Form) -> ufl.Form:
    """Return the same form, with a signature that stands for the whole of each of its rules."""
    has_spaces = bool(element_rules(form.coefficients()))
    if not has_spaces and not any(_ARRAYS[0] in i.metadata() for i in form.integrals()):
        return form
    return ufl.Form([_signed_integral(integral) for integral in form.integrals()])


def _signed_integral(integral: ufl.Integral) -> ufl.Integral:
    metadata: dict[str, Any] = dict(integral.metadata())
    for name in metadata.keys() & _ARRAYS:
        metadata[name] = signed_array(metadata[name])
    if rules := element_rules(extract_coefficients(integral)):
        metadata["element_rules"] = rules
    return integral.reconstruct(metadata=metadata)
