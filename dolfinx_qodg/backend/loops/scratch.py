"""Small work arrays for a loop."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..compilation.loop import inlined
from ..private import structure_value


@intrinsic
def scratch(typing: Any, shape: Any) -> Any:
    """Return an array as `np.empty(shape)` does, but on the stack.

    The compiler then knows that it overlaps nothing, and can keep it in registers. Call it at the
    top of a loop's function, with a shape from `sizes`: the array lasts until that returns.
    """
    is_tuple = isinstance(shape, types.BaseTuple)
    kind = types.Array(types.float64, len(shape) if is_tuple else 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, arguments[0]) if is_tuple else list(arguments)
        entry = context.get_data_type(kind.dtype)
        itemsize = context.get_constant(types.intp, context.get_abi_sizeof(entry))
        count = context.get_constant(types.intp, 1)
        strides: list[Any] = []
        for length in reversed(lengths):
            strides.insert(0, builder.mul(count, itemsize))
            count = builder.mul(count, length)
        array = context.make_array(kind)(context, builder)
        data = builder.alloca(entry, size=count)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=itemsize, meminfo=None
        )
        return structure_value(array)

    return kind(shape), generate


@inlined
def clear(values: np.ndarray) -> None:
    """Set a flat array to zero. A slice would take longer to compile."""
    for k in range(len(values)):
        values[k] = 0.0
