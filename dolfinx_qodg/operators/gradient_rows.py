"""a ∇_h - b R on any cells, by quadrature and as sparse rows.

The tuned loops know straight cells with whole jumps. These rows serve all others.
"""

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..backend.matrices.lifting import Rows
from ..backend.mpi.ranks import local_size
from ..backend.reference import tabulate
from ..meshes.mapping import area_vectors
from ..spaces.cell_measures import CellMeasures
from ..spaces.discretization import Discretization

type _Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # Values, rows and columns.


def gradient_rows(discrete: Discretization, cells: np.ndarray, a: float, b: float) -> Rows:
    """Return the rows of some owned cells, in rising order."""
    sides = discrete.sides
    rule = sides.tables
    width = discrete.width
    broken = discrete.broken.ufl_element().basix_element
    tests = discrete.gradients.ufl_element().basix_element
    measures = CellMeasures(discrete.mesh, cells, discrete.degree - 1)
    inverses = np.linalg.inv(measures.mass(tests))
    derivatives = a * np.einsum("cik,ckxj->cixj", inverses, measures.derivatives(tests, broken))

    shape = len(cells), tests.dim, width, discrete.dim
    rows = np.arange(np.prod(shape)).reshape(shape)
    nodes = discrete.broken.dofmap.list[cells]
    on_u = [_alike(derivatives, rows, nodes)]
    on_data = [_alike(derivatives[:0], rows[:0], nodes[:0])]
    for facet, points in enumerate(rule.points if b else ()):
        normals = area_vectors(discrete.mesh, cells, facet, points)
        at_points = inverses @ (tabulate(tests, points).T * rule.weights)
        lifting = b * np.einsum("ciq,cqx->cixq", at_points, normals)
        own = nodes[:, rule.on[facet]]
        slots = sides.slots[cells, facet].astype(int)
        data = slots[:, None] * len(points) + np.arange(len(points))

        inner = sides.across[cells, facet, 0] != own[:, 0]
        half = lifting[inner] @ rule.basis / 2
        on_u.append(_alike(-half, rows[inner], own[inner]))
        on_u.append(_alike(half, rows[inner], sides.across[cells[inner], facet]))

        fixed = discrete.boundary.fixed[cells, facet]
        on_u.append(_alike(-lifting[fixed] @ rule.basis, rows[fixed], own[fixed]))
        on_data.append(_alike(lifting[fixed], rows[fixed], data[fixed]))

        if (walls := discrete.walls) is not None:
            here = discrete.boundary.walls[cells, facet]
            projectors = walls.projectors[np.searchsorted(walls.slots, slots[here])]
            projected = np.einsum("cixq,cqab->ciaxqb", lifting[here], projectors)
            by_node = np.einsum("ciaxqb,qj->ciaxjb", projected, rule.basis)
            on_u.append(_coupled(-by_node, rows[here], own[here]))
            on_data.append(_coupled(projected, rows[here], data[here]))

    index_map = discrete.broken.dofmap.index_map
    columns = width * (local_size(index_map) if b else index_map.size_local)
    data_size = (1 + int(sides.slots.max(initial=0))) * len(rule.weights) * width
    return Rows(
        cells=cells,
        on_u=_matrix(on_u, (rows.size, columns)),
        on_data=_matrix(on_data, (rows.size, data_size)),
        derivatives=derivatives,
    )


def _alike(table: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> _Entries:
    """Apply a table by cell, i, x and node to each component alike."""
    width = rows.shape[2]
    columns = width * nodes[:, None, None, None].astype(int) + np.arange(width)[:, None, None]
    return _flat(table[:, :, None], rows[..., None], columns)


def _coupled(table: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> _Entries:
    """Apply a table by cell, i, component, x, node and component."""
    width = rows.shape[2]
    columns = width * nodes[:, None, None, None, :, None].astype(int) + np.arange(width)
    return _flat(table, rows[..., None, None], columns)


def _flat(*arrays: np.ndarray) -> _Entries:
    values, rows, columns = (array.ravel() for array in np.broadcast_arrays(*arrays))
    return values, rows, columns


def _matrix(parts: list[_Entries], shape: tuple[int, int]) -> csr_array:
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, (rows, columns)), shape).tocsr()
