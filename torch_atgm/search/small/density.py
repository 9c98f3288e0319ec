"""Where chance puts a partner."""

import math

import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.tensors import prefix_mask, take_rows

DENSITY_POINTS = 256


def log_density(y: Tensor, counts: Tensor, discount: float = 0.0) -> Tensor:
    """(B, n): a smooth estimate of y's density at its own points, from at most `DENSITY_POINTS` of them.

    `discount` is how much of each point's own part in that is left out.
    """
    size, dim = min(y.shape[1], DENSITY_POINTS), y.shape[2]
    used = counts.clamp_max(size)
    sample = y
    if size < y.shape[1]:
        rows = torch.arange(size, device=y.device) * counts[:, None] // used[:, None]
        sample = take_rows(y, rows.clamp_max(y.shape[1] - 1))
    count = used.to(y.dtype)[:, None, None]
    variance = 2 * count ** (-2 / dim)
    kernel = (squared_distances(y, sample) / (-2 * variance)).exp() * prefix_mask(used, size)[:, None]
    total = kernel.sum(2, keepdim=True).clamp_min(1) - discount
    return (total / (count * (2 * math.pi * variance) ** (dim / 2))).log()[..., 0]
