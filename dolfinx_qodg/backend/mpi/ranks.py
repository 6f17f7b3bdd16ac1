"""Sums and maxima over ranks and ghosts, and the care of PETSc's shared state."""

import contextlib
from collections.abc import Iterator, Mapping

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

_lasting: list[MPI.Comm] = [MPI.COMM_WORLD, MPI.COMM_SELF]
# PETSc frees its copy of each with its last object, which need not die on all ranks at once.
_anchors: dict[int, PETSc.Vec] = {}
_inserted: dict[tuple[str, str], object] = {}  # Our options in PETSc's database, with their owners.


def lasting_comm(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator with the ranks of `comm` that is never freed. Collective.

    In parallel petsc4py parks a dropped object on its communicator until `collect_garbage`.
    A mesh's communicator dies with the mesh, and whatever was parked on it would leak.
    """
    alike = (known for known in _lasting if comm.Compare(known) in (MPI.IDENT, MPI.CONGRUENT))
    if (lasting := next(alike, None)) is None:
        _lasting.append(lasting := comm.Dup())
    if id(lasting) not in _anchors:
        _anchors[id(lasting)] = PETSc.Vec().create(lasting)
    return lasting


def collect_garbage(comm: MPI.Comm) -> None:
    """Destroy, in the same order on all ranks, the PETSc objects that all ranks have dropped."""
    PETSc.garbage_cleanup(comm)


@contextlib.contextmanager
def inserted(prefix: str, options: Mapping[str, object]) -> Iterator[None]:
    """Set those of the options that are not set already, and remove them afterwards.

    Inner solvers read their options as late as their first use, so this encloses whole solves.
    """
    database = PETSc.Options(prefix)
    owner = object()
    # All are looked up first, as PETSc finds mg_levels_2_x once mg_levels_x is set.
    new = [name for name in options if not database.hasName(name)]
    try:
        for name in new:
            _inserted[prefix, name] = owner
            database[name] = options[name]
        yield
    finally:
        remove_inserted(prefix, owner)


def remove_inserted(prefix: str, owner: object = None) -> None:
    """Remove the options of one `inserted`, or all that a Ctrl-C has left under a prefix."""
    database = PETSc.Options(prefix)
    for key, its_owner in list(_inserted.items()):
        if key[0] == prefix and owner in (None, its_owner):
            database.delValue(key[1])
            del _inserted[key]


def total(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """Return the sums of some numbers over all ranks. mpi4py's `allreduce` would pickle them."""
    sums = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def on_all(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Tell whether a condition holds on all ranks."""
    return bool(condition) if comm.size == 1 else not total(comm, [not condition])[0]


def maximum(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the maximum of non-negative values over all ranks, which may hold none."""
    return float(maxima(comm, values.reshape(-1, 1))[0])


def maxima(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return the same for each column."""
    return _highest(comm, [column.max(initial=0.0) for column in values.T])


def extremes(comm: MPI.Comm, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest value of each column, of any sign."""
    own = [[(-c).max(initial=-np.inf), c.max(initial=-np.inf)] for c in values.T]
    ends = _highest(comm, own)
    return -ends[:, 0], ends[:, 1]


def _highest(comm: MPI.Comm, own: ArrayLike) -> np.ndarray:
    """Return the largest of each number over the ranks, or NaN if it is that on any.

    MPI's own maximum of a NaN and a number depends on their order, and so on the rank.
    """
    values = np.array(own, dtype=np.float64)
    if comm.size == 1:
        return values
    both = np.array([values, np.isnan(values)])
    comm.Allreduce(MPI.IN_PLACE, both, op=MPI.MAX)
    return np.where(both[1] > 0, np.nan, both[0])


def num_cells(mesh: Mesh) -> int:
    """Return the number of cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def local_size(index_map: IndexMap) -> int:
    """Return the number of owned and ghost indices."""
    return int(index_map.size_local + index_map.num_ghosts)


def summed(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """Add up, for each owned or ghost index, the rows of `values` on all ranks that hold it."""
    vector = la.vector(index_map, int(np.prod(values.shape[1:])), dtype=np.float64)
    vector.array[:] = values.ravel()
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.reshape(values.shape).copy()


def largest(index_map: IndexMap, values: np.ndarray) -> np.ndarray:
    """Take, for each owned or ghost index, the largest of its values on all ranks."""
    result = values.astype(np.float64)
    vector = PETSc.Vec().createGhostWithArray(
        index_map.ghosts.astype(PETSc.IntType),
        result,
        size=(index_map.size_local, index_map.size_global),
        comm=lasting_comm(index_map.comm),
    )
    vector.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
    vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
    vector.destroy()
    return result
