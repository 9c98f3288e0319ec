"""Pairwise distances whose gradients stay finite where points coincide."""

import torch
from torch import Tensor

from torch_atgm.tensors import take_rows

# Squared lengths below this count as zero. Points are normalised, and float64 rounding stays below it.
_COINCIDENT = 1e-13


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., m, d) and (..., n, d) -> (..., m, n), by one matrix product. Rounding may dip just below 0."""
    if a.ndim == 4 and b.ndim == 3:  # starts share the points; folding them in avoids tiny products
        return squared_distances(a.flatten(1, 2), b).unflatten(1, a.shape[1:3])
    # Coordinates come first because torch is several times slower along an axis of two or three.
    a, b = a.mT, b.mT
    return torch.cat([a * a, a, torch.ones_like(a)], -2).mT @ torch.cat([torch.ones_like(b), -2 * b, b * b], -2)


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Euclidean distances, flat and just above zero for coincident points."""
    return squared_distances(a, b).clamp_min(_COINCIDENT if a.dtype == torch.float64 else 1e-6).sqrt_()


def apart(lengths: Tensor) -> Tensor:
    """Which of the `distances` join two different places."""
    return lengths > 2 * _COINCIDENT**0.5


def farthest_points(x: Tensor, mask: Tensor, count: int) -> Tensor:
    """(B, count) rows, each as far as can be from those before it. They repeat once the real points run out."""
    gap = torch.full_like(x[..., 0], torch.inf).masked_fill(~mask, -1)
    chosen = []
    for _ in range(count):
        chosen.append(gap.argmax(1, keepdim=True))
        gap = torch.minimum(gap, (x - take_rows(x, chosen[-1])).square().sum(-1))
    return torch.cat(chosen, 1)
