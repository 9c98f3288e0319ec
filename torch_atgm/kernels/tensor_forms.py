"""The choices of `choices.py` in plain operators, for other devices, `torch.compile` and exports."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.modes import is_exporting
from torch_atgm.tensors import take_rows

# Entries in a block. A GPU wants few launches.
_BLOCK = 1 << 24
Places = tuple[Tensor, Tensor]


def largest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """As `topk` on (B, m, n) `values`, for at most `count`. An export always gives `count`, with -inf beyond n."""
    n = values.shape[2]
    if not is_exporting():
        return values.topk(min(count, n))
    found, places = pad(values, (0, count), value=-torch.inf).topk(count)
    return found, places.where(places < n, 0)


def _runs(rows: Tensor, columns: Tensor) -> list[slice]:
    """Blocks of rows, for (B, m) and (B, n) tensors."""
    if is_exporting():
        return [slice(None)]
    size = max(1, _BLOCK // columns.numel())
    return [slice(first, first + size) for first in range(0, rows.shape[1], size)]


def _joined(parts: list[tuple[Tensor, Tensor]], axis: int) -> tuple[Tensor, Tensor]:
    return (
        parts[0]
        if len(parts) == 1
        else (torch.cat([a for a, _ in parts], axis), torch.cat([b for _, b in parts], axis))
    )


def best_scores(
    block_of: Callable[[slice], Tensor], x_mask: Tensor, y_mask: Tensor, counts: tuple[int, int]
) -> tuple[Places, Places]:
    runs = _runs(x_mask, y_mask)
    by_rows, by_columns = [], []
    for run in runs:
        block = block_of(run).where(x_mask[:, run, None] & y_mask[:, None], -torch.inf)
        values, rows = largest(block.mT, counts[1])
        by_rows.append(largest(block, counts[0]))
        by_columns.append((values, rows + run.start if run.start else rows))
    (row_values, columns), (values, rows) = _joined(by_rows, 1), _joined(by_columns, 2)
    if len(runs) > 1:
        values, places = largest(values, counts[1])
        rows = rows.gather(2, places)
    return (columns, row_values > -torch.inf), (rows, values > -torch.inf)


def nearest(places: Tensor, points: Tensor, mask: Tensor, count: int, taken: Places | None) -> Places:
    barrier, parts = torch.zeros_like(points[0]).masked_fill(~mask, -torch.inf)[:, None], []
    for run in _runs(places[0], mask):
        block = barrier
        for own, others in zip(places, points, strict=True):  # a product in TF32 would round near points together
            block = block - (own[:, run, None] - others[:, None]).square()
        if taken is not None:
            block = block.scatter_add(2, taken[0][:, run], torch.where(taken[1][:, run], -torch.inf, 0).to(block))
        parts.append(largest(block, count))
    values, columns = _joined(parts, 1)
    return columns, values > -torch.inf


def best_edges(nearness: Tensor, pool: Tensor | None, weights: Tensor, count: int) -> Places:
    theirs = weights[:, None] if pool is None else weights.gather(1, pool.flatten(1)).view(pool.shape)
    merits, places = largest(nearness * theirs, count)
    return places if pool is None else pool.gather(2, places), merits > 0


def products_at(left: Tensor, right: Tensor, columns: Tensor) -> Tensor:
    return (left[:, :, None] @ take_rows(right, columns).mT)[:, :, 0]


def product_gradients(left: Tensor, right: Tensor, columns: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    parts = (gradient[..., None] * left[:, :, None]).flatten(1, 2)
    to_right = torch.zeros_like(right).scatter_add(1, columns.flatten(1)[..., None].expand_as(parts), parts)
    del parts  # it is as large as the next gather
    return (gradient[:, :, None] @ take_rows(right, columns))[:, :, 0], to_right
