"""A Function cell by cell, in the basis of the reference cell, which no numbering changes."""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import fem

from ..backend.mpi.ranks import largest, local_size, num_cells, summed
from ..meshes.mapping import cell_nodes, element_of


def by_cell(V: fem.FunctionSpace, array: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Return the coefficients of a Function's array on some cells, or the owned. Collective."""
    cells = np.arange(num_cells(V.mesh)) if cells is None else cells
    values = array[_places(V, cells)].astype(np.float64, copy=False)
    _transform(V, fem.FiniteElement.Tt_apply, values, cells)
    return np.asarray(values)


def from_cells(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Return the array, ghosts included, that has such coefficients on the owned cells."""
    cells = np.arange(len(values))
    _transform(V, fem.FiniteElement.Tt_inv_apply, values, cells)
    index_map = V.dofmap.index_map
    # A node's owner need not own any of its cells, so the first rank that does gives the value.
    ranks = np.full(local_size(index_map), -np.inf)
    ranks[V.dofmap.list[cells]] = -index_map.comm.rank
    array = np.zeros((len(ranks), V.dofmap.index_map_bs))
    array.ravel()[_places(V, cells)] = values
    array[ranks < largest(index_map, ranks)] = 0
    return summed(index_map, array).ravel()


def values_at(function: fem.Function, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return a row of values for each pair of a cell and a reference point. Collective.

    `Function.eval` would search for that point again, and may lose its way in a bent cell.
    """
    V = function.function_space
    element = V.ufl_element().basix_element
    coefficients = by_cell(V, function.x.array, cells)
    if len(cells) == 0:
        return np.zeros((0, int(np.prod(function.ufl_shape))))
    points = np.ascontiguousarray(points)
    basis = element.tabulate(0, points)[0]
    values = coefficients.reshape(len(cells), element.dim, -1).swapaxes(1, 2) @ basis
    if element.map_type != basix.MapType.identity:
        slopes = element_of(V.mesh).tabulate(1, points)[1:, :, :, 0]
        J = np.einsum("dcn,cnx->cxd", slopes, cell_nodes(V.mesh, cells), order="C")
        values = element.push_forward(values, J, np.linalg.det(J), np.linalg.inv(J))
    values = values.reshape(len(cells), -1)
    if V.ufl_element().is_symmetric:  # It holds the lower triangle, row by row.
        low, high = np.sort(np.indices(function.ufl_shape).reshape(2, -1), axis=0)
        values = values[:, high * (high + 1) // 2 + low]
    return np.asarray(values)


def _places(V: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """Return the places in a Function's array, by cell."""
    width = V.dofmap.bs
    nodes = V.dofmap.list[cells]
    places = width * nodes[:, :, None] + np.arange(width)
    return np.asarray(places.reshape(len(nodes), width * nodes.shape[1]))


def _transform(
    V: fem.FunctionSpace, apply: Callable[..., None], values: np.ndarray, cells: np.ndarray
) -> None:
    """Change the basis in place, for elements such as Raviart-Thomas that follow orientations."""
    if not V.element.needs_dof_transformations:
        return
    element = V.ufl_element()
    V.mesh.topology.create_entity_permutations()
    if element.is_mixed:  # DOLFINx would crash on the whole.
        ends = np.cumsum([part.dim for part in element.sub_elements])
        for i, columns in enumerate(np.split(values, ends[:-1], axis=1)):
            _transform(V.sub(i), apply, columns, cells)
    elif len(cells):
        flat = values.flatten()
        apply(
            V.element, flat, V.mesh.topology.get_cell_permutation_info()[cells], element.block_size
        )
        values[:] = flat.reshape(values.shape)
