"""Soft assignment."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

Shape = Literal["wide", "square", "tall", "partial"]

# The log-probability of a padded or forbidden entry: its exponential is 0, and a loss on it is finite.
IMPOSSIBLE = -1e4
# The least exponent bounds the scalings, whose products the precision must hold.
_FLOORS = {torch.float64: -80.0, torch.float32: -18.0}
# The least probability that float32 can tell from rounding in a sum of 1. No match is surer than 1 minus this.
_LEAST = 1e-6
# The share of its dustbin that a column keeps when its matches already fill it.
_KEPT_DUSTBIN = 1e-4


class SoftAssignment(NamedTuple):
    """Log-probabilities: (B, m, n) of each match, and (B, m) and (B, n) of having no partner."""

    log_probs: Tensor
    x_unmatched: Tensor
    y_unmatched: Tensor


def proper(log_probs: Tensor, allowed: Tensor, partial: bool, log_dustbin: Tensor | None = None) -> SoftAssignment:
    """From (B, m, n) `log_probs` whose rows sum to at most 1. Every value is finite, and so is a loss on 1 - p.

    A few rounds of Sinkhorn's algorithm can leave a column's sum above 1. With `partial` it is scaled down, and the
    rows' dustbins take the difference. The columns' own (B, n) `log_dustbin` keeps a gradient alive there.
    """
    log_probs = hardtanh(log_probs, IMPOSSIBLE, -_LEAST).where(allowed, IMPOSSIBLE)
    p = log_probs.exp()
    sums = p.sum(1)
    if not partial:
        return SoftAssignment(log_probs, (1 - p.sum(2)).clamp_min(_LEAST).log(), (1 - sums).clamp_min(_LEAST).log())
    margin = _LEAST if log_dustbin is None else _LEAST + _KEPT_DUSTBIN * log_dustbin.clamp_max(0).exp()
    totals = sums.clamp_min(1) + margin
    rows = (p / totals[:, None]).sum(2)
    y_unmatched = (((1 - sums).clamp_min(0) + margin) / totals).log()
    log_probs = torch.sub(log_probs, totals.log()[:, None]).where(allowed, IMPOSSIBLE)
    return SoftAssignment(log_probs, (1 - rows).clamp_min(_LEAST).log(), y_unmatched)


def log_sinkhorn(logits: Tensor, allowed: Tensor, shape: Shape, iterations: int) -> Tensor:
    """Log-probabilities from (..., m, n) `logits`, of which only the `allowed` count.

    Rows sum to 1 when `shape` is wide or square, and columns when it is tall or square; other sums are at most 1.
    For partial, having no partner is one more choice, with a logit of 0. The last step is always on the side whose
    sum is fixed (rows, for partial), so that side is exact and the other approximate.

    The largest logit of each row is taken out in log space. The iterations then only rescale two vectors, so the
    backward pass keeps one m x n matrix however many there are.
    """
    if shape == "tall":
        return log_sinkhorn(logits.mT, allowed.mT, "wide", iterations).mT
    barred, floor = ~allowed, _FLOORS[logits.dtype]
    tiny = math.exp(1.7 * floor)
    top = logits.detach().masked_fill(barred, -torch.inf).amax(-1, keepdim=True)
    top = top.clamp_min(0) if shape == "partial" else top.nan_to_num(neginf=0)
    logits = (logits - top).masked_fill(barred, IMPOSSIBLE)
    kernel = logits.clamp_min(floor).exp() * allowed
    slack = (-top).clamp_min(floor).exp() if shape == "partial" else torch.full_like(top, tiny)

    # Flat batches of row vectors leave autograd the fewest nodes.
    kernel, slack = kernel[None].flatten(0, -3), slack.mT[None].flatten(0, -3)
    transposed = kernel.mT
    row = (transposed.sum(1, keepdim=True) + slack).reciprocal()
    for _ in range(iterations):
        column = torch.bmm(row, kernel).clamp_min(tiny if shape == "square" else 1).reciprocal()
        row = torch.baddbmm(slack, column, transposed).reciprocal()
    scalings = (column.log() + row.log().mT).view(logits.shape)
    return (logits + scalings).masked_fill(barred, IMPOSSIBLE).clamp_max(0)
