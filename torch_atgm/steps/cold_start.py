"""The steps' oracle without a warm start, for the other methods."""

import math

import torch
from torch import Tensor

from torch_atgm.assignment.soft import IMPOSSIBLE, Shape
from torch_atgm.steps.oracle import Margin, sinkhorn
from torch_atgm.steps.support import Candidates, Entries

# The least exponent. The scalings must grow further than from a warm start.
_COLD_FLOORS = {torch.float64: -80.0, torch.float32: -18.0}


def log_sinkhorn(logits: Tensor, allowed: Tensor, shape: Shape, iterations: int) -> Tensor:
    """Log-probabilities from (..., m, n) `logits`, of which only the `allowed` count.

    Rows sum to 1 when `shape` is wide or square, and columns when it is tall or square; other sums are at most 1.
    For partial, having no partner is one more choice for each row.
    """
    if shape == "tall":
        return log_sinkhorn(logits.mT, allowed.mT, "wide", iterations).mT
    flat, floor = logits[None].flatten(0, -3), _COLD_FLOORS[logits.dtype]
    candidates = Candidates(Entries(), allowed.expand_as(logits).reshape(flat.shape))
    margins, duals = (Margin(shape == "partial"), Margin(False, shape != "square")), flat.new_zeros(flat.shape[::2])
    match = sinkhorn(candidates, flat, duals, margins, iterations, floor, math.exp(1.7 * floor))
    return match.log_probs.view(logits.shape).masked_fill(~allowed, IMPOSSIBLE).clamp_max(0)
