"""An order of the cells in which each comes after those that feed it, as far as there is one."""

import numpy as np

from ..compilation.loop import Loop


def _write_order(
    downwind: np.ndarray, waiting: np.ndarray, reached: np.ndarray, order: np.ndarray
) -> None:
    """List each cell once it waits for no other (Kahn, 1962).

    Where the wind goes round, all cells wait. Then the one that it `reached` first goes ahead, so
    the cuts form one line, which each streamline crosses once.

    Args:
        downwind: The cells that each one feeds, or -1.
        waiting: How many feed it. A listed cell gets a negative number.
        reached: Room for a cell from each side.
        order: The result.
    """
    cells, facets = downwind.shape
    listed = found = oldest = unreached = 0
    for c in range(cells):
        if waiting[c] == 0:
            order[listed] = c
            waiting[c] = -1
            listed += 1
    for done in range(cells):
        while listed == done:
            if oldest < found:
                c = reached[oldest]
                oldest += 1
            else:
                c = unreached
                unreached += 1
            if waiting[c] > 0:
                order[listed] = c
                waiting[c] = -1
                listed += 1
        for f in range(facets):
            c = downwind[order[done], f]
            if c >= 0:
                waiting[c] -= 1
                reached[found] = c
                found += 1
                if waiting[c] == 0:
                    order[listed] = c
                    waiting[c] = -1
                    listed += 1


write_order = Loop(_write_order, twin=_write_order)
