"""Where the values of V_h and Σ_h lie in their vectors, and the jumps that they give.

A vector of V_h runs over cells, nodes and components, and one of Σ_h also over directions.

The indices are unsigned. With a signed one Numba would test at each access whether it is negative,
and so counts from the end, which is costly in loops with so little arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np

from ..compilation.loop import inlined


class Sizes(NamedTuple):
    """The counts on one cell, and where its facets are.

    Attributes:
        dim: That of space.
        width: The components of u.
        nodes: Those of V_h.
        facet_nodes: Those of them that lie on one facet.
        gradient_nodes: Those of Σ_h.
        on: By facet, the nodes that lie on it. A loop sees an array.
    """

    dim: int
    width: int
    nodes: int
    facet_nodes: int
    gradient_nodes: int
    on: Any

    @property
    def facets(self) -> int:
        """The facets of a cell."""
        return self.dim + 1

    @property
    def cell_entries(self) -> int:
        """The values of u on a cell."""
        return self.nodes * self.width

    @property
    def side_entries(self) -> int:
        """The values of u on a side."""
        return self.facet_nodes * self.width

    @property
    def gradient_entries(self) -> int:
        """The values of a gradient on a cell."""
        return self.gradient_nodes * self.width * self.dim


class SideTables(NamedTuple):
    """Which node faces which.

    Attributes:
        across: By owned cell and facet, the node of V_h across each node of the side. On the
            boundary it is that node itself.
        slots: By owned cell and facet, the row of the Dirichlet data. Off Γ_D it is 0.
    """

    across: np.ndarray
    slots: np.ndarray


class Pattern(NamedTuple):
    """The entries of a sparse matrix by node: row i has `columns[starts[i] : starts[i + 1]]`."""

    starts: np.ndarray
    columns: np.ndarray


@inlined
def unsigned(index: int) -> Any:
    """Return a cell, a node or a place in a table as an index that cannot be negative."""
    return np.uint32(index)


@inlined
def entry(sizes: Sizes, node: int, a: int) -> int:
    """Return the place of a node's component a, among those of a cell or of a side."""
    return node * sizes.width + a


@inlined
def gradient_entry(sizes: Sizes, node: int, a: int, x: int) -> int:
    """Return the place of a node's ∂u_a/∂x, among those of a cell."""
    return (node * sizes.width + a) * sizes.dim + x


@inlined
def in_vector(c: int, count: int, k: int) -> np.uint64:
    """Return the index of entry k of cell c, in a vector with `count` entries for each cell."""
    return np.uint64(c * count + k)


@inlined
def in_cell(sizes: Sizes, f: int, k: int) -> np.uint64:
    """Return the entry of a cell that is entry k of its side f."""
    return np.uint64(sizes.on[f, k // sizes.width] * sizes.width + k % sizes.width)


@inlined
def inside(sizes: Sizes, c: int, f: int, k: int) -> np.uint64:
    """Return the index in V_h of entry k of a side."""
    return np.uint64(c * sizes.cell_entries) + in_cell(sizes, f, k)


@inlined
def outside(sizes: Sizes, sides: SideTables, c: int, f: int, k: int) -> np.uint64:
    """Return the index in V_h of what lies across from entry k of a side."""
    return np.uint64(sides.across[c, f, k // sizes.width] * sizes.width + k % sizes.width)


@inlined
def is_dirichlet(sides: SideTables, c: int, f: int) -> bool:
    """Tell whether a side lies on Γ_D."""
    return sides.slots[c, f] != 0


@inlined
def read_jumps(
    sizes: Sizes, sides: SideTables, c: int, f: int, u: np.ndarray, jumps: np.ndarray
) -> None:
    """Write [[u]] at the entries of a side. It is u on Γ_D, and 0 on a natural side."""
    for k in range(sizes.side_entries):
        jumps[k] = u[inside(sizes, c, f, k)]
    if not is_dirichlet(sides, c, f):
        for k in range(sizes.side_entries):
            jumps[k] -= u[outside(sizes, sides, c, f, k)]
