"""Indexing and masking of padded batches."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def prefix_mask(counts: Tensor, size: int) -> Tensor:
    """(B,) -> (B, size), True for the first `counts[b]` entries."""
    return torch.arange(size, device=counts.device) < counts[:, None]


def take_rows(values: Tensor, indices: Tensor) -> Tensor:
    """Rows of (B, n, c) `values` at (B, ...) `indices` -> (B, ..., c). An index of -1 reads row 0."""
    flat = indices.clamp_min(0).flatten(1)[..., None].expand(-1, -1, values.shape[-1])
    return values.gather(1, flat).view(*indices.shape, values.shape[-1])


def take_block(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """``matrix[b, rows[b]][:, columns[b]]`` for every b."""
    return take_rows(matrix, rows).gather(2, columns.clamp_min(0)[:, None, :].expand(-1, rows.shape[1], -1))


def take_matched(matrix: Tensor, indices: Tensor) -> Tensor:
    """The entries of (..., m, n) `matrix` that (..., m) `indices` choose, and 0 where they are -1."""
    chosen = matrix.expand(*indices.shape, -1).gather(-1, indices.clamp_min(0)[..., None])[..., 0]
    return chosen.masked_fill(indices < 0, 0)


def to_matrix(indices: Tensor, n: int, dtype: torch.dtype) -> Tensor:
    """(..., m) partners -> (..., m, n) of 0 and 1."""
    return (indices[..., None] == torch.arange(n, device=indices.device)).to(dtype)


def outer_mask(rows: Tensor, columns: Tensor) -> Tensor:
    """(..., m) and (..., n) -> (..., m, n), True where both are."""
    return rows[..., :, None] & columns[..., None, :]


def copied_to_host(values: Sequence[Tensor]) -> list[Tensor]:
    """Copies on the CPU, for one wait. Floats become float64; the first is one, and whole numbers must fit its type."""
    flat = torch.cat([value.flatten() for value in values]).cpu()
    return [
        part.view(value.shape).to(torch.float64 if value.is_floating_point() else value.dtype)
        for part, value in zip(flat.split([value.numel() for value in values]), values, strict=True)
    ]


def to_device(values: Tensor | np.ndarray, like: Tensor) -> Tensor:
    """The host's `values` beside `like`, and floats in its precision. CUDA stages them, so the host need not wait."""
    values = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
    values = values.to(like.dtype) if values.is_floating_point() else values
    return values.to(like.device, non_blocking=like.is_cuda)


def times(values: Tensor, matrices: Tensor) -> Tensor:
    """(B, S, r, k) @ (B, S or 1, k, c), without the S copies that broadcasting would make of a shared matrix."""
    batch, count, rows, inner = values.shape
    matrices = matrices.flatten(0, 1)
    return torch.bmm(values.reshape(matrices.shape[0], -1, inner), matrices).view(batch, count, rows, -1)


def on_accelerator(tensor: Tensor) -> bool:
    """Where float64 is slow or missing, and parallel work is nearly free."""
    return not tensor.is_cpu


def real_first(mask: Tensor) -> Tensor:
    """(B, n) rows that put the real points first and otherwise keep their order."""
    return (~mask).argsort(dim=1, stable=True)


def with_known(known: Tensor, allowed: Tensor) -> Tensor:
    """The (B, m, n) entries that stay `allowed` beside the (B, m) `known` partners."""
    certain = to_matrix(known, allowed.shape[2], torch.bool)
    return certain | (allowed & ~(certain.any(2, keepdim=True) | certain.any(1, keepdim=True)))
