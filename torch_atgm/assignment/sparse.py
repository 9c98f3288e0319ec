"""Exact assignment among a few candidates for each row, by shortest augmenting paths.

Each path is found by Dijkstra's search from one new row, which ends at the first free column or at a row that would
rather stay out. So it visits only a neighbourhood, however large the connected part is.
"""

import numpy as np
from numpy.typing import NDArray

from torch_atgm.assignment.compiled import compiled

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger]

# Ctrl-C is heard between calls.
_ROWS_PER_CALL = 20_000


def cheapest_edges(rows: Integers, columns: Integers, costs: Floats) -> Integers:
    """The positions of the edges that make the cheapest matching. A row may stay out at no cost."""
    edges = np.flatnonzero(costs < 0)
    if len(edges) == 0:
        return edges
    edges = edges[np.argsort(rows[edges], kind="stable")]
    starts = np.append(np.flatnonzero(np.diff(rows[edges], prepend=-1)), len(edges))
    m, n = len(starts) - 1, int(columns[edges].max()) + 1
    graph = starts, columns[edges].astype(np.int64), costs[edges].astype(np.float64)
    # Column n + i is row i's own, for staying out. `chosen` is -1 there.
    chosen, owners, prices = np.full(m, -1), np.full(n + m, -1), np.zeros(n + m)
    # In a sweep across the plane, the last rows would have to push their way back through all the others.
    order = np.random.default_rng(0).permutation(m)
    for first in range(0, m, _ROWS_PER_CALL):
        _augment(*graph, order[first : first + _ROWS_PER_CALL], chosen, owners, prices)
    return edges[chosen[chosen >= 0]]


@compiled
def _augment(
    starts: Integers,
    columns: Integers,
    costs: Floats,
    new_rows: Integers,
    chosen: Integers,
    owners: Integers,
    prices: Floats,
) -> None:
    """Give each of the `new_rows` a column. `prices` are the columns' duals, and `owners` their rows."""
    size, n = len(owners), len(owners) - len(chosen)
    lengths, done = np.full(size, np.inf), np.zeros(size, np.bool_)
    by_row, by_edge, met = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    frontier = np.empty(size, np.int64)
    for root in new_rows:
        row, base, count, waiting = root, 0.0, 0, 0
        while True:
            for edge in range(starts[row] - 1, starts[row + 1]):
                stays_out = edge < starts[row]
                column = n + row if stays_out else columns[edge]
                length = base + (0.0 if stays_out else costs[edge]) - prices[column]
                if length < lengths[column] and not done[column]:
                    if lengths[column] == np.inf:
                        met[count], frontier[waiting], count, waiting = column, column, count + 1, waiting + 1
                    lengths[column], by_row[column], by_edge[column] = length, row, -1 if stays_out else edge
            # The frontier of a patch is short, so a scan serves as well as a heap.
            best = 0
            for k in range(1, waiting):
                if lengths[frontier[k]] < lengths[frontier[best]]:
                    best = k
            column, waiting = frontier[best], waiting - 1
            frontier[best], done[column] = frontier[waiting], True
            if owners[column] < 0:
                break
            row = owners[column]
            base = lengths[column] - (costs[chosen[row]] if chosen[row] >= 0 else 0.0) + prices[column]

        shortest = lengths[column]
        for k in range(count):
            prices[met[k]] -= (shortest - lengths[met[k]]) * done[met[k]]
            lengths[met[k]], done[met[k]] = np.inf, False
        while True:
            row = by_row[column]
            left = columns[chosen[row]] if chosen[row] >= 0 else n + row
            owners[column], chosen[row], column = row, by_edge[column], left
            if row == root:
                break
