"""Questions about rows of node numbers: which are the same, and which hang together."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def row_keys(nodes: np.ndarray) -> np.ndarray:
    """Return a number for each row, which is the same for rows of the same nodes.

    NumPy sorts these many times faster than rows.
    """
    keys = np.zeros(len(nodes), dtype=np.int64)
    base = int(nodes.max(initial=0)) + 2
    for column in np.sort(nodes).T + 1:  # A node that is missing has the number -1.
        if (int(keys.max(initial=0)) + 1) * base > np.iinfo(np.int64).max:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct(rows: np.ndarray) -> np.ndarray:
    """Return the index of the first row with each set of nodes, in the order of these sets."""
    return np.unique(row_keys(rows), return_index=True)[1]


def components(count: int, *tables: np.ndarray) -> np.ndarray:
    """Return a label for each node, counted from 0, that the nodes of every row share."""
    firsts = np.concatenate([rows[:, 0].repeat(rows.shape[1] - 1) for rows in tables])
    others = np.concatenate([rows[:, 1:].ravel() for rows in tables])
    graph = coo_array((np.ones(len(firsts), dtype=bool), (firsts, others)), shape=(count, count))
    return connected_components(graph, directed=False)[1] if count else np.zeros(0, dtype=int)
