"""Exact assignment among a few candidates for each row."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

Integers = NDArray[np.signedinteger]

# SciPy's time grows faster than the rows, so unconnected parts are solved about this many edges at a time.
_EDGES_PER_CALL = 4000


def cheapest_edges(rows: Integers, columns: Integers, costs: NDArray[np.float64]) -> Integers:
    """The positions of the edges that make the cheapest matching. A row may stay out at no cost."""
    edges = np.flatnonzero(costs < 0)
    if len(edges) == 0:
        return edges
    edges = edges[np.lexsort((costs[edges], rows[edges]))]
    # Of repeated edges the first, and so the cheapest, stands.
    edges = edges[np.sort(np.unique(rows[edges] * (columns.max() + 1) + columns[edges], return_index=True)[1])]
    row, column = (np.unique(side[edges], return_inverse=True)[1] for side in (rows, columns))
    size = row[-1] + column.max() + 2
    graph = coo_array((np.ones(len(row), np.int8), (row, row[-1] + 1 + column)), (size, size))
    parts = connected_components(graph, directed=False)[1][row]

    # Where every row of a part can have its favourite, nothing is left to solve.
    favourite = np.diff(row, prepend=-1) > 0
    contested = np.zeros(size, bool)
    contested[parts[favourite & (np.bincount(column[favourite], minlength=size)[column] > 1)]] = True
    chosen, rest = [np.flatnonzero(favourite & ~contested[parts])], np.flatnonzero(contested[parts])
    rest = rest[parts[rest].argsort(kind="stable")]
    starts = np.flatnonzero(np.diff(parts[rest], prepend=-1))
    cuts = starts[np.unique(starts // _EDGES_PER_CALL, return_index=True)[1]]
    chosen += [some[_solve(row[some], column[some], costs[edges[some]])] for some in np.split(rest, cuts)[1:]]
    return edges[np.concatenate(chosen)]


def _solve(rows: Integers, columns: Integers, costs: NDArray[np.float64]) -> Integers:
    rows, columns = (np.unique(side, return_inverse=True)[1] for side in (rows, columns))
    m, n = rows.max() + 1, columns.max() + 1
    # Whole numbers, as SciPy's auction can stall on costs a rounding apart. They stay above 0, which means no edge.
    gains = np.ceil(costs * (-(2**24) / -costs.min()))
    own = np.arange(m)  # each row has a column to itself, for staying out
    ends = np.concatenate([rows, own]).astype(np.int32), np.concatenate([columns, n + own]).astype(np.int32)
    matrix = csr_array((2**24 + 2 - np.concatenate([gains, np.zeros(m)]), ends), (m, n + m))
    return np.flatnonzero(min_weight_full_bipartite_matching(matrix)[1][rows] == columns)
