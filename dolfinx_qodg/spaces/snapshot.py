"""Noticing a change in what was read once: the coordinates, points, facets and numbers."""

from functools import partial

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.compilation.terminals import current_numbers
from ..backend.mpi.failures import together
from ..backend.mpi.ranks import lasting_comm, on_all
from .discretization import Choices


class Snapshot:
    """Copies of a mesh's coordinates, of Dirichlet conditions and of other plain values."""

    def __init__(self, V: fem.FunctionSpace, choices: Choices, *others: object) -> None:
        points = choices.singular_points
        if points is not None:
            points = together(V.mesh.comm, partial(current_numbers, points, "Points"))
        values = [V.mesh.geometry.x, points, *others]
        values += [part for c in choices.dirichlet or [] for part in vars(c).values()]
        self._comm = lasting_comm(V.mesh.comm)
        self._originals = values  # While they live, nothing else can take their identities.
        self.values = [_record(value) for value in values]

    def differs(self, other: "Snapshot | None") -> bool:
        """Tell whether anything differs on any rank."""
        same = other is not None and self.values == other.values
        return not on_all(self._comm, same)


def _record(value: object) -> object:
    """UFL is read anew in every solve, so only its identity counts."""
    if isinstance(value, Expr):
        return id(value)
    if isinstance(value, list | tuple) and any(isinstance(entry, Expr) for entry in value):
        return [(entry if isinstance(entry, Expr) else None, _record(entry)) for entry in value]
    try:
        array = np.asarray(value)
    except ValueError:  # The reader of this value says what is wrong with it.
        return None
    return array.shape, array.tobytes()
