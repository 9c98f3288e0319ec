"""Costs of single matches, and the rates at which they count."""

import torch
from torch import Tensor

from torch_atgm.tensors import to_matrix

# The rates that the caller's numbers are stated in: nats per unit of `unary` at `unary_scale=1`, the shares of F and
# G beside the prior's 1, and the `unmatched_cost` at which a match must be as likely as not.
UNARY_NATS, EDGE_SHARE, SHIFT_SHARE, NEUTRAL_COST = 4.0, 0.15, 0.25, 3.0


def descriptor_costs(x_features: Tensor, y_features: Tensor) -> Tensor:
    """(..., m, c) and (..., n, c) -> (..., m, n) squared distances, which for bits are Hamming's."""
    norms = x_features.square().sum(-1)[..., :, None] + y_features.square().sum(-1)[..., None, :]
    return norms - 2 * (x_features @ y_features.mT)


def centred_features(x_features: Tensor, x_mask: Tensor, y_features: Tensor, y_mask: Tensor) -> tuple[Tensor, Tensor]:
    """About one real descriptor, which keeps distances exact far from the origin; 0 in the padding."""
    dtype = torch.promote_types(torch.promote_types(x_features.dtype, y_features.dtype), torch.float32)
    x, y = x_features.to(dtype), y_features.to(dtype)
    first = (x_mask & (x_mask.cumsum(1) == 1))[..., None]
    origin = x.detach().masked_fill(~first, 0).sum(1, keepdim=True)
    return (x - origin).masked_fill(~x_mask[..., None], 0), (y - origin).masked_fill(~y_mask[..., None], 0)


def with_known(known: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """The (B, m) `known` partners as a matrix, and the (B, m, n) entries that are `allowed` beside them."""
    certain = to_matrix(known, allowed.shape[2], torch.bool)
    taken = certain.any(2, keepdim=True) | certain.any(1, keepdim=True)
    return certain, certain | (allowed & ~taken)
