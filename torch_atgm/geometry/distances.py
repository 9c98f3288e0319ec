"""Pairwise distances whose gradients stay finite where points coincide."""

import torch
from torch import Tensor

# Squared lengths below this count as zero. Points are normalised, and float64 rounding stays below it.
_COINCIDENT = 1e-13


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., m, d) and (..., n, d) -> (..., m, n), by one matrix product. Rounding may leave entries just below 0."""
    if a.ndim == 4 and b.ndim == 3:  # starts share one b; folding them into the rows avoids tiny products
        return squared_distances(a.movedim(3, 1).flatten(2).mT, b).unflatten(1, a.shape[1:3])
    # Coordinates first: torch is several times slower along an axis of two or three.
    a, b = a.mT.contiguous(), b.mT.contiguous()
    left = torch.cat([a, (a * a).sum(-2, keepdim=True), torch.ones_like(a[..., :1, :])], -2)
    right = torch.cat([-2 * b, torch.ones_like(b[..., :1, :]), (b * b).sum(-2, keepdim=True)], -2)
    return left.mT @ right


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Euclidean distances, flat and just above zero for coincident points."""
    return squared_distances(a, b).clamp_min(_COINCIDENT).sqrt_()


def apart(lengths: Tensor) -> Tensor:
    """Which of the `distances` join two different places."""
    return lengths > 2 * _COINCIDENT**0.5
