"""What belongs to each cell of a new mesh, fetched from the rank that listed the cell."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..backend.mpi.ranks import lasting_comm, num_cells


class Origins:
    """Where the owned cells of a mesh were listed, for a rank that listed `count` cells.

    The mesh's `original_cell_index` must count these rank after rank.
    """

    def __init__(self, mesh: Mesh, count: int) -> None:
        self._comm = comm = lasting_comm(mesh.comm)
        starts = np.cumsum([0, *comm.allgather(count)])
        wanted = np.asarray(mesh.topology.original_cell_index[: num_cells(mesh)], dtype=np.int64)
        self._order = np.argsort(wanted)
        self._received = np.diff(np.searchsorted(wanted[self._order], starts))
        self._sent = np.array(comm.alltoall(self._received.tolist()))
        asked = _exchange(comm, wanted[self._order], self._received, self._sent)
        self._sources = asked - starts[comm.rank]

    def fetch(self, values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Take values to the owned cells. Each listed cell has its own row, or one of `rows`."""
        sources = self._sources if rows is None else rows[self._sources]
        arrived = _exchange(self._comm, values[sources], self._sent, self._received)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result


def _exchange(
    comm: MPI.Comm, rows: np.ndarray, sent: np.ndarray, received: np.ndarray
) -> np.ndarray:
    """Send so many rows to each rank in turn."""
    width = int(np.prod(rows.shape[1:]))
    result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
    return result
