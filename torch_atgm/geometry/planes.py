"""Geometry with the coordinates first, (d, ...). torch is several times faster so than along a last axis of 2 or 3."""

import torch
from torch import Tensor

# Points are normalised, so a squared distance below this is rounding.
_COINCIDENT = 1e-9


def nearness(points: Tensor) -> Tensor:
    """(d, B, m) -> (B, m, m): 1 over the squared distance, and 0 between copies of a point."""
    gaps = [axis[:, :, None] + (-axis)[:, None] for axis in points]
    squared = gaps[0] * gaps[0]
    for gap in gaps[1:]:
        squared = squared.add_(gap * gap)
    return squared / (squared * squared).add_(_COINCIDENT**2)


def exact_product(a: Tensor, b: Tensor) -> Tensor:
    """(c, B, m) and (c, B, n) -> (B, m, n). TF32 would round away the difference between near points."""
    a, b = a.permute(1, 2, 0), b.transpose(0, 1)
    return torch.bmm(a.double(), b.double()).to(a.dtype) if a.is_cuda else torch.bmm(a, b)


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
