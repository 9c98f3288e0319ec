"""Squared distances between descriptors."""

import torch
from torch import Tensor

from torch_atgm.modes import readable


def descriptor_costs(x_features: Tensor, y_features: Tensor) -> Tensor:
    """(..., m, c) and (..., n, c) -> (..., m, n) squared distances, which for bits are Hamming's."""
    norms = x_features.square().sum(-1)[..., :, None] + y_features.square().sum(-1)[..., None, :]
    return norms - 2 * (x_features @ y_features.mT)


def centred_features(x_features: Tensor, x_mask: Tensor, y_features: Tensor, y_mask: Tensor) -> tuple[Tensor, Tensor]:
    """About one real descriptor, which keeps distances exact far from the origin; 0 in the padding."""
    dtype = torch.promote_types(torch.promote_types(x_features.dtype, y_features.dtype), torch.float32)
    x, y = x_features.to(dtype), y_features.to(dtype)
    if readable(x) and x.shape[1] and x_mask.all() and y_mask.all():
        return x - x[:, :1].detach(), y - x[:, :1].detach()
    first = (x_mask & (x_mask.long().cumsum(1) == 1))[..., None]
    origin = x.detach().masked_fill(~first, 0).sum(1, keepdim=True)
    return (x - origin).masked_fill(~x_mask[..., None], 0), (y - origin).masked_fill(~y_mask[..., None], 0)
