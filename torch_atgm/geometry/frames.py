"""Each set in a frame and an order of its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm import tensors


class Frame(NamedTuple):
    """``points * radius + centre`` are the original coordinates. Padding is at 0."""

    points: Tensor
    centre: Tensor
    radius: Tensor


def normalise(points: Tensor, mask: Tensor) -> Frame:
    """Centre (B, n, d) `points` and scale them to an RMS radius of 1."""
    real = mask[..., None]
    points = points.masked_fill(~real, 0)
    first = (points.detach() * (real & (real.cumsum(1) == 1))).sum(1, keepdim=True)
    return normalise_about(first, points, real, real.sum(1, keepdim=True).clamp_min(1))


def normalise_about(first: Tensor, points: Tensor, real: Tensor, count: Tensor) -> Frame:
    """The same, given (B, 1, d) one of the (B, n, 1) `real` points, and their (B, 1, 1) `count`."""
    # Subtracting a real point is exact, so equal points stay equal and far origins lose no digits.
    points = torch.where(real, points - first, 0)
    # Squares of very large or very small coordinates would leave the range of float32.
    extent = points.detach().abs().amax((1, 2), keepdim=True) if points.numel() else points.new_ones(())
    extent = extent.where(extent > 0, 1)
    points = points / extent
    mean = points.sum(1, keepdim=True) / count
    points = (points - mean) * real
    variance = points.square().sum((1, 2), keepdim=True) / count
    radius = torch.where(variance > 0, variance, 1).sqrt()
    return Frame(points / radius, first + mean * extent, radius * extent)


def canonical_order(points: Tensor, mask: Tensor) -> Tensor:
    """(B, n) rows that put the real points first, sorted by their coordinates, whatever order they came in."""
    keys = torch.where(mask[..., None], points.detach(), torch.inf)
    if not tensors.on_accelerator(keys):
        return torch.from_numpy(np.lexsort(keys.numpy().transpose(2, 0, 1)[::-1]))
    *earlier, last = keys.unbind(-1)
    order = last.argsort(dim=1, stable=True)
    for key in reversed(earlier):
        order = order.gather(1, key.gather(1, order).argsort(dim=1, stable=True))
    return order
