"""PETSc options that are in the global database only while they are needed."""

import contextlib
from collections.abc import Iterator, Mapping

from petsc4py import PETSc


@contextlib.contextmanager
def inserted(prefix: str, options: Mapping[str, object]) -> Iterator[None]:
    """Set those of the options that are not set already, and remove them afterwards.

    Inner solvers read their options as late as their first use, so this encloses whole solves.
    """
    database = PETSc.Options(prefix)
    new = [name for name in options if not database.hasName(name)]
    try:
        for name in new:
            database[name] = options[name]
        yield
    finally:
        for name in new:
            database.delValue(name)
