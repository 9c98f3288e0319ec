"""Coordinates: each set in a frame of its own, and linear maps of a few dimensions.

The maps take the coordinates first, (d, ...). torch is several times faster so than along a last axis of 2 or 3.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.modes import readable

# The distances of scattered points to their nearest vary by more than this share: 0.52 in 2D, and 0.36 in 3D.
EVEN = 0.27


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


def may_coincide(keys: Tensor, mask: Tensor) -> bool:
    """Whether two real points may share their one of the (B, n) `keys`. It is True where that cannot be read."""
    if not readable(keys):
        return True
    ordered = keys.detach().where(mask, torch.nan).sort().values
    return bool((ordered[:, 1:] == ordered[:, :-1]).any())


def squared_norm(vectors: Tensor) -> Tensor:
    return (vectors * vectors).sum(0)


def mapped(vectors: Tensor, linear: Tensor) -> Tensor:
    """(d, ...) row vectors times (d, e, ...) matrices."""
    return (vectors[:, None] * linear).sum(0)


def outer(a: Tensor, b: Tensor) -> Tensor:
    """(d, ...) and (e, ...) -> (d, e, ...)."""
    return a[:, None] * b


def identity(like: Tensor) -> Tensor:
    """(d, d, 1, 1) for (d, ...) vectors."""
    return torch.eye(like.shape[0], dtype=like.dtype, device=like.device)[..., None, None]


def solved(matrix: Tensor, sides: Tensor) -> Tensor:
    """X with `matrix` X = `sides`, for positive definite (d, d, B, m) and for (d, e, B, m), by Gauss-Jordan."""
    system, eye = torch.cat([matrix, sides], 1), identity(matrix)
    for axis in range(matrix.shape[0]):
        column, system = system[:, :1], system[:, 1:]
        row = system[axis] / column[axis]
        system = torch.addcmul(system, eye[:, axis : axis + 1] - column, row)
    return system


def take(values: Tensor, places: Tensor) -> Tensor:
    """(c, B, n) `values` at (..., B, m) `places` along n -> (c, ..., B, m)."""
    channels, batch, n = values.shape
    flat = places + n * torch.arange(batch, device=places.device)[:, None]
    return values.flatten(1).gather(1, flat.reshape(1, -1).expand(channels, -1)).view(channels, *places.shape)
