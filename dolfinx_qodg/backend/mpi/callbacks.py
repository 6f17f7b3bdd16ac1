"""Python functions that PETSc calls, and the way back of their errors."""

import weakref
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

_PYTHON_ERROR = 101  # PETSc's code for a callback that has raised.
_noted: list[BaseException] = []  # The last error of a callback, until `origin_of` takes it.


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method for PETSc to call, so that PETSc does not keep its owner alive.

    Otherwise the owner's PETSc objects are dropped inside `collect_garbage`, which loses them.
    """
    reference = weakref.WeakMethod(method)

    def callback(*arguments: Any) -> Any:
        bound = reference()
        if bound is None:
            raise RuntimeError("This PETSc object belongs to a problem that no longer exists.")
        return bound(*arguments)

    return noting_errors(callback)


def noting_errors(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function for PETSc to call, so that `origin_of` is sure to find its error.

    petsc4py loses the error if Python collects garbage while that is on its way through PETSc.
    """

    def callback(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except BaseException as error:
            _noted[:] = [origin_of(error)]
            raise

    return callback


def origin_of(error: BaseException) -> BaseException:
    """Return the Python error behind a PETSc error, such as the KeyboardInterrupt of a Ctrl-C."""
    noted = _noted.pop() if _noted else None
    seen = [error]  # Raising an origin again closes the chain to a ring.
    while isinstance(error, PETSc.Error):
        cause = error.__cause__ or (noted if error.ierr == _PYTHON_ERROR else None)
        if cause is None or any(cause is other for other in seen):
            break
        seen.append(error := cause)
    return error
