"""The values of a Function by cell, which depend on neither the numbering nor the partition."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from ..backend.mpi.ranks import largest, local_size, num_cells, summed


def by_cell(V: fem.FunctionSpace, array: np.ndarray) -> np.ndarray:
    """Return the coefficients on each owned cell, in the basis of the reference cell."""
    values = array[_places(V)]
    _transform(V, V.element.Tt_apply, values)
    return np.asarray(values)


def from_cells(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Return the array, ghosts included, that has such coefficients."""
    _transform(V, V.element.Tt_inv_apply, values)
    index_map = V.dofmap.index_map
    places = _places(V)
    # A node's owner need not own any of its cells, so the first rank that does gives the value.
    ranks = np.full(local_size(index_map), -np.inf)
    ranks[V.dofmap.list[: len(values)]] = -index_map.comm.rank
    array = np.zeros((len(ranks), V.dofmap.index_map_bs))
    array.ravel()[places] = values
    array[ranks < largest(index_map, ranks)] = 0
    return summed(index_map, array).ravel()


def _places(V: fem.FunctionSpace) -> np.ndarray:
    """Return the places in a Function's array, by owned cell."""
    width = V.dofmap.bs
    nodes = V.dofmap.list[: num_cells(V.mesh)]
    places = width * nodes[:, :, None] + np.arange(width)
    return np.asarray(places.reshape(len(nodes), width * nodes.shape[1]))


def _transform(V: fem.FunctionSpace, apply: Callable[..., None], values: np.ndarray) -> None:
    """Change the basis in place, for elements such as Raviart-Thomas that follow orientations."""
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()
        apply(values.reshape(-1), V.mesh.topology.get_cell_permutation_info()[: len(values)], 1)
