"""Geometry with the coordinates first, (d, ...). torch is several times faster so than along a last axis of 2 or 3."""

import torch
from torch import Tensor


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
