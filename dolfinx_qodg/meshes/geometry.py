"""Sizes and neighbours of cells, and the check that a mesh is fit for a DG method."""

import math

import numpy as np
import ufl
from dolfinx.mesh import CellType, Mesh, MeshTags, Topology, meshtags
from numpy.typing import ArrayLike, DTypeLike
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from ..backend.compilation.terminals import check_bessel_functions, check_values
from ..backend.mpi.failures import require, together
from ..backend.mpi.ranks import extremes, largest, local_size, maximum, num_cells, summed
from .mapping import degree_of
from .shaped import shifts_of

_SAME_POINT = 1e-6  # Against the width of a cell. Joined sides lie at least a cell apart.
_DEGENERATE = 1e-14  # A volume this small, against that of a cube on the cell's edges, is rounding.
PLANE = 1e-12  # So is this spread of z, against the largest coordinate.
_CHUNK = 2**13  # So many cells keep NumPy's temporaries in the processor's cache.
_HIGHEST_DEGREE = 3  # Of a curved cell.
# UFL has these for straight cells only.
_STRAIGHT_ONLY = (
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.CellDiameter,
    ufl.MinCellEdgeLength,
    ufl.MaxCellEdgeLength,
    ufl.FacetArea,
    ufl.MinFacetEdgeLength,
    ufl.MaxFacetEdgeLength,
)


def cell_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """Return the vertices, edges or facets of each owned and ghost cell, one cell in each row."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim, dim)
    return mesh.topology.connectivity(tdim, dim).array.reshape(-1, math.comb(tdim + 1, dim + 1))


def cell_corners(mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
    """Return the coordinates of the cells' vertices, by cell, vertex and direction."""
    vertices = mesh.geometry.dofmaps[0][cells, : mesh.topology.dim + 1]
    return mesh.geometry.x[:, : mesh.geometry.dim].take(vertices, axis=0)


def vertex_points(mesh: Mesh) -> np.ndarray:
    """Return the coordinates of the owned and ghost vertices."""
    x = np.empty((local_size(mesh.topology.index_map(0)), mesh.geometry.dim))
    x[cell_entities(mesh, 0)] = cell_corners(mesh, slice(None))
    return x


def simplex_volumes(corners: np.ndarray) -> np.ndarray:
    """Return the volumes of triangles in 2D or tetrahedra in 3D, with 0 for the flat ones."""
    a, b, *c = (corners[:, i] - corners[:, 0] for i in range(1, corners.shape[1]))
    if c:
        volumes = np.abs(np.einsum("ij,ij->i", np.cross(a, b), c[0])) / 6
    else:
        volumes = np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    squares = sum(np.einsum("ij,ij->i", edge, edge) for edge in (a, b, *c))
    return np.where(volumes > _DEGENERATE * squares ** (corners.shape[2] / 2), volumes, 0.0)


def simplex_slopes(corners: np.ndarray) -> np.ndarray:
    """Return the gradients of the barycentric coordinates, by cell, vertex and direction."""
    slopes = np.empty_like(corners)
    a, b, *c = (corners[:, i] - corners[:, 0] for i in range(1, corners.shape[1]))
    if c:
        slopes[:, 1] = np.cross(b, c[0])
        slopes[:, 2] = np.cross(c[0], a)
        slopes[:, 3] = np.cross(a, b)
    else:
        slopes[:, 1, 0] = b[:, 1]
        slopes[:, 1, 1] = -b[:, 0]
        slopes[:, 2, 0] = -a[:, 1]
        slopes[:, 2, 1] = a[:, 0]
    slopes[:, 0] = -sum(slopes[:, i] for i in range(1, corners.shape[1]))
    slopes /= np.einsum("cx,cx->c", slopes[:, 1], a)[:, None, None]
    return slopes


def volumes_and_slopes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return both for the straight owned and ghost cells, or raise on all ranks if any is flat."""
    dim = mesh.topology.dim
    count = local_size(mesh.topology.index_map(dim))
    volumes = np.empty(count)
    slopes = np.empty((count, dim + 1, dim))
    points = np.ascontiguousarray(mesh.geometry.x[:, :dim])
    vertices = mesh.geometry.dofmaps[0][:, : dim + 1]
    for first in range(0, count, _CHUNK):
        cells = slice(first, first + _CHUNK)
        corners = points.take(vertices[cells], axis=0)
        volumes[cells] = simplex_volumes(corners)
        if volumes[cells].all():
            slopes[cells] = simplex_slopes(corners)
    require(mesh.comm, volumes.all(), "The mesh has degenerate (flat) cells: mesh again.")
    return volumes, slopes


def mesh_size(mesh: Mesh) -> float:
    """Return the largest diameter of a cell."""
    return maximum(mesh.comm, mesh.h(mesh.topology.dim, np.arange(num_cells(mesh), dtype=np.int32)))


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest corner of the box around the mesh."""
    return extremes(mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim])


def dense_tags(mesh: Mesh, tags: MeshTags) -> np.ndarray:
    """Return the tag of each owned and ghost entity, from any rank that has one, or else -inf."""
    index_map = mesh.topology.index_map(tags.dim)
    values = np.full(local_size(index_map), -np.inf)
    values[tags.indices] = tags.values
    return largest(index_map, values)


def sparse_tags(mesh: Mesh, like: MeshTags, values: np.ndarray) -> MeshTags:
    """Return the tags that have these values by entity, and the dimension and type of others."""
    return _listed(mesh, like.dim, values, like.values.dtype)


def _listed(mesh: Mesh, dim: int, values: np.ndarray, dtype: DTypeLike) -> MeshTags:
    entities = np.flatnonzero(values > -np.inf).astype(np.int32)
    return meshtags(mesh, dim, entities, values[entities].astype(dtype))


def tags_by_cell(mesh: Mesh, tags: MeshTags) -> np.ndarray:
    """Return the tag of each entity of each owned cell, or else -inf."""
    return np.asarray(dense_tags(mesh, tags)[owned_entities(mesh, tags.dim)])


def tags_from_cells(mesh: Mesh, dim: int, values: np.ndarray, dtype: DTypeLike) -> MeshTags:
    """Undo `tags_by_cell`. Of two values on one entity the larger stays."""
    places = owned_entities(mesh, dim)
    index_map = mesh.topology.index_map(dim)
    dense = np.full(local_size(index_map), -np.inf)
    np.maximum.at(dense, places, values)
    return _listed(mesh, dim, largest(index_map, dense), dtype)


def owned_entities(mesh: Mesh, dim: int) -> np.ndarray:
    """Return the entities of each owned cell, which may be the cell itself."""
    if dim == mesh.topology.dim:
        return np.arange(num_cells(mesh))[:, None]
    return cell_entities(mesh, dim)[: num_cells(mesh)]


def boundary_sides(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned cell of each boundary facet, and the facet's number in it."""
    facets = owned_entities(mesh, mesh.topology.dim - 1)
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)
    counts = summed(index_map, np.bincount(facets.ravel(), minlength=local_size(index_map)))
    cells, sides = np.nonzero(counts[facets] == 1)
    return cells, sides


def marked_facets(mesh: Mesh, facets: ArrayLike, name: str) -> np.ndarray:
    """Mark a user's facets on all ranks that hold them, or raise if they are no indices."""
    index_map = mesh.topology.index_map(mesh.topology.dim - 1)

    def mark() -> np.ndarray:
        indices = np.asarray(facets)
        marks = np.zeros(local_size(index_map))
        if indices.size and (
            indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= len(marks)
        ):
            raise ValueError(
                f"{name} must be this rank's facet indices: find them with "
                "locate_entities_boundary, or with a tag."
            )
        marks[indices.astype(int)] = 1
        return marks

    return summed(index_map, together(mesh.comm, mark)) > 0


def check_tags(mesh: Mesh, tags: MeshTags, name: str) -> None:
    """Raise unless the tags were made for this mesh."""
    if tags.topology.index_map(0) is not mesh.topology.index_map(0):
        raise ValueError(
            f"{name} belong to another mesh, of {_count(tags.topology)} cells where this one has "
            f"{_count(mesh.topology)}: refine a qodg.TaggedMesh, and take its tags and measures."
        )


def check_domain(mesh: Mesh, source: Expr | ufl.Integral, name: str) -> None:
    """Raise if a measure, Function or coordinate is another mesh's. A Constant is anyone's."""
    parts = []
    if isinstance(source, ufl.Integral):
        parts = [("a measure", source.ufl_domain())]
        source = source.integrand()
    check_values(source, name)
    check_bessel_functions(source, name)
    for node in traverse_unique_terminals(source):
        if isinstance(node, ufl.Coefficient | ufl.Argument):
            label = f"the Function {node.name!r}" if hasattr(node, "name") else "a test function"
            parts.append((label, node.ufl_function_space().ufl_domain()))
        elif isinstance(node, ufl.classes.GeometricQuantity):
            parts.append((f"a {type(node).__name__}", extract_domains(node)[0]))
        if isinstance(node, _STRAIGHT_ONLY) and degree_of(mesh) > 1:
            raise ValueError(
                f"{name} holds a {type(node).__name__}, which UFL does not compute on a curved "
                "mesh: put such sizes in a DG0 Function, as from mesh.h."
            )
    for label, domain in parts:
        if domain != mesh.ufl_domain():
            other = domain.ufl_cargo()
            raise ValueError(
                f"{name} holds {label} of another mesh ({other.name!r}, {_count(other.topology)} "
                f"cells; V's has {_count(mesh.topology)}): create or interpolate it on V's mesh."
            )


def _count(topology: Topology) -> int:
    return int(topology.index_map(topology.dim).size_global)


def is_flat(mesh: Mesh) -> bool:
    """Tell whether a mesh with three coordinates lies in a plane z = constant."""
    low, high = bounding_box(mesh)
    return bool(high[2] - low[2] <= PLANE * max(*-low, *high))


def is_periodic(mesh: Mesh) -> bool:
    """Tell whether any cells that share a vertex disagree on where it lies. Collective."""
    if len(shifts_of(mesh)):
        return True
    corners = cell_corners(mesh, slice(None))
    gaps = np.abs(vertex_points(mesh)[cell_entities(mesh, 0)] - corners).max(axis=(1, 2))
    return maximum(mesh.comm, gaps > _SAME_POINT * np.ptp(corners, axis=1).max(axis=1)) > 0


def check_joined_by_us(mesh: Mesh, action: str) -> None:
    """Raise on all ranks if a mesh is periodic, and its shifts are not known."""
    if not len(shifts_of(mesh)) and is_periodic(mesh):
        raise ValueError(
            f"The mesh is periodic, as it joins vertices that lie apart, and cannot be {action}: "
            "join its sides with qodg.periodic instead."
        )


def check_mesh(mesh: Mesh) -> None:
    """Raise on all ranks unless the mesh has simplices and a layer of ghost cells."""
    topology = mesh.topology
    if topology.cell_type not in (CellType.triangle, CellType.tetrahedron):
        raise ValueError(
            f"The mesh has {topology.cell_type.name} cells: use triangles or tetrahedra, which "
            "qodg.read_mesh(..., simplices=True) makes of a file's cells."
        )
    if degree_of(mesh) > _HIGHEST_DEGREE:
        raise ValueError(
            f"The mesh has curved cells of degree {degree_of(mesh)}: mesh with order 1, 2 or 3."
        )
    if mesh.geometry.dim != topology.dim:
        raise ValueError(
            "The mesh is flat, but has three coordinates: qodg.flatten(mesh) gives the 2D mesh."
            if is_flat(mesh)
            else "The mesh is a surface in 3D: only domains in the plane and in space are solved."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh has single-precision coordinates: create it with float64.")
    topology.create_connectivity(topology.dim - 1, topology.dim)
    offsets = topology.connectivity(topology.dim - 1, topology.dim).offsets
    shared = topology.interprocess_facets()
    require(
        mesh.comm,
        np.all(offsets[1:][shared] - offsets[shared] == 2),
        "The mesh has no ghost cells: create it with GhostMode.shared_facet (ghost_mode=, or "
        "partitioner=create_cell_partitioner(...)), or use qodg.read_mesh and qodg.refine.",
    )
