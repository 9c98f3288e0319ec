"""One entry point to every exact solver."""

from typing import Any, Literal

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from torch import Tensor

from torch_atgm.assignment import device
from torch_atgm.modes import anywhere
from torch_atgm.tensors import copied_to_host, real_first, take_block, take_matched, to_device

Backend = Literal["auto", "scipy"]


def solve(cost: Tensor, rows: Tensor, columns: Tensor, backend: Backend, duals: Tensor | None = None) -> Tensor:
    """The cheapest one-to-one match of each (m, n) matrix in `cost`, (B, ..., m, n) -> (B, ..., m).

    Only the first `rows[b]` rows and `columns[b]` columns count, and +inf forbids an entry. A row without a partner
    gets -1; an infeasible problem shows as fewer partners than its shorter side has entries.
    `duals`, (B, ..., n) in float64, carries a warm start from one call to the next and is updated in place.
    """
    shape = cost.shape[:-1]
    if cost.numel() == 0:
        return torch.full(shape, -1, dtype=torch.long, device=cost.device)
    cost = cost.detach().reshape(len(cost), -1, *cost.shape[-2:])
    if backend == "auto" and device.suits_kernel(cost.device, *cost.shape[-2:]):
        return device.solve_on_device(cost, rows, columns).view(shape)

    costs = cost.flatten(0, 1).cpu().double().contiguous().numpy()
    sizes = torch.stack([rows, columns]).cpu().numpy()
    if backend == "scipy":
        indices = _solve_with_scipy(costs, *sizes.repeat(cost.shape[1], axis=1))
    else:
        from torch_atgm.assignment.shortest_path import solve_batch  # Numba is slow to import

        start = duals.numpy() if duals is not None and duals.is_cpu else np.zeros(costs.shape[::2])
        indices = solve_batch(costs, sizes[0], sizes[1], start.reshape(costs.shape[::2]), torch.get_num_threads())
    return torch.from_numpy(indices).view(shape).to(cost.device)


def solve_masked(cost: Tensor, x_mask: Tensor, y_mask: Tensor, backend: Backend) -> Tensor:
    """`solve` for (B, m, n) costs whose real rows and columns may lie anywhere."""
    rows, columns = real_first(x_mask), real_first(y_mask)
    found = solve(take_block(cost, rows, columns), x_mask.sum(1), y_mask.sum(1), backend)
    return found.scatter(1, rows, columns.gather(1, found.clamp_min(0)).masked_fill(found < 0, -1))


def is_feasible(allowed: Tensor, x_mask: Tensor, y_mask: Tensor) -> Tensor:
    """(B,): whether the (B, m, n) `allowed` entries hold a match of all of the smaller set."""
    most = solve_masked((~allowed).float(), x_mask, y_mask, "auto")
    return ~take_matched(~allowed, most).any(1)


def solve_partial(cost: Tensor, rows: Tensor, columns: Tensor, backend: Backend) -> Tensor:
    """As `solve` for (B, S, m, n) costs, where staying unmatched is free. Only negative costs are taken, never NaN."""
    gain = cost.detach().where(cost < 0, 0).clamp_min(torch.finfo(cost.dtype).min / 4)
    if backend == "auto" and gain.numel() and device.suits_kernel(gain.device, *gain.shape[-2:]):
        return device.best_gains(gain, rows, columns)
    indices = solve(gain, rows, columns, backend)
    return indices.masked_fill(take_matched(gain, indices) == 0, -1)


def _solve_allowed(cost: Tensor, allowed: Tensor, partial: bool, backend: str) -> Tensor:
    solver: Backend = "scipy" if backend == "scipy" else "auto"
    if partial:
        rows, columns = (torch.full((len(cost),), size, device=cost.device) for size in cost.shape[1:])
        return solve_partial(cost.where(allowed, 0)[:, None], rows, columns, solver)[:, 0].contiguous()
    allowed = allowed & ~cost.isnan()
    return solve_masked(cost.where(allowed, torch.inf), anywhere(allowed, 2), anywhere(allowed, 1), solver)


def _solve_listed(cost: Tensor, columns: Tensor, n: int, backend: str) -> Tensor:
    from torch_atgm.assignment.sparse import cheapest_edges  # Numba is slow to import

    costs, listed = (part.numpy() for part in copied_to_host([cost, columns]))
    pairs, rows, ranks = np.nonzero(costs < 0)
    # The whole batch is one bipartite graph, of which each pair is a component.
    edges = pairs * cost.shape[1] + rows, pairs * n + listed[pairs, rows, ranks], costs[pairs, rows, ranks]
    indices = np.full(cost.shape[:2], -1)
    if backend == "scipy":
        starts, ends = _sparse_with_scipy(*edges, indices.size, len(cost) * n)
    else:
        chosen = cheapest_edges(*edges)
        starts, ends = edges[0][chosen], edges[1][chosen]
    indices.flat[starts] = ends % n
    return to_device(indices, cost)


# They may wait for the device, so no CUDA graph may hold them. Versions without the tag never split a graph.
READS_FROM_HOST: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if torch.__version__ >= "2.8" else {}
_allowed_op = torch.library.custom_op("torch_atgm::solve_allowed", _solve_allowed, mutates_args=(), **READS_FROM_HOST)
_listed_op = torch.library.custom_op("torch_atgm::solve_listed", _solve_listed, mutates_args=(), **READS_FROM_HOST)
for _op in _allowed_op, _listed_op:
    _op.register_fake(lambda cost, *_: cost.new_empty(cost.shape[:2], dtype=torch.long))


def solve_allowed(cost: Tensor, allowed: Tensor, partial: bool, backend: Backend) -> Tensor:
    """(B, m, n) costs -> (B, m) partners or -1, among the `allowed` entries. `torch.compile` sees one operator."""
    return (_allowed_op if torch.compiler.is_compiling() else _solve_allowed)(cost.detach(), allowed, partial, backend)


def solve_listed(cost: Tensor, columns: Tensor, n: int, backend: Backend) -> Tensor:
    """The same for (B, m, K) costs at these of n `columns`, where staying unmatched is free. It runs on the CPU."""
    return (_listed_op if torch.compiler.is_compiling() else _solve_listed)(cost.detach(), columns, n, backend)


def _sparse_with_scipy(
    rows: np.ndarray, columns: np.ndarray, costs: np.ndarray, m: int, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row gets a column of its own, for staying out. All costs are raised alike, since 0 would be no edge."""
    own, offset = np.arange(m), 1 - costs.min(initial=0)
    places = np.append(rows, own).astype(np.int32), np.append(columns, n + own).astype(np.int32)
    graph = csr_array((np.append(costs, np.zeros(m)) + offset, places), (m, n + m))
    starts, ends = min_weight_full_bipartite_matching(graph)
    return starts[ends < n], ends[ends < n]


def _solve_with_scipy(costs: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    indices = np.full(costs.shape[:2], -1, np.int64)
    for cost, m, n, out in zip(costs, rows, columns, indices, strict=True):
        try:
            row, column = linear_sum_assignment(cost[:m, :n])
        except ValueError as error:
            if "infeasible" not in str(error):
                raise
        else:
            out[row] = column
    return indices
