"""What a unary in any unit and offset is worth, in nats.

A cost u counts as the log-likelihood ratio ``slope * (level - u) / spread`` of a true match against a chance one.
Everything is read from the lowest few costs of each row and column, since only those compete, and so no huge cost matters.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.tensors import take_matched

_RIVALS = 12
# A step between a row's sorted costs that is so many times the usual one leads to a mask, and not to a rival.
_MASK_GAP = 1e3
# Slopes lie on a grid between these, which keeps them flat under small changes of the costs. The least lets features
# start to learn.
_LEAST_SLOPE, _MOST_SLOPE = 1 / 8, 32.0
# How many standard errors of a lead are put down to chance. More ignores weak features; fewer believes noise.
_ACCIDENT = 1.3
# By chance, the lead of a row's best costs deviates by this share of its mean.
_LEAD_DEVIATION = 0.8
# A cost of so many nats is a mask, and all beyond the second are alike. No match gains more than the first either,
# which keeps sums exact in float32.
MASK_NATS, MOST_NATS = 100.0, 1e6


class Tail(NamedTuple):
    """Each (B, 1, 1): the `spread` of chance costs, and by how many spreads true matches lie below their mean."""

    spread: Tensor
    slope: Tensor


def fit_tail(lowest: Tensor, counts: Tensor) -> Tail:
    """From the (B, m, k) `lowest` costs of each row, ascending and +inf where there are fewer, out of (B, m) `counts`.

    The second to the last are taken as the tail of a normal distribution. Chance alone gives the first some lead,
    so it counts only where that is exceeded.
    """
    real = lowest.isfinite()
    lowest = lowest.masked_fill(~real, 0)
    gaps = (lowest.diff(dim=2) * real[..., 1:]).contiguous()
    usual = _lower_quartile(gaps.flatten(1))[:, None, None]
    rivals = real[..., 1:] & ((gaps > _MASK_GAP * usual).cumsum(2) == 0)
    gaps = gaps * rivals

    ranks = torch.arange(1, lowest.shape[2] + 1, dtype=lowest.dtype, device=lowest.device)
    masked = (real[..., 1:] & ~rivals).any(2)
    counts = torch.where(masked, rivals.sum(2) + 1, counts).to(lowest.dtype)
    counts = counts[..., None]
    # Normal scores: of a row of chance costs, and of the chance costs behind a true match that comes first.
    chance = torch.special.ndtri(((ranks - 0.375) / (counts + 0.25)).clamp_max(0.999))
    behind = torch.special.ndtri(((ranks[:-1] - 0.375) / (counts - 0.75).clamp_min(1)).clamp_max(0.999))

    def total(values: Tensor) -> Tensor:
        return values.sum((1, 2), keepdim=True)

    rows, steps = total(rivals[..., :1]).clamp_min(1), chance.diff(dim=2) * rivals
    gap, chance_gap, rest = total(gaps[..., :1]) / rows, total(steps[..., :1]) / rows, total(gaps[..., 1:])
    # One row's worth of the first gap keeps the spread above zero for a hint, whose rivals are all equal.
    spread = (rest + gap) / (total(behind.diff(dim=2) * rivals[..., 1:]) + chance_gap).clamp_min(1e-3)
    spread = torch.maximum(spread, usual / _MASK_GAP / 10)
    with torch.no_grad():
        lead, chance_lead = total(gaps[..., :2]), total(steps[..., :2])
        expected = chance_lead * (total(gaps[..., 2:]) + gap) / (total(steps[..., 2:]) + chance_gap).clamp_min(1e-3)
        errors = (lead / expected - 1) * rows.sqrt() / _LEAD_DEVIATION
        beyond_chance = (errors - _ACCIDENT).nan_to_num(0).clamp(0, 1)
        slope = (gap / spread - total(behind[..., :1] * rivals[..., :1]) / rows).clamp_min(0) * beyond_chance
        slope = torch.where(total(rivals[..., :1]) > 0, slope, _MOST_SLOPE)
    return Tail(spread, _on_grid(slope))


def _on_grid(slope: Tensor) -> Tensor:
    return (slope.clamp(_LEAST_SLOPE, _MOST_SLOPE).log2() * 2).round().div(2).exp2()


@torch.no_grad()
def slope_of(nats: Tensor, indices: Tensor) -> Tensor:
    """(B, 1, 1): the slope that (B, m) partners suggest, from how their (B, m, n) costs rank in their rows.

    For partners that geometry chose, this finds the worth of features too weak to stand out by themselves.
    """
    own, real, matched = take_matched(nats, indices)[..., None], nats < MASK_NATS, indices >= 0
    rank = ((nats < own) & real).sum(2) + ((nats == own) & real).sum(2) / 2
    scores = -torch.special.ndtri((rank.to(nats.dtype) / real.sum(2).clamp_min(1)).clamp(1e-3, 1 - 1e-3)) * matched
    count = matched.sum(1).clamp_min(1)
    mean = scores.sum(1) / count
    # Ranks cannot tell how far the best cost leads, so they understate the slope.
    return _on_grid(1.4 * mean * (1 - 2 * _ACCIDENT**2 / (count * mean.square())).nan_to_num(0, neginf=0).clamp_min(0))[
        :, None, None
    ]


def _lower_quartile(gaps: Tensor) -> Tensor:
    """Of the positive (B, k) `gaps`; 1 where there is none."""
    positive = gaps > 0
    ordered = (
        torch.cat([gaps.masked_fill(~positive, torch.inf), torch.full_like(gaps[:, :1], torch.inf)], 1).sort().values
    )
    return ordered.gather(1, positive.sum(1, keepdim=True) // 4)[:, 0].nan_to_num(posinf=1)


class Weighing(NamedTuple):
    """A cost u is worth ``weight * (u - level)`` nats. All are (B, 1, 1), and `weight` is `slope` over the spread."""

    weight: Tensor
    level: Tensor
    slope: Tensor

    def nats(self, unary: Tensor) -> Tensor:
        return self.weight * torch.minimum(unary - self.level, MOST_NATS / self.weight.detach())


def weigh(unary: Tensor, allowed: Tensor, slope: Tensor | None = None, by_columns: bool = True) -> Weighing:
    """Fit (B, m, n) costs, of which only the `allowed` count, at this `slope` or at the one that they suggest.

    A sample of a matrix's rows cannot be read `by_columns`.
    """
    barred = unary.masked_fill(~allowed, torch.inf)
    least = barred.amin((1, 2), keepdim=True).nan_to_num(posinf=0)
    barred = barred - least
    # A side's points speak only if most of them can have a partner.
    sizes = allowed.any(2).sum(1, keepdim=True), allowed.any(1).sum(1, keepdim=True)
    sides = [
        pad(side, (0, max(0, _RIVALS - side.shape[2])), value=torch.inf)
        .topk(_RIVALS, largest=False)
        .values.masked_fill((2 * own > 3 * other)[..., None] & by_columns, torch.inf)
        for side, own, other in [(barred, *sizes), (barred.mT, *sizes[::-1])][: 1 + by_columns]
    ]
    lowest = torch.cat(sides, 1)
    tail = fit_tail(lowest, torch.cat([allowed.sum(2), allowed.sum(1)][: 1 + by_columns], 1))
    # Where no row's lowest costs differ, whatever stands above them is a mask.
    flat = (lowest.masked_fill(lowest.isinf(), 0).amax(2) <= lowest[..., 0]).all(1)[:, None, None]
    step = barred.detach().masked_fill(barred <= 0, torch.inf).amin((1, 2), keepdim=True)
    spread = torch.where(flat, (step / _MASK_GAP / 10).nan_to_num(posinf=1), tail.spread)
    slope = tail.slope if slope is None else slope
    weight = slope / spread

    # The level makes the likelihood ratio of all but each row's best cost 1 on average.
    excess = torch.minimum(unary - least, MOST_NATS / weight.detach())
    logits = (-weight * excess).masked_fill(~allowed, -MOST_NATS)
    others = logits.scatter(2, logits.argmax(2, keepdim=True), -MOST_NATS).flatten(1).logsumexp(1)
    count = (allowed.sum((1, 2)) - allowed.any(2).sum(1)).clamp_min(1).to(unary.dtype)
    level = (count.log() - others).clamp_max(MASK_NATS)[:, None, None]
    return Weighing(weight, least + level / weight, slope)


def descriptor_costs(x_features: Tensor, y_features: Tensor) -> Tensor:
    """(..., m, c) and (..., n, c) -> (..., m, n) squared distances, which for bits are Hamming's."""
    norms = x_features.square().sum(-1)[..., :, None] + y_features.square().sum(-1)[..., None, :]
    return norms - 2 * (x_features @ y_features.mT)
