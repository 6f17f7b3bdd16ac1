"""Following a path of problems from an easy one to a hard one."""

from collections.abc import Callable

from petsc4py import PETSc

_MAX_RETREATS = 12  # By then a step is so short that something else is wrong.


class ConvergenceError(RuntimeError):
    """A solve failed. It is raised on all ranks, and the problem keeps its last solution."""


class DataError(ConvergenceError, ValueError):
    """A solve failed because of its data."""


def follow[T](
    x: PETSc.Vec, path: list[T], visit: Callable[[T], str | None], halfway: Callable[[T, T], T]
) -> str | None:
    """Take x, which solves the first point of a path, to the last. After a failure aim halfway.

    `visit` solves at a point from x. Like this function, it returns None or what went wrong.
    """
    (reached, *ahead) = path
    good = x.copy()
    retreats = 0
    while ahead:
        if (failure := visit(ahead[0])) is None:
            reached = ahead.pop(0)
            x.copy(good)
        elif (retreats := retreats + 1) > _MAX_RETREATS:
            return failure
        else:
            good.copy(x)
            ahead.insert(0, halfway(reached, ahead[0]))
    return None
