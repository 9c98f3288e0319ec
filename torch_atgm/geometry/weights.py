"""The default weights of F and G. Their overall size never matters, and neither does the diagonal."""

import torch
from torch import Tensor

from torch_atgm.tensors import outer_mask

# In RMS radii. Without it, one near-duplicate point would take all the weight.
_SOFTENING = 0.1


def non_edges(mask: Tensor) -> Tensor:
    """(B, m, m), True on the diagonal and in the padding."""
    return torch.eye(mask.shape[1], dtype=torch.bool, device=mask.device) | ~outer_mask(mask, mask)


def on_edges(weights: Tensor, mask: Tensor) -> Tensor:
    return weights.masked_fill(non_edges(mask), 0)


def symmetric_weights(weights: Tensor, mask: Tensor) -> Tensor:
    """The caller's (B or 1, m, m) weights on real edges, with a largest of 1."""
    weights = torch.where(non_edges(mask), 0, weights)
    weights = weights + weights.mT
    largest = weights.amax((1, 2), keepdim=True) if weights.numel() else weights
    return weights / torch.where(largest > 0, largest, 1)


def default_edge_weights(lengths: Tensor, mask: Tensor) -> Tensor:
    """Where learned S starts: 1 / (length + 0.1)."""
    return (lengths + _SOFTENING).masked_fill_(non_edges(mask), torch.inf).reciprocal_()


def default_shift_weights(lengths: Tensor, mask: Tensor) -> Tensor:
    """Where learned S-bar starts: 1 / (length + 0.1)^4, which is dense yet local and needs no triangulation."""
    return default_edge_weights(lengths, mask).square().square_()
