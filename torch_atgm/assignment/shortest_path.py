"""Shortest augmenting paths, compiled by Numba: the CPU solver behind ``lap="auto"``.

It differs from SciPy's in three ways: a whole batch is one call, the scans are branch-free so that they
vectorise, and square problems start from the column duals of the previous solve.
"""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from torch_atgm.assignment.compiled import compiled, share_out

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def _emit_minimum(_typing: Any, a: Any, b: Any) -> Any:
    """LLVM's minnum: unlike Python's ``min``, a reduction over it vectorises."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        signature = numba.core.cgutils.ir.FunctionType(kind, [kind, kind])
        minnum = builder.module.declare_intrinsic("llvm.minnum", [kind], signature)
        return builder.call(minnum, arguments, fastmath=("nnan", "nsz"))

    return a(a, b), generate


minimum: Any = numba.extending.intrinsic(_emit_minimum)


@compiled
def workspace(size: int) -> tuple[Floats, Integers]:
    """The `reals` and `ints` that the solvers need for up to `size` rows and columns."""
    return np.empty((6, size)), np.empty((4, size), np.int64)


@compiled
def solve_wide(cost: Floats, m: int, n: int, duals: Floats, column_of: Integers, reals: Floats, ints: Integers) -> None:
    """Assign each of the first m rows one of the first n >= m columns; rows that cannot be placed keep -1."""
    distance, offset, rank, settled, bases = reals[0], reals[1], reals[2], reals[3], reals[4]
    row_of, tree_rows, tree_columns = ints[0], ints[1], ints[2]
    for j in range(n):
        rank[j] = j - n  # negative while free: among ties a free column wins, which ends the search
        offset[j] = -duals[j]

    for start in range(m):
        for j in range(n):
            distance[j] = np.inf
        row, base, depth = start, 0.0, 0
        while True:
            tree_rows[depth], bases[depth] = row, base
            lowest = best = np.inf
            for j in range(n):
                known = minimum(base + cost[row, j] + offset[j], distance[j])
                distance[j] = known
                lowest = minimum(lowest, known)
            for j in range(n):
                tied = rank[j]
                best = minimum(best, tied if distance[j] == lowest else np.inf)
            if lowest == np.inf or best == np.inf:
                return
            if best < 0:
                break
            column = int(best)
            depth += 1
            tree_columns[depth], settled[depth] = column, lowest
            distance[column] = offset[column] = np.inf
            row = row_of[column]
            base = lowest - cost[row, column] + duals[column]

        for k in range(1, depth + 1):
            j = tree_columns[k]
            duals[j] -= lowest - settled[k]
            offset[j] = -duals[j]
        column = int(best) + n
        rank[column] = column
        # Finding the few predecessors on the path again is cheaper than recording all of them in the scan.
        while depth >= 0:
            parent, shortest = 0, np.inf
            for k in range(depth + 1):
                length = bases[k] + cost[tree_rows[k], column]
                if length < shortest:
                    parent, shortest = k, length
            row = tree_rows[parent]
            row_of[column], column_of[row] = row, column
            column, depth = tree_columns[parent], parent - 1


@compiled
def solve_any(cost: Floats, m: int, n: int, duals: Floats, column_of: Integers, reals: Floats, ints: Integers) -> None:
    """`solve_wide` for any m and n. Only a square problem uses `duals`, as a warm start, and updates them."""
    column_of[:] = -1
    if m == n:
        solve_wide(cost, m, n, duals, column_of, reals, ints)
        return
    # A column left free must end with a zero dual, which only a cold start guarantees.
    zeros, row_of = reals[5], ints[3]
    zeros[:] = 0.0
    if m < n:
        solve_wide(cost, m, n, zeros, column_of, reals, ints)
        return
    transposed = np.empty((n, m))
    for j in range(n):
        row_of[j] = -1
        for i in range(m):
            transposed[j, i] = cost[i, j]
    solve_wide(transposed, n, m, zeros, row_of, reals, ints)
    for j in range(n):
        if row_of[j] >= 0:
            column_of[row_of[j]] = j


@compiled
def _solve_every(
    cost: Floats, rows: Integers, columns: Integers, duals: Floats, out: Integers, first: int, stride: int
) -> None:
    reals, ints = workspace(max(cost.shape[1], cost.shape[2]))
    repeats = len(cost) // len(rows)
    for k in range(first, len(cost), stride):
        solve_any(cost[k], rows[k // repeats], columns[k // repeats], duals[k], out[k], reals, ints)


def solve_batch(cost: Floats, rows: Integers, columns: Integers, duals: Floats, threads: int) -> Integers:
    """Solve (B * S, m, n) costs, of which each run of S shares one entry of `rows` and `columns`."""
    out = np.full(cost.shape[:2], -1, np.int64)
    work = cost.size * cost.shape[1]
    share_out(_solve_every, cost, rows, columns, duals, out, work=work, threads=min(threads, len(cost)))
    return out
