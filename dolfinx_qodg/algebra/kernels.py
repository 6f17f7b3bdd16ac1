"""Assembly of a UFL form into a `BlockMatrix`, by calling FFCx's kernels from a Numba loop.

This spares DOLFINx's sparsity pattern and PETSc's search for each entry. A facet between two
ranks is computed on both, each keeping its own rows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from dolfinx import fem
from llvmlite import ir
from numba.extending import intrinsic

from ..compiler import Loop
from .block_matrix import BlockMatrix

_TYPES = fem.IntegralType.cell, fem.IntegralType.exterior_facet, fem.IntegralType.interior_facet


class Kernel(NamedTuple):
    """One integral of a compiled form, with the current values of all that it reads.

    A row of `entities` is (cell), (cell, facet) or (cell, facet, cell, facet).
    """

    address: int
    entities: np.ndarray
    coefficients: np.ndarray
    constants: np.ndarray
    x: np.ndarray
    corners: np.ndarray


def kernels(form: fem.Form) -> Iterator[Kernel]:
    """Yield the integrals of a form."""
    coefficients, constants = fem.pack_coefficients(form), fem.pack_constants(form)
    ufcx, ffi, geometry = form.ufcx_form, form.module.ffi, form.mesh.geometry
    for kind, width in zip(_TYPES, (1, 2, 4), strict=True):
        first, end = (ufcx.form_integral_offsets[kind.value + i] for i in (0, 1))
        for i in range(end - first):
            entities = form._cpp_object.domains(kind, i).reshape(-1, width)
            packed = coefficients[kind, i]  # An interior facet has one row for each side.
            yield Kernel(
                int(ffi.cast("uintptr_t", ufcx.form_integrals[first + i].tabulate_tensor_float64)),
                _read_only(entities),
                packed.reshape(len(entities), packed.size // max(len(entities), 1)),
                np.require(constants, requirements="CW"),
                _read_only(geometry.x),
                _read_only(geometry.dofmaps[0]),
            )


def add_form(matrix: BlockMatrix, form: fem.Form) -> None:
    """Add a bilinear form to a matrix that `BlockMatrix.between` made for its spaces."""
    columns = form.function_spaces[1].element.space_dimension
    for kernel in kernels(form):
        permutations = np.zeros(0, dtype=np.uint8)
        if kernel.entities.shape[1] == 4:
            form.mesh.topology.create_entity_permutations()
            permutations = form.mesh.topology.get_facet_permutations().ravel()
        target = matrix.data, matrix.start, matrix.stride, *matrix.shape
        _add(matrix.comm, kernel, _read_only(permutations), columns, *target)


def _read_only(array: np.ndarray) -> np.ndarray:
    """Give Numba one type of array, whatever DOLFINx returned, so that it compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@intrinsic
def _call(context: Any, address: Any, A: Any, w: Any, c: Any, x: Any, f: Any, p: Any) -> Any:
    """Call the C function `tabulate_tensor` at an address. All arguments are addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = context.get_value_type(numba.types.voidptr)
        function = ir.FunctionType(ir.VoidType(), [pointer] * 7)
        values = [builder.inttoptr(argument, pointer) for argument in arguments[1:]]
        callee = builder.inttoptr(arguments[0], function.as_pointer())
        builder.call(callee, [*values, ir.Constant(pointer, None)])

    return numba.types.void(address, A, w, c, x, f, p), generate


@numba.njit(inline="always")
def gather(kernel: Kernel, cell: int, x: np.ndarray, side: int) -> None:
    """Copy the coordinates of a cell to `x[side]`."""
    for vertex in range(x.shape[1]):
        for axis in range(3):
            x[side, vertex, axis] = kernel.x[kernel.corners[cell, vertex], axis]


@numba.njit(inline="always")
def evaluate(
    kernel: Kernel, entity: int, A: np.ndarray, x: np.ndarray, facets: int = 0, turns: int = 0
) -> None:
    """Write the flat local tensor of an entity to A, given its coordinates."""
    for i in range(len(A)):
        A[i] = 0.0
    w = np.int64(kernel.coefficients.ctypes.data) + 8 * entity * kernel.coefficients.shape[1]
    c = kernel.constants.ctypes.data
    _call(kernel.address, A.ctypes.data, w, c, x.ctypes.data, facets, turns)


@Loop
def _add(
    kernel: Kernel,
    permutations: np.ndarray,
    columns: int,
    data: np.ndarray,
    start: np.ndarray,
    stride: np.ndarray,
    m: int,
    n: int,
) -> None:
    entities, vertices = kernel.entities, kernel.corners.shape[1]
    sides = 2 if entities.shape[1] == 4 else 1
    width = sides * columns
    A, x = np.empty(sides * m * width), np.empty((2, vertices, 3))
    facets, turns = np.zeros(2, np.int32), np.zeros(2, np.uint8)
    for e in range(len(entities)):
        for side in range(sides):
            cell = entities[e, 2 * side]
            gather(kernel, cell, x, side)
            if entities.shape[1] > 1:
                facets[side] = entities[e, 2 * side + 1]
            if sides == 2:
                turns[side] = permutations[cell * vertices + facets[side]]
        evaluate(kernel, e, A, x, facets.ctypes.data, turns.ctypes.data)
        for side in range(sides):
            cell = entities[e, 2 * side]
            if cell >= len(start):
                continue
            for part in range(width // n):
                block = part if sides == 1 else (0 if part == side else 1 + facets[side])
                target, source = start[cell, block], side * m * width + part * n
                for _ in range(m):
                    for j in range(n):  # Unsigned indices spare the test for wrapping around.
                        data[np.uint64(target + j)] += A[np.uint64(source + j)]
                    target += stride[cell, block]
                    source += width
