"""Spaces and vectors that share their communicators, of which MPICH has only 2048.

DOLFINx spends one on each space, and in parallel two on each vector. So the problems on a mesh
share their spaces, and a vector is made as the copy of a living one, whose communicators it uses.
Vectors that share them must exchange their ghosts in the same order on all ranks, as any do.
"""

import gc
import weakref

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ..private import copied_vector
from .ranks import collect_garbage, lasting_comm, on_all

# About twice what the largest problem takes while it is built and solved, its solvers included.
_RESERVE = 96

_spaces: weakref.WeakValueDictionary[object, fem.FunctionSpace] = weakref.WeakValueDictionary()
_vectors: weakref.WeakKeyDictionary[la.Vector, tuple[IndexMap, int]] = weakref.WeakKeyDictionary()


def shared_space(mesh: Mesh, element: basix.ufl._ElementBase) -> fem.FunctionSpace:
    """Return the space of an element on a mesh, which is new only if none is alive. Collective."""
    key = id(mesh), element
    space = _spaces.get(key)
    # Python may have collected it on some ranks only.
    if not on_all(lasting_comm(mesh.comm), space is not None):
        space = fem.functionspace(mesh, element)
        _spaces[key] = space
    return space


def new_vector(index_map: IndexMap, width: int) -> la.Vector:
    """Return a vector of zeros, as `la.vector` does. Collective."""
    comm = lasting_comm(index_map.comm)  # mpi4py duplicates each communicator that it reduces on.
    if comm.size == 1:
        return la.vector(index_map, width, dtype=np.float64)
    layout = index_map, width
    living = next((vector for vector, its in _vectors.items() if its == layout), None)
    if on_all(comm, living is not None):
        vector = copied_vector(living)
        vector.array[:] = 0
    else:
        # Ranks that still have older vectors must not copy those later, while the others copy this.
        for older in [vector for vector, its in _vectors.items() if its == layout]:
            del _vectors[older]
        vector = la.vector(index_map, width, dtype=np.float64)
    _vectors[vector] = layout
    return vector


def new_function(V: fem.FunctionSpace, name: str | None = None) -> fem.Function:
    """Return a Function that is zero, as `fem.Function` does. Collective."""
    vector = new_vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    function = fem.Function(V, vector, name)
    if vector in _vectors:  # The Function keeps the values, but wraps them anew.
        _vectors[function.x] = _vectors[vector]
    return function


def check_communicators(comm: MPI.Comm) -> None:
    """Raise on all ranks if too few communicators are left for a problem. MPI would abort."""
    if on_all(comm, _has_reserve()):
        return
    gc.collect()
    collect_garbage(comm)
    if not on_all(comm, _has_reserve()):
        raise MemoryError(
            "MPI is running out of communicators, of which every mesh, space, Function and problem "
            "holds some: keep fewer of them alive, and keep arrays such as u.x.array.copy()."
        )


def _has_reserve() -> bool:
    made: list[MPI.Comm] = []
    try:
        while len(made) < _RESERVE:
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        return False
    finally:
        for comm in made:
            comm.Free()
    return True
