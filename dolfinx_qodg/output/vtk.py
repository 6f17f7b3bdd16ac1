"""A solution as one VTU file, to which each rank writes its own cells.

DOLFINx's writers spread a result over several files, which cannot be replaced in one step, and
those for XDMF and VTKHDF cannot hold jumps.
"""

import base64
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk

from ..accuracy.estimator import Estimate
from ..backend.matrices.cellwise import apply_to_cells
from ..backend.mpi.ranks import lasting_comm, num_cells
from ..backend.reference import lagrange, tabulate
from ..meshes.contents import VERTEX_NUMBERS
from ..meshes.creation import global_vertices
from ..meshes.mapping import degree_of, positions
from ..problems.problem import Problem
from .files import PathLike
from .shared_files import Share, write_shares

_LAGRANGE_CELL = {2: 69, 3: 71}  # VTK's numbers for triangles and tetrahedra of any degree.
_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}
_HEAD = (
    '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
)
_TAIL = "</UnstructuredGrid>\n</VTKFile>\n"


def write_vtk(path: PathLike, problem: Problem, estimate: Estimate | None = None) -> None:
    """Write `u`, `smoothed`, `flux` and any `pressure` to a .vtu file for ParaView. Collective.

    Each cell has points of its own, enough for the degree of the smoothed function, so the file
    holds them all exactly, jumps included. The field `mesh_vertex` tells which corners are one
    vertex, for `read_mesh`. If writing fails, an earlier file stays as it was.
    With an estimate, the cells also hold their η_K² as `indicator`. All ranks write to the one
    file, which must be on a disk that they share.
    """
    if Path(path).suffix != ".vtu":
        raise ValueError(f"write_vtk writes VTU files: end the name {path} with .vtu.")
    mesh = problem.u.function_space.mesh
    fields = problem.fields()
    comm = lasting_comm(mesh.comm)
    dim = mesh.topology.dim
    cells = num_cells(mesh)
    degree = max(fields["smoothed"].ufl_element().embedded_superdegree, degree_of(mesh))
    nodes = lagrange(dim, degree).points[
        np.argsort(cell_perm_vtk(mesh.topology.cell_type, lagrange(dim, degree).dim))
    ]

    def at_nodes(function: fem.Function) -> np.ndarray:
        dofmap = function.function_space.dofmap
        values = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[:cells]]
        basis = tabulate(function.ufl_element().basix_element, nodes)
        return _padded(apply_to_cells(comm, basis, values), function.ufl_shape, dim)

    points = positions(mesh, slice(cells), nodes)
    first = mesh.topology.index_map(dim).local_range[0]
    vertices = np.full((cells, len(nodes)), -1)
    vertices[:, : dim + 1] = global_vertices(mesh)
    point_data = {name: at_nodes(function) for name, function in fields.items()}
    sections = {
        "PointData": point_data | {VERTEX_NUMBERS: vertices.reshape(-1, 1)},
        "Points": {"points": _padded(points, (dim,), dim)},
        "Cells": {
            "connectivity": np.arange(first * len(nodes), (first + cells) * len(nodes))[:, None],
            "offsets": np.arange(first + 1, first + cells + 1)[:, None] * len(nodes),
            "types": np.full((cells, 1), _LAGRANGE_CELL[dim], dtype=np.uint8),
        },
    }
    if estimate is not None:
        if estimate.cells.function_space.mesh is not mesh:
            raise ValueError("The estimate belongs to another mesh than the problem.")
        sections = {"CellData": {"indicator": estimate.cells.x.array[:cells, None]}, **sections}
    parts = list(_parts(comm, sections))
    # The file holds the first part of each rank in turn, then the second, and so on.
    sizes = np.array(comm.allgather([len(part) for part in parts])).T
    starts = (sizes.cumsum().reshape(sizes.shape) - sizes)[:, comm.rank]
    write_shares(comm, path, list(map(Share, starts.tolist(), parts)))


def _padded(values: np.ndarray, shape: tuple[int, ...], dim: int) -> np.ndarray:
    """Return a row for each point. ParaView's vectors and tensors have three directions."""
    values = values.reshape(-1, *shape)
    if set(shape) == {dim}:
        values = np.pad(values, [(0, 0), *[(0, 3 - dim)] * len(shape)])
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def _parts(comm: MPI.Comm, sections: dict[str, dict[str, np.ndarray]]) -> Iterator[bytes]:
    """Yield this rank's share of each part of the file. The markup is rank 0's."""
    points = comm.allreduce(len(sections["Points"]["points"]))
    cells = comm.allreduce(len(sections["Cells"]["types"]))
    markup = f'{_HEAD}<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    for section, arrays in sections.items():
        markup += f"<{section}>\n"
        for name, array in arrays.items():
            components = f' NumberOfComponents="{array.shape[1]}"' * (array.shape[1] > 1)
            markup += f'<DataArray Name="{name}" type="{_TYPES[array.dtype.kind]}" '
            yield f'{markup}format="binary"{components}>'.encode() * (comm.rank == 0)
            size = comm.allreduce(array.nbytes).to_bytes(8, "little")
            yield _base64(comm, size * (comm.rank == 0) + array.tobytes())
            markup = "</DataArray>\n"
        markup += f"</{section}>\n"
    yield f"{markup}</Piece>\n{_TAIL}".encode() * (comm.rank == 0)


def _base64(comm: MPI.Comm, data: bytes) -> bytes:
    """Encode the triples of bytes that begin in this rank's share of a stream."""
    start = sum(comm.allgather(len(data))[: comm.rank])
    following = b"".join(comm.allgather(data[:2])[comm.rank + 1 :])
    return base64.b64encode((data + following[: -(start + len(data)) % 3])[-start % 3 :])
