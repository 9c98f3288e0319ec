"""F, the change of the edges' lengths:

    F(P) = -sum_ij P_ij sum_k S_ik kernel(|y_j - z_k| - s |x_i - x_k|),    Z = PY

This is the first objective of "Adaptively Transforming Graph Matching", with two changes. Cauchy's kernel
1 / (1 + r^2 / width^2) replaces the square, so that a wrong neighbour costs only so much. And F is evaluated at each
candidate y_j rather than at the blend z_i. The neighbours z_k are held fixed, and s is the scale from x to y.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.planes import squared_norm
from torch_atgm.gradient import gradient
from torch_atgm.steps.entries import Entries

# In squared widths. It keeps a length's gradient finite where a candidate is a neighbour's partner.
_LEAST_SQUARED = 1e-3


class Lengths(NamedTuple):
    """What F asks of each point, along its K edges."""

    # (d, K, B, m) z_k.
    ends: Tensor
    # (K, B, m): s |x_i - x_k|, and S.
    lengths: Tensor
    weights: Tensor
    # (B, m): the kernel's width, and the nats that a point gains if all of its edges keep their length.
    width: Tensor
    strength: Tensor


def length_discrepancy(p: Tensor, kept: Tensor) -> Tensor:
    """The summands of F, for (B, m, C) P at C candidates, and how much of S each candidate has `kept`."""
    return -p * kept


def length_logits(entries: Entries, asked: Lengths, y: Tensor, place: Tensor) -> Tensor:
    """(B, m, C): minus F's gradient by P. F is linear in P while Z is held, so any P gives the same."""
    # In widths from each point's `place`, the numbers are small, so one product gives |y_j - z_k|^2 even in TF32.
    ends = (asked.ends - place[:, None]) / asked.width
    candidates = (entries.of_columns(y) - entries.of_rows(place)) / entries.of_rows(asked.width)
    ends = torch.cat([-2 * ends, torch.stack([squared_norm(ends), torch.ones_like(asked.lengths)])])
    candidates = torch.cat([candidates, torch.stack([torch.ones_like(candidates[0]), squared_norm(candidates)])])
    squared = ends.permute(2, 3, 1, 0).contiguous() @ candidates.permute(1, 2, 0, 3).contiguous()

    lengths, weights = (part.permute(1, 2, 0)[..., None] for part in (asked.lengths / asked.width, asked.weights))
    errors = squared.clamp_min(_LEAST_SQUARED).sqrt() - lengths
    kept = (weights / torch.addcmul(errors.new_ones(()), errors, errors)).sum(2)
    return gradient(length_discrepancy, torch.zeros_like(kept), kept) * -asked.strength[..., None]
