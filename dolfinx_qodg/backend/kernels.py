"""Assembly of a UFL form into a `BlockMatrix`, by calling FFCx's kernels from a Numba loop.

This spares DOLFINx's sparsity pattern and PETSc's search for each entry. A facet between two
ranks is computed on both, each keeping its own rows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cffi
import numba
import numpy as np
from dolfinx import fem
from llvmlite import ir
from numba.extending import intrinsic

from .block_matrix import BlockMatrix, Stencil
from .cellwise import BlockDiagonal
from .compiler import integral_range
from .loops import Loop, read_only
from .private import integration_entities

_FFI = cffi.FFI()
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
    ufcx, geometry = form.ufcx_form, form.mesh.geometry
    for kind, width in zip(_TYPES, (1, 2, 4), strict=True):
        for i, place in enumerate(integral_range(ufcx, kind)):
            entities = integration_entities(form, kind, i).reshape(-1, width)
            packed = coefficients[kind, i]  # An interior facet has one row for each side.
            yield Kernel(
                int(_FFI.cast("uintptr_t", ufcx.form_integrals[place].tabulate_tensor_float64)),
                read_only(entities),
                packed.reshape(len(entities), packed.size // max(len(entities), 1)),
                np.require(constants, requirements=["C", "W"]),
                read_only(geometry.x),
                read_only(geometry.dofmaps[0]),
            )


def assemble_into(result: fem.Function, form: fem.Form) -> None:
    """Overwrite a function's local values with this rank's share of a linear form."""
    result.x.array[:] = 0
    fem.assemble_vector(result.x.array, form)


def set_form(matrix: BlockMatrix | BlockDiagonal, form: fem.Form) -> None:
    """Overwrite a matrix with a bilinear form."""
    matrix.data[:] = 0
    add_form(matrix, form)


def add_form(matrix: BlockMatrix | BlockDiagonal, form: fem.Form) -> None:
    """Add a bilinear form to a matrix that was made for its spaces."""
    columns = form.function_spaces[1].element.space_dimension
    for kernel in kernels(form):
        permutations = np.zeros(0, dtype=np.uint8)
        if kernel.entities.shape[1] == 4:
            form.mesh.topology.create_entity_permutations()
            permutations = form.mesh.topology.get_facet_permutations().ravel()
        target = matrix.data, matrix.start, matrix.stencil
        _add(matrix.comm, kernel, read_only(permutations), columns, *target)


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
def gather(points: np.ndarray, corners: np.ndarray, cell: int, x: np.ndarray, side: int) -> None:
    """Copy the coordinates of a cell to `x[side]`."""
    for vertex in range(x.shape[1]):
        point = np.uint64(corners[cell, vertex])
        for axis in range(3):
            x[side, vertex, axis] = points[point, axis]


@numba.njit(inline="always")
def addresses(kernel: Kernel, x: np.ndarray) -> tuple[Any, ...]:
    """Return what `evaluate` needs of a kernel as plain numbers, which cost nothing to pass."""
    w, c = kernel.coefficients, kernel.constants
    return kernel.address, np.int64(w.ctypes.data), 8 * w.shape[1], c.ctypes.data, x.ctypes.data


@numba.njit(inline="always")
def evaluate(
    at: tuple[Any, ...], entity: int, A: np.ndarray, facets: int = 0, turns: int = 0
) -> None:
    """Write the flat local tensor of an entity to A, once its coordinates are gathered."""
    for i in range(len(A)):
        A[i] = 0.0
    function, w, step, c, x = at
    _call(function, A.ctypes.data, w + entity * step, c, x, facets, turns)


@Loop
def _add(
    kernel: Kernel,
    permutations: np.ndarray,
    columns: int,
    data: np.ndarray,
    start: np.ndarray,
    stencil: Stencil,
) -> None:
    entities, points, corners = kernel.entities, kernel.x, kernel.corners
    _, stored, counts = stencil
    m, n, vertices = start.shape[2], stored.shape[1], corners.shape[1]
    sides = 2 if entities.shape[1] == 4 else 1
    width = sides * columns
    A, x = np.empty(sides * m * width), np.empty((2, vertices, 3))
    facets, turns = np.zeros(2, np.int32), np.zeros(2, np.uint8)
    at, parts = addresses(kernel, x), width // n
    for e in range(len(entities)):
        for side in range(sides):
            cell = entities[e, 2 * side]
            gather(points, corners, cell, x, side)
            if entities.shape[1] > 1:
                facets[side] = entities[e, 2 * side + 1]
            if sides == 2:
                turns[side] = permutations[cell * vertices + facets[side]]
        evaluate(at, e, A, facets.ctypes.data, turns.ctypes.data)
        for side in range(sides):
            cell = np.uint64(entities[e, 2 * side])  # Unsigned indices are not tested for wrapping.
            for part in range(parts if cell < len(start) else 0):
                block, kind = part if sides == 1 else 0, 0
                if sides == 2 and part != side:
                    block, kind = 1 + facets[side], 1 + facets[part]
                for i in range(m):
                    target, source = (
                        start[cell, np.uint64(block), i],
                        (side * m + i) * width + part * n,
                    )
                    for j in range(counts[np.uint64(kind)] if target >= 0 else 0):
                        data[np.uint64(target + j)] += A[
                            np.uint64(source + stored[np.uint64(kind), j])
                        ]
