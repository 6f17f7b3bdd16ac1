"""Calls of FFCx's kernels from a Numba loop, to fill a dense block for each cell.

This spares DOLFINx's sparsity pattern and PETSc's search for each entry.
"""

import ctypes
from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from dolfinx import fem
from llvmlite import ir
from numba.extending import intrinsic

from ..compilation.compiler import integral_range
from ..compilation.library import address
from ..compilation.loop import inlined, read_only, twin_of
from ..mpi.ranks import lasting_comm
from ..private import integration_entities
from .indices import unsigned

_AXES = 3  # DOLFINx and FFCx give each point three coordinates, on any mesh.
_TABULATE_TENSOR = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 7)
_ENTITY_COLUMNS = {
    fem.IntegralType.cell: 1,
    fem.IntegralType.exterior_facet: 2,
    fem.IntegralType.ridge: 2,
    fem.IntegralType.vertex: 2,
}
_CHUNK = 2**12  # Interior facets at a time. Their tensors then stay in the processor's cache.


class Kernel(NamedTuple):
    """One integral of a compiled form, with the current values of all that it reads.

    Attributes:
        address: That of its C function `tabulate_tensor`.
        entities: What it runs over. A row is (cell) or (cell, facet).
        turns: For each entity, how DOLFINx turns its facet on either side.
        coefficients: The values of its Functions, with a row for each entity.
        constants: Those of its Constants.
        points: The coordinates of the mesh.
        corners: The points of each cell.
        coordinates: Room for the coordinates of one cell.
    """

    address: int
    entities: np.ndarray
    turns: np.ndarray
    coefficients: np.ndarray
    constants: np.ndarray
    points: np.ndarray
    corners: np.ndarray
    coordinates: np.ndarray


def current_constants(form: fem.Form) -> np.ndarray:
    """Return the `constants` of its kernels."""
    return np.require(fem.pack_constants(form), requirements=["C", "W"])


def kernels(form: fem.Form) -> Iterator[Kernel]:
    """Yield the integrals of a form that see one cell at a time."""
    coefficients = fem.pack_coefficients(form)
    for kind, columns in _ENTITY_COLUMNS.items():
        yield from _kernels(form, kind, columns, coefficients)


def facet_kernels(form: fem.Form) -> Iterator[tuple[Kernel, np.ndarray]]:
    """Yield those over interior facets in chunks, each with its (cell, facet) by facet and side.

    To the kernel, the two cells of a facet are one.
    """
    kind = fem.IntegralType.interior_facet
    topology = form.mesh.topology
    topology.create_entity_permutations()
    turns = topology.get_facet_permutations().reshape(-1, topology.dim + 1)
    comm = lasting_comm(form.mesh.comm)
    for whole in _kernels(form, kind, 4, fem.pack_coefficients(form)):
        count = 1 + max(comm.allgather(len(whole.entities))) // _CHUNK  # The loops are collective.
        chunks = [np.array_split(array, count) for array in (whole.entities, whole.coefficients)]
        for entities, coefficients in zip(*chunks, strict=True):
            cells, facets = entities[:, ::2], entities[:, 1::2]
            nodes = 2 * len(whole.coordinates)
            kernel = whole._replace(
                entities=read_only(
                    np.column_stack([np.arange(len(cells), dtype=np.int32), facets])
                ),
                turns=read_only(turns[cells, facets]),
                coefficients=coefficients,
                corners=read_only(whole.corners[cells].reshape(-1, nodes)),
                coordinates=np.empty((nodes, _AXES)),
            )
            yield kernel, entities.reshape(-1, 2, 2)


def _kernels(
    form: fem.Form, kind: fem.IntegralType, columns: int, coefficients: Any
) -> Iterator[Kernel]:
    geometry = form.mesh.geometry
    corners = read_only(geometry.dofmaps[0])
    for i, place in enumerate(integral_range(form.ufcx_form, kind)):
        function = form.ufcx_form.form_integrals[place].tabulate_tensor_float64
        entities = integration_entities(form, kind, i).reshape(-1, columns)
        packed = coefficients[kind, i]
        yield Kernel(
            address=address(function),
            entities=read_only(entities),
            turns=read_only(np.zeros((len(entities), 2), np.uint8)),
            coefficients=packed.reshape(len(entities), packed.size // max(len(entities), 1)),
            constants=current_constants(form),
            points=read_only(geometry.x),
            corners=corners,
            coordinates=np.empty((corners.shape[1], _AXES)),
        )


def _add_blocks_by_python(kernel: Kernel, blocks: np.ndarray) -> None:
    """The twin of `add_blocks`."""
    cells = kernel.entities[:, 0]
    coordinates = kernel.points[kernel.corners[cells]]
    call = _TABULATE_TENSOR(kernel.address)
    constants = kernel.constants.ctypes.data
    inputs = map(_rows, (kernel.coefficients, coordinates, kernel.entities[:, 1:], kernel.turns))
    for block, values, points, facet, turns in zip(_rows(blocks, cells), *inputs, strict=True):
        call(block, values, constants, points, facet, turns, None)


def _rows(array: np.ndarray, chosen: np.ndarray | None = None) -> list[int]:
    """Return the addresses of all rows of an array, or of the chosen ones."""
    rows = np.arange(len(array)) if chosen is None else chosen.astype(np.intp)
    return list((array.ctypes.data + array.strides[0] * rows).tolist())


@twin_of(_add_blocks_by_python)
def add_blocks(kernel: Kernel, blocks: np.ndarray) -> None:
    """Add the local matrix of each entity to the block of its cell."""
    for e in range(len(kernel.entities)):
        c = unsigned(kernel.entities[e, 0])
        move_to_cell(kernel, c)
        add_tensor(kernel, e, blocks[c])


@inlined
def move_to_cell(kernel: Kernel, c: int) -> None:
    """Gather the coordinates of a cell."""
    for i in range(len(kernel.coordinates)):
        point = unsigned(kernel.corners[c, i])
        for x in range(_AXES):
            kernel.coordinates[i, x] = kernel.points[point, x]


@inlined
def add_tensor(kernel: Kernel, e: int, tensor: np.ndarray) -> None:
    """Add the local tensor of entity e, once the kernel has moved to its cell."""
    entity = kernel.entities[e]
    facet = entity[1:]  # The kernel of a cell does not read it.
    arrays = (
        tensor,
        kernel.coefficients[e],
        kernel.constants,
        kernel.coordinates,
        facet,
        kernel.turns[e],
    )
    _call(kernel.address, arrays)


@intrinsic
def _call(typing: Any, address: Any, arrays: Any) -> Any:
    """Call a `tabulate_tensor` on contiguous arrays, with no custom data."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = context.get_value_type(numba.types.voidptr)
        pointers = []
        for i, kind in enumerate(arrays):
            value = builder.extract_value(arguments[1], i)
            data = context.make_array(kind)(context, builder, value).data
            pointers.append(builder.bitcast(data, pointer))
        pointers.append(ir.Constant(pointer, None))
        function = ir.FunctionType(ir.VoidType(), [pointer] * len(pointers))
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), pointers)

    return numba.types.void(address, arrays), generate
