"""Small whole numbers that a Numba loop is compiled for.

Unrolled, a loop over the nodes of a cell is several times faster. Numba compiles a function for the
types of its arguments, so here the numbers are made a part of the type.
"""

import dataclasses
import functools
from typing import Any

from numba import extending, types
from numba.core.typing.templates import AttributeTemplate


@dataclasses.dataclass(frozen=True)
class Fixed:
    """A NamedTuple of integers, whose fields and properties a loop reads as constants."""

    numbers: tuple[int, ...]


class _FixedType(types.Dummy):
    """The type of one `Fixed`. At run time its value holds nothing."""

    def __init__(self, numbers: tuple[int, ...]) -> None:
        self.numbers = numbers
        super().__init__(name=repr(numbers))


extending.register_model(_FixedType)(extending.models.OpaqueModel)


@extending.typeof_impl.register(Fixed)
def _typeof(value: Fixed, context: Any) -> _FixedType:
    return _type_of(type(value.numbers), value.numbers)


@functools.cache
def _type_of(kind: type, numbers: tuple[int, ...]) -> _FixedType:
    """The `kind` keeps apart tuples with equal numbers under other names."""
    return _FixedType(numbers)


@extending.unbox(_FixedType)
def _unbox(fixed: _FixedType, value: Any, call: Any) -> Any:
    return extending.NativeValue(call.context.get_dummy_value())


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    key = _FixedType

    def generic_resolve(self, fixed: _FixedType, name: str) -> Any:
        return types.intp if hasattr(fixed.numbers, name) else None


@extending.lower_getattr_generic(_FixedType)
def _constant(context: Any, builder: Any, fixed: _FixedType, value: Any, name: str) -> Any:
    return context.get_constant(types.intp, getattr(fixed.numbers, name))
