"""The steps' choices and look-ups. None needs an m x n array.

Each has a compiled loop in `loops.py`, for values that the CPU can read, and a plain tensor form for all others. The
two agree but for ties.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm.kernels import tensor_forms
from torch_atgm.modes import are_eager, are_plain, readable, recomputed

# A block of scores should fit the CPU's cache. But a product of fewer rows wastes its time on reading the columns.
_BLOCK, _LEAST_ROWS = 1 << 18, 128
# A loop over fewer entries than this is not worth a second thread.
_THREADED_ENTRIES = 1 << 19
# It keeps a length's gradient finite where a candidate is a neighbour's partner.
_LEAST_SQUARED = 1e-3


class Chosen(NamedTuple):
    """(B, r, k) `places`, of which only the `found` count."""

    places: Tensor
    found: Tensor


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _run(name: str, *arguments: Any, entries: int) -> None:
    """The loop of this `name`, on torch's number of threads. The first argument has the batch's size."""
    from torch_atgm.kernels import loops  # Numba is slow to import

    loop, count = getattr(loops, name), len(arguments[0])
    threads = min(torch.get_num_threads(), count, 1 + entries // _THREADED_ENTRIES)
    if threads <= 1:
        loop(*arguments, 0, 1)
    else:
        loops.on_threads(loop, arguments, threads)


def _chosen(places: np.ndarray) -> Chosen:
    """-1 marks what a loop did not find."""
    return Chosen(torch.from_numpy(np.maximum(places, 0)), torch.from_numpy(places >= 0))


@torch.no_grad()
def best_scores(
    block_of: Callable[[slice], Tensor], x_mask: Tensor, y_mask: Tensor, counts: tuple[int, int]
) -> tuple[Chosen, Chosen]:
    """Each real row's best real columns and each column's best rows, best first, and so many of each.

    `block_of` gives the scores of some rows, with -inf for what is forbidden.
    """
    if not readable(x_mask):
        by_rows, by_columns = tensor_forms.best_scores(block_of, x_mask, y_mask, counts)
        return Chosen(*by_rows), Chosen(*by_columns)
    (batch, m), n, masks = x_mask.shape, y_mask.shape[1], (_array(x_mask), _array(y_mask))
    columns, rows = np.full((batch, m, min(counts[0], n)), -1), np.full((batch, n, min(counts[1], m)), -1)
    size = max(_LEAST_ROWS, _BLOCK // y_mask.numel())
    for first in range(0, m, size):
        scores = _array(block_of(slice(first, first + size)))
        if first == 0:
            row_values, column_values = (np.full(side.shape, -np.inf, scores.dtype) for side in (columns, rows))
            floors = np.where(masks[1], -np.inf, np.inf).astype(scores.dtype)
        _run("scan", scores, first, *masks, row_values, columns, column_values, rows, floors, entries=scores.size)
    return _chosen(columns), _chosen(rows)


@torch.no_grad()
def nearest(places: Tensor, points: Tensor, mask: Tensor, count: int, taken: Chosen | None = None) -> Chosen:
    """For each of the (d, B, m) `places`, the `count` nearest real (d, B, n) `points` not `taken`, in no order."""
    places, points = places.detach(), points.detach()
    if not readable(points) or points.shape[0] > 3:
        return Chosen(*tensor_forms.nearest(places, points, mask, count, taken))
    (dim, batch, n), real = points.shape, _array(mask)
    queries, coordinates = np.zeros((batch, places.shape[2], 3)), np.zeros((batch, 3, n))
    queries[..., :dim] = np.nan_to_num(places.numpy().transpose(1, 2, 0))
    coordinates[:, :dim] = np.nan_to_num(points.numpy().transpose(1, 0, 2))
    orders = np.where(real[:, None], coordinates, np.inf).argsort(2)
    found = np.full((*queries.shape[:2], min(count, n)), -1)
    skipped = found[..., :0].copy() if taken is None else _array(taken.places.where(taken.found, -1))
    _run("nearest", queries, coordinates, orders, real.sum(1), dim, skipped, found, entries=40 * found.size)
    return _chosen(found)


@torch.no_grad()
def best_edges(nearness: Tensor, pool: Tensor | None, weights: Tensor, count: int) -> Chosen:
    """The `count` rows with the largest positive `nearness` times their own of the (B, m) `weights`.

    `nearness` is (B, m, k) at the rows in the `pool`, or (B, m, m) without one.
    """
    if not readable(nearness):
        return Chosen(*tensor_forms.best_edges(nearness, pool, weights, count))
    rows = np.arange(nearness.shape[2])[None, None] if pool is None else _array(pool)
    found = np.full((*nearness.shape[:2], min(count, nearness.shape[2])), -1)
    _run("best_edges", _array(nearness), rows, _array(weights), found, entries=4 * nearness.numel())
    return _chosen(found)


def kept_lengths(candidates: Tensor, ends: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
    """(B, m, C): the sum over k of weights_k / (1 + (|candidate - ends_k| - lengths_k)^2).

    `candidates` are (d, B, m, C), `ends` (d, K, B, m), and the others (K, B, m). Its gradient is autograd's, so the
    loop serves only where none is needed.
    """
    given = candidates, ends, lengths, weights
    if are_plain(*given) and not (torch.is_grad_enabled() and any(part.requires_grad for part in given)):
        found, numbers = candidates.new_zeros(candidates.shape[1:]), candidates.new_tensor([_LEAST_SQUARED, 1])
        _run("kept_lengths", *map(_array, (found, *given, numbers)), entries=found.numel() * len(lengths))
        return found
    return recomputed(_kept_lengths, *given)


def _kept_lengths(candidates: Tensor, ends: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
    ends = torch.cat([-2 * ends, torch.stack([(ends * ends).sum(0), torch.ones_like(lengths)])])
    candidates = torch.cat(
        [candidates, torch.stack([torch.ones_like(candidates[0]), (candidates * candidates).sum(0)])]
    )
    squared = ends.permute(2, 3, 1, 0).contiguous() @ candidates.permute(1, 2, 0, 3).contiguous()
    errors = squared.clamp_min(_LEAST_SQUARED).sqrt() - lengths.permute(1, 2, 0)[..., None]
    return (weights.permute(1, 2, 0)[..., None] / torch.addcmul(errors.new_ones(()), errors, errors)).sum(2)


def products_at(left: Tensor, right: Tensor, columns: Tensor) -> Tensor:
    """(B, m, k): the products of the rows of (B, m, c) `left` with those of (B, n, c) `right` at their `columns`."""
    if are_eager(left, right):
        found: Tensor = _Products.apply(left, right, columns)
        return found
    return tensor_forms.products_at(left, right, columns)


class _Products(torch.autograd.Function):
    """It never keeps the (B, m, k, c) gathered factors, and the CPU's loops never build them."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, columns: Tensor) -> Tensor:
        ctx.save_for_backward(left, right, columns)
        if not readable(left):
            return tensor_forms.products_at(left, right, columns)
        found = left.new_empty(columns.shape)
        _run("products", *map(_array, (left, right, columns, found)), entries=found.numel() * left.shape[2] // 4)
        return found

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        left, right, columns = ctx.saved_tensors
        if not readable(gradient) or torch.is_grad_enabled():  # a second derivative needs operators that autograd knows
            return *tensor_forms.product_gradients(left, right, columns, gradient), None
        found = left.new_zeros(left.shape), right.new_zeros(right.shape)
        given = map(_array, (left, right, columns, gradient, *found))
        _run("product_gradients", *given, entries=columns.numel() * left.shape[2] // 2)
        return *found, None
