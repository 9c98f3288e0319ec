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
from torch_atgm.steps.neighbours import COINCIDENT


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


def length_discrepancy(p: Tensor, kernels: Tensor, weights: Tensor) -> Tensor:
    """F, for (B, m, C) P at C candidates, their (K, B, m, C) `kernels`, and `weights` S."""
    return -(p * (kernels * weights[..., None]).sum(0)).sum()


def length_logits(entries: Entries, asked: Lengths, y: Tensor) -> Tensor:
    """(B, m, C): minus F's gradient by P. F is linear in P while Z is held, so any P gives the same."""
    spans = entries.of_columns(y)[:, None] - asked.ends[..., None]
    errors = (squared_norm(spans).clamp_min(COINCIDENT).sqrt() - asked.lengths[..., None]) / asked.width[..., None]
    kernels = (errors * errors + 1).reciprocal()
    return gradient(length_discrepancy, torch.zeros_like(kernels[0]), kernels, asked.weights * -asked.strength)
