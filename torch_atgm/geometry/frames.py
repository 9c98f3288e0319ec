"""Each set in a frame and an order of its own."""

from typing import NamedTuple

import torch
from torch import Tensor


class Frame(NamedTuple):
    """``points * radius + centre`` are the original coordinates. Padding is at 0."""

    points: Tensor
    centre: Tensor
    radius: Tensor


def normalise(points: Tensor, mask: Tensor) -> Frame:
    """Centre (B, n, d) `points` and scale them to an RMS radius of 1."""
    real = mask[..., None]
    count = real.sum(1, keepdim=True).clamp_min(1)
    points = points.masked_fill(~real, 0)
    # Subtracting a real point is exact, so equal points stay equal and far origins lose no digits.
    first = (points.detach() * (real & (real.cumsum(1) == 1))).sum(1, keepdim=True)
    points = (points - first) * real
    mean = points.sum(1, keepdim=True) / count
    points = (points - mean) * real
    variance = points.square().sum((1, 2), keepdim=True) / count
    radius = torch.where(variance > 0, variance, 1).sqrt()
    return Frame(points / radius, first + mean, radius)


def canonical_order(points: Tensor, mask: Tensor) -> Tensor:
    """(B, n) rows that put the real points first, sorted by their coordinates, whatever order they came in."""
    keys = points.detach().masked_fill(~mask[..., None], torch.inf).unbind(-1)
    order = keys[-1].argsort(dim=1, stable=True)
    for key in reversed(keys[:-1]):
        order = order.gather(1, key.gather(1, order).argsort(dim=1, stable=True))
    return order


def real_first(mask: Tensor) -> Tensor:
    """(B, n) rows that put the real points first and otherwise keep their order."""
    return (~mask).argsort(dim=1, stable=True)
