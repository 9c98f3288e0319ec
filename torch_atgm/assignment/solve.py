"""One entry point to every exact solver."""

from typing import Literal

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torch_atgm.assignment import device
from torch_atgm.tensors import real_first, take_block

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
    if backend == "auto" and device.has_kernel(cost.device):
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
