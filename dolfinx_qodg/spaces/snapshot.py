"""Noticing a change in what was read once: the coordinates, points, facets and numbers."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from .boundary import Dirichlet


class Snapshot:
    """Copies of a mesh's coordinates, of Dirichlet conditions and of other plain values."""

    def __init__(self, mesh: Mesh, dirichlet: Sequence[Dirichlet] | None, *others: object) -> None:
        values = [mesh.geometry.x, *others]
        values += [part for c in dirichlet or [] for part in (c.value, c.facets)]
        self._comm = mesh.comm
        self._values = [_record(value) for value in values]

    def differs(self, other: "Snapshot | None") -> bool:
        """Tell whether anything differs on any rank."""
        same = other is not None and self._values == other._values
        return not self._comm.allreduce(same, op=MPI.LAND)


def _record(value: object) -> object:
    """UFL is read anew in every solve, so only its identity counts."""
    if isinstance(value, Expr):
        return id(value)
    try:
        array = np.asarray(value)
    except ValueError:  # The reader of this value says what is wrong with it.
        return None
    return array.shape, array.tobytes()
