"""Assembly of a UFL form into dense blocks, by calling FFCx's kernels from a Numba loop.

This spares DOLFINx's sparsity pattern and PETSc's search for each entry.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cffi
import numba
import numpy as np
from dolfinx import fem
from llvmlite import ir
from numba.extending import intrinsic

from ..compilation.compiler import integral_range
from ..compilation.loop import Loop, read_only
from ..private import integration_entities

_FFI = cffi.FFI()


class Kernel(NamedTuple):
    """One integral of a compiled form, with the current values of all that it reads.

    A row of `entities` is (cell) or (cell, facet).
    """

    address: int
    entities: np.ndarray
    coefficients: np.ndarray
    constants: np.ndarray
    x: np.ndarray
    corners: np.ndarray


def kernels(form: fem.Form) -> Iterator[Kernel]:
    """Yield the integrals of a form over cells and boundary facets."""
    coefficients, constants = fem.pack_coefficients(form), fem.pack_constants(form)
    ufcx, geometry = form.ufcx_form, form.mesh.geometry
    for kind, width in (fem.IntegralType.cell, 1), (fem.IntegralType.exterior_facet, 2):
        for i, place in enumerate(integral_range(ufcx, kind)):
            entities = integration_entities(form, kind, i).reshape(-1, width)
            packed = coefficients[kind, i]
            yield Kernel(
                int(_FFI.cast("uintptr_t", ufcx.form_integrals[place].tabulate_tensor_float64)),
                read_only(entities),
                packed.reshape(len(entities), packed.size // max(len(entities), 1)),
                np.require(constants, requirements=["C", "W"]),
                read_only(geometry.x),
                read_only(geometry.dofmaps[0]),
            )


@intrinsic
def call(context: Any, address: Any, A: Any, w: Any, c: Any, x: Any, facet: Any) -> Any:
    """Call the C function `tabulate_tensor` at an address. All arguments are addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = context.get_value_type(numba.types.voidptr)
        function = ir.FunctionType(ir.VoidType(), [pointer] * 7)
        values = [builder.inttoptr(argument, pointer) for argument in arguments[1:]]
        callee = builder.inttoptr(arguments[0], function.as_pointer())
        builder.call(callee, [*values, *[ir.Constant(pointer, None)] * 2])

    return numba.types.void(address, A, w, c, x, facet), generate


@Loop
def _add(
    address: int,
    at: tuple[int, ...],
    entities: np.ndarray,
    points: np.ndarray,
    corners: np.ndarray,
    x: np.ndarray,
) -> None:
    A, block, w, row, c, coordinates, facets = at
    for e in range(len(entities)):
        cell = entities[e, 0]
        for vertex in range(len(x)):
            for axis in range(3):
                x[vertex, axis] = points[corners[cell, vertex], axis]
        call(address, A + cell * block, w + e * row, c, coordinates, facets + 8 * e + 4)
