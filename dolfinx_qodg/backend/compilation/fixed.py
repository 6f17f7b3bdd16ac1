"""Small whole numbers that a Numba loop is compiled for.

Unrolled, a loop over the nodes of a cell is several times faster. Numba compiles a function for the
types of its arguments, so here the numbers are made a part of the type.
"""

import dataclasses
import functools
import hashlib
from typing import Any

import numba
import numpy as np
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate


@dataclasses.dataclass(frozen=True)
class Fixed[T: tuple[Any, ...]]:
    """A NamedTuple whose fields and properties a loop reads as constants.

    Each is an integer, or a table of integers as nested tuples, which the loop sees as an array.
    """

    numbers: T

    @functools.cached_property
    def name(self) -> str:
        """What stands for the numbers."""
        return str(self._numba_type_.name)

    @functools.cached_property
    def _numba_type_(self) -> "_FixedType":
        """Numba asks for this in each call, and else takes a long way round."""
        return _type_of(type(self.numbers), self.numbers)


class _FixedType(types.Dummy):
    """The type of one `Fixed`. At run time its value holds nothing."""

    def __init__(self, numbers: tuple[Any, ...]) -> None:
        self.numbers = numbers
        digest = hashlib.sha256(repr(numbers).encode()).hexdigest()
        super().__init__(name=f"{type(numbers).__name__}_{digest[:16]}")

    def value_of(self, name: str) -> int | np.ndarray:
        """Return a field or a property, as the loop sees it."""
        value = getattr(self.numbers, name)
        return np.array(value, dtype=np.uint32) if isinstance(value, tuple) else int(value)


extending.register_model(_FixedType)(extending.models.OpaqueModel)


@functools.cache
def _type_of(kind: type, numbers: tuple[Any, ...]) -> _FixedType:
    """The `kind` keeps apart tuples with equal numbers under other names."""
    return _FixedType(numbers)


@extending.unbox(_FixedType)
def _unbox(fixed: _FixedType, value: Any, call: Any) -> Any:
    return extending.NativeValue(call.context.get_dummy_value())


@extending.infer_getattr
class _Attributes(AttributeTemplate):
    key = _FixedType

    def generic_resolve(self, fixed: _FixedType, name: str) -> Any:
        return numba.typeof(fixed.value_of(name))


@extending.lower_getattr_generic(_FixedType)
def _constant(context: Any, builder: Any, fixed: _FixedType, value: Any, name: str) -> Any:
    constant = fixed.value_of(name)
    return context.get_constant_generic(builder, numba.typeof(constant), constant)
