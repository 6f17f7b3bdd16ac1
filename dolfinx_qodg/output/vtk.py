"""A solution as one VTU file, to which each rank writes its own cells.

DOLFINx's writers spread a result over several files, which cannot be replaced in one step, and
those for XDMF and VTKHDF cannot hold jumps.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.cpp.io import perm_vtk

from ..algebra.cellwise import apply_to_cells
from ..elements import barycentric, lagrange, tabulate
from ..meshes.geometry import cell_corners, num_cells
from ..parallel import lasting_comm, together
from ..problems import Problem
from .files import PathLike, replacing

_LAGRANGE_CELL = {2: 69, 3: 71}  # VTK's numbers for triangles and tetrahedra of any degree.
_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


def write_vtk(path: PathLike, problem: Problem) -> None:
    """Write `u`, `smoothed` and `flux` to a .vtu file for ParaView. Collective.

    Each cell has points of its own, enough for the degree of the smoothed function, so the file
    holds all three exactly, jumps included. If writing fails, an earlier file stays as it was.
    """
    if Path(path).suffix != ".vtu":
        raise ValueError(f"write_vtk writes VTU files: end the name {path} with .vtu.")
    mesh, smoothed = problem.u.function_space.mesh, problem.smoothed()
    comm, dim, cells = lasting_comm(mesh.comm), mesh.topology.dim, num_cells(mesh)
    degree = smoothed.ufl_element().embedded_superdegree
    nodes = lagrange(dim, degree).points[
        np.argsort(perm_vtk(mesh.topology.cell_type, lagrange(dim, degree).dim))
    ]

    def at_nodes(function: fem.Function) -> np.ndarray:
        dofmap = function.function_space.dofmap
        values = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[:cells]]
        basis = tabulate(function.ufl_element().basix_element, nodes)
        return _padded(apply_to_cells(comm, basis, values), function.ufl_shape, dim)

    points = apply_to_cells(comm, barycentric(nodes), cell_corners(mesh, slice(cells)))
    first, total = mesh.topology.index_map(dim).local_range[0], comm.allreduce(cells)
    fields = {"u": problem.u, "smoothed": smoothed, "flux": problem.flux}
    sections = {
        "PointData": {name: at_nodes(function) for name, function in fields.items()},
        "Points": {"points": _padded(points, (dim,), dim)},
        "Cells": {
            "connectivity": np.arange(first * len(nodes), (first + cells) * len(nodes))[:, None],
            "offsets": np.arange(first + 1, first + cells + 1)[:, None] * len(nodes),
            "types": np.full((cells, 1), _LAGRANGE_CELL[dim], dtype=np.uint8),
        },
    }
    chunks = _chunks(
        comm, sections, f'NumberOfPoints="{total * len(nodes)}" NumberOfCells="{total}"'
    )
    with replacing(comm, path) as draft:
        together(comm, lambda: _write(draft, chunks))


def _padded(values: np.ndarray, shape: tuple[int, ...], dim: int) -> np.ndarray:
    """Return a row for each point. ParaView's vectors and tensors have three directions."""
    values = values.reshape(-1, *shape)
    if set(shape) == {dim}:
        values = np.pad(values, [(0, 0), *[(0, 3 - dim)] * len(shape)])
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def _chunks(
    comm: MPI.Comm, sections: dict[str, dict[str, np.ndarray]], counts: str
) -> list[tuple[int, bytes]]:
    """Return this rank's pieces of the file, each with its position."""
    header = '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
    header += (
        f'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid><Piece {counts}>\n'
    )
    own, shared, offset = [], [], 0
    for section, arrays in sections.items():
        header += f"<{section}>\n"
        for name, array in arrays.items():
            components = f'NumberOfComponents="{array.shape[1]}" ' * (array.shape[1] > 1)
            header += f'<DataArray Name="{name}" type="{_TYPES[array.dtype.kind]}" {components}'
            header += f'format="appended" offset="{offset}"/>\n'
            sizes = comm.allgather(array.nbytes)
            shared.append((offset, sum(sizes).to_bytes(8, "little")))
            own.append((offset + 8 + sum(sizes[: comm.rank]), array.tobytes()))
            offset += 8 + sum(sizes)
        header += f"</{section}>\n"
    header += '</Piece></UnstructuredGrid>\n<AppendedData encoding="raw">_'
    shared += [(-len(header), header.encode()), (offset, b"\n</AppendedData>\n</VTKFile>\n")]
    return [(len(header) + at, data) for at, data in own + shared * (comm.rank == 0)]


def _write(path: Path, chunks: list[tuple[int, bytes]]) -> None:
    with path.open("r+b") as file:
        for position, data in chunks:
            file.seek(position)
            file.write(data)
