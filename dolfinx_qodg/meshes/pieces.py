"""The connected pieces of a mesh. Cells that share a vertex belong to one."""

import weakref

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..backend.mpi.ranks import largest, local_size, num_cells
from .geometry import cell_entities
from .incidence import components

_connected: weakref.WeakSet[Mesh] = weakref.WeakSet()


def pieces(mesh: Mesh) -> tuple[int, np.ndarray]:
    """Return the number of pieces, and the piece of each owned cell. Collective."""
    parent = getattr(mesh, "parent", None)
    is_known = mesh in _connected or (parent is not None and parent in _connected)
    if not mesh.comm.allreduce(not is_known):
        _connected.add(mesh)
        return 1, np.zeros(num_cells(mesh), dtype=int)
    return _linked_by(mesh, 0)


def solid_pieces(mesh: Mesh) -> tuple[int, np.ndarray]:
    """Return the same for the pieces that facets hold together."""
    return _linked_by(mesh, mesh.topology.dim - 1)


def _linked_by(mesh: Mesh, dim: int) -> tuple[int, np.ndarray]:
    """Find the pieces whose cells share vertices, or facets. A cell has d + 1 of either."""
    cells = cell_entities(mesh, dim)
    shared = mesh.topology.index_map(dim)
    parts = components(local_size(shared), cells)
    count = int(parts.max(initial=-1)) + 1
    # Each rank's parts have labels of their own, and take the largest that they touch.
    labels = np.arange(count) + float(sum(mesh.comm.allgather(count)[: mesh.comm.rank]))
    while True:
        old = labels.copy()
        np.maximum.at(labels, parts, largest(shared, labels[parts]))
        if not mesh.comm.allreduce(bool((labels != old).any())):
            break
    of_cells = labels[parts[cells[: num_cells(mesh), 0]]]
    names = np.unique(np.concatenate(mesh.comm.allgather(np.unique(of_cells))))
    if len(names) == 1:
        _connected.add(mesh)
    return len(names), np.searchsorted(names, of_cells)


def pieces_without(mesh: Mesh, cells: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of pieces that hold none of some owned cells, and each cell's or -1."""
    count, piece = pieces(mesh)
    is_left = mesh.comm.allreduce(np.bincount(piece[cells], minlength=count)) == 0
    return int(is_left.sum()), np.where(is_left, is_left.cumsum() - 1, -1)[piece]


def sums_by_piece(comm: MPI.Comm, count: int, piece: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Add up rows of values by owned cell, over each of those pieces: by piece and row."""
    sums = [np.bincount(piece + 1, row, count + 1)[1:] for row in rows]
    return np.asarray(comm.allreduce(np.column_stack(sums).astype(np.float64)))


def first_cells(comm: MPI.Comm, piece: np.ndarray) -> np.ndarray:
    """Return this rank's among some cells, of which each of those pieces has one."""
    found, cells = np.unique(piece, return_index=True)
    taken = np.concatenate([[-1], *comm.allgather(found)[: comm.rank]])
    return np.asarray(cells[~np.isin(found, taken)])
