"""Indexing and masking of padded batches."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

_GROUP, _GROUPED_FROM = 8, 256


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


def to_host(values: Tensor) -> Any:
    """`values` as Python lists. It makes the host wait for the device."""
    return values.tolist()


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


def true_positions(flags: Tensor) -> Tensor:
    """Where (B,) `flags` are True, at the price of one wait for the device."""
    return (~flags).argsort(stable=True)[: sum(to_host(flags))]


def times(values: Tensor, matrices: Tensor) -> Tensor:
    """(B, S, r, k) @ (B, S or 1, k, c), without the S copies that broadcasting would make of a shared matrix."""
    batch, count, rows, inner = values.shape
    matrices = matrices.flatten(0, 1)
    return torch.bmm(values.reshape(matrices.shape[0], -1, inner), matrices).view(batch, count, rows, -1)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Half precision cannot hold the geometry."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def on_accelerator(tensor: Tensor) -> bool:
    """Where float64 is slow or missing, and parallel work is nearly free."""
    return not tensor.is_cpu


def real_first(mask: Tensor) -> Tensor:
    """(B, n) rows that put the real points first and otherwise keep their order."""
    return (~mask).argsort(dim=1, stable=True)


def is_exporting() -> bool:
    return torch.__version__ >= "2.7" and torch.compiler.is_exporting()  # torch 2.6 cannot say


def is_faked() -> bool:
    """Whether new tensors are fake ones, which have a shape and no values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def readable(tensor: Tensor) -> bool:
    """Whether Python can look at its values for nothing."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return tensor.is_cpu and not is_faked()


def largest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """As `topk` on (B, m, n) `values`, for at most `count`. An export always gives `count`, with -inf beyond n.

    Long rows are cut into groups first. The largest entries lie in the groups with the largest maxima.
    """
    n = values.shape[2]
    if is_exporting():
        found, places = torch.nn.functional.pad(values, (0, count), value=-torch.inf).topk(count)
        return found, places.where(places < n, 0)
    if n < max(_GROUPED_FROM, 4 * _GROUP * count):
        return values.topk(min(count, n))
    groups = n // _GROUP
    leaders = (
        values.detach()[..., : _GROUP * groups].unflatten(2, (_GROUP, groups)).amax(2).topk(count, sorted=False)[1]
    )
    members = (leaders[:, :, None] + groups * torch.arange(_GROUP, device=values.device)[:, None]).flatten(2)
    rest = torch.arange(_GROUP * groups, n, device=values.device).expand(*values.shape[:2], -1)
    members = torch.cat([members, rest], 2)
    found, places = values.gather(2, members).topk(count)
    return found, members.gather(2, places)


def tied_zero(values: Sequence[Any], like: Tensor, dtype: torch.dtype) -> Tensor:
    """An exact 0 beside `like`. A backward pass through it gives a gradient to every tensor among the `values`."""
    tracked = [
        value for value in values if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()
    ]
    if not tracked or is_exporting():
        return like.new_zeros((), dtype=dtype)
    return torch.cat([value.flatten()[:0].to(like.device, dtype) for value in tracked]).sum()


def anywhere(flags: Tensor, dim: int) -> Tensor:
    """As `any`, which is many times slower on a CPU."""
    return flags.any(dim) if flags.shape[dim] == 0 else flags.to(torch.uint8).amax(dim) > 0
