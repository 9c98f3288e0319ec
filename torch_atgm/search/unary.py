"""What a unary in any unit and offset is worth, in nats.

Its unit is the *lead*: how far, on average, a point's best cost lies below its third best. A cost u then counts as
the log-likelihood ratio ``slope * (level - u) / lead`` of a true match against a chance one. Only the lowest costs
of each row and column are read, since only those compete, and so no huge cost matters.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_atgm.assignment.sinkhorn import Shape, log_sinkhorn
from torch_atgm.search.constants import UNARY
from torch_atgm.tensors import take_matched

_RIVALS = 12
# A step between a row's sorted costs that is so many times the usual one leads to a mask, and not to a rival.
_MASK_GAP = 1e3
# By chance, a row's lead deviates by this share of its mean.
_LEAD_DEVIATION = 0.8
_MOST_SLOPE = 1024.0
# A cost of so many nats is a mask, and all beyond the second are alike. No match gains more than the first either,
# which keeps sums exact in float32.
MASK_NATS, MOST_NATS = 100.0, 1e6


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def _lower_quartile(gaps: Tensor) -> Tensor:
    """Of the positive (B, k) `gaps`; 1 where there is none."""
    positive = gaps > 0
    ordered = pad(gaps.masked_fill(~positive, torch.inf), (0, 1), value=torch.inf)
    ordered = ordered.topk(gaps.shape[1] // 4 + 1, largest=False).values
    return ordered.gather(1, positive.sum(1, keepdim=True) // 4)[:, 0].nan_to_num(posinf=1)


@torch.no_grad()
def _tail_slope(gaps: Tensor, rivals: Tensor, counts: Tensor) -> Tensor:
    """Nats per unit of cost, if the `rivals` among (B, r) `counts` costs are the tail of a normal distribution.

    (B, r, k) `gaps` are the steps between each row's lowest costs. Chance alone gives the best cost some lead, so it
    counts only where that is exceeded.
    """
    ranks = torch.arange(1, gaps.shape[2] + 2, dtype=gaps.dtype, device=gaps.device)
    counts = counts[..., None].to(gaps.dtype)
    # Normal scores: of a row of chance costs, and of the chance costs behind a true match that comes first.
    steps = torch.special.ndtri(((ranks - 0.375) / (counts + 0.25)).clamp_max(0.999)).diff(dim=2) * rivals
    behind = torch.special.ndtri(((ranks[:-1] - 0.375) / (counts - 0.75).clamp_min(1)).clamp_max(0.999))
    rows = _total(rivals[..., :1]).clamp_min(1)
    gap, chance_gap = _total(gaps[..., :1]) / rows, _total(steps[..., :1]) / rows
    # One row's worth of the first gap keeps a spread above zero for a hint, whose rivals are all equal.
    spread = (_total(gaps[..., 1:]) + gap) / (_total(behind.diff(dim=2) * rivals[..., 1:]) + chance_gap)
    expected = _total(steps[..., :2]) * (_total(gaps[..., 2:]) + gap) / (_total(steps[..., 2:]) + chance_gap)
    errors = (_total(gaps[..., :2]) / expected - 1) * rows.sqrt() / _LEAD_DEVIATION
    separation = gap / spread - _total(behind[..., :1] * rivals[..., :1]) / rows
    return (separation / spread * (errors - UNARY.accident).clamp(0, 1)).nan_to_num(0)


class Weighing(NamedTuple):
    """A cost u is worth ``weight * (u - level)`` nats. Both are (B, 1, 1)."""

    weight: Tensor
    level: Tensor


class FittedUnary:
    """(B, m, n) costs, of which only the `allowed` count. A sample of a matrix's rows cannot be read `by_columns`.

    `slope`, (B, 1, 1), is what the costs show by themselves. It lies on a grid, so it is flat under small changes.
    """

    def __init__(self, unary: Tensor, allowed: Tensor, by_columns: bool = True) -> None:
        self._unary, self._allowed = unary, allowed
        barred = unary.masked_fill(~allowed, torch.inf)
        self._least = barred.amin((1, 2), keepdim=True).nan_to_num(posinf=0)
        barred = barred - self._least
        sides = [barred, barred.mT][: 1 + by_columns]
        lowest = [
            pad(side, (0, max(0, _RIVALS - side.shape[2])), value=torch.inf).topk(_RIVALS, largest=False).values
            for side in sides
        ]
        counts = [allowed.sum(2), allowed.sum(1)][: 1 + by_columns]
        if by_columns:  # a side's points speak only if most of them can have a partner
            m, n = ((count > 0).sum(1)[:, None, None] for count in counts)
            lowest = [lowest[0].masked_fill(2 * m > 3 * n, torch.inf), lowest[1].masked_fill(2 * n > 3 * m, torch.inf)]
        real = (low := torch.cat(lowest, 1)).isfinite()
        gaps = low.masked_fill(~real, 0).diff(dim=2) * real[..., 1:]
        usual = _lower_quartile(gaps.detach().flatten(1))[:, None, None]
        self._rivals = real[..., 1:] & ((gaps > _MASK_GAP * usual).cumsum(2) == 0)
        self._gaps = gaps * self._rivals
        self._counts = torch.where(
            (real[..., 1:] & ~self._rivals).any(2), self._rivals.sum(2) + 1, torch.cat(counts, 1)
        )
        lead = _total(self._gaps[..., :2]) / _total(self._rivals[..., :1]).clamp_min(1)
        # Where no point's best costs differ, whatever stands above them is a mask.
        self._flat = lead <= 0
        # Costs that take two values for each point are a hint or a mask, and no measurement.
        steps = (gaps > 0).sum(2, keepdim=True)
        self._two_valued = (steps.amax(1, keepdim=True) == 1) & (_total(steps) < _total(real[..., 1:]))
        step = barred.detach().masked_fill(barred <= 0, torch.inf).amin((1, 2), keepdim=True)
        self._lead = torch.where(self._flat, (step / _MASK_GAP / 10).nan_to_num(posinf=1), lead)

    @cached_property
    def slope(self) -> Tensor:
        slope = _tail_slope(self._gaps, self._rivals, self._counts) * self._lead.detach()
        slope = (slope.clamp(UNARY.least_slope, _MOST_SLOPE).log2() * 2).round().div(2).exp2()
        return slope.masked_fill(self._two_valued, _MOST_SLOPE)

    @property
    def trusting(self) -> Tensor:
        return self.slope.clamp_min(UNARY.slopes[-1])

    @property
    def doubting(self) -> Tensor:
        """The least slope, unless the costs are beyond doubt."""
        return self.slope.masked_fill(self.slope < UNARY.certain_slope, UNARY.least_slope)

    @cached_property
    def _leads(self) -> Tensor:
        """The costs in leads above the least."""
        return torch.minimum(self._unary - self._least, MOST_NATS * self._lead.detach()) / self._lead

    def trusted_slope(self, nats: float) -> Tensor:
        """The slope at which a standard deviation of all the costs, masks aside, is worth `nats`; or its own, if more.

        A network can set that deviation without moving any match, so it keeps a temperature of its own.
        """
        usual = (self._allowed & (self._leads < _MASK_GAP / 10)).to(self._leads.dtype)
        count = _total(usual).clamp_min(1)
        variance = _total(((self._leads - _total(self._leads * usual) / count) * usual).square()) / count
        return torch.maximum(nats * variance.clamp_min(0.01).rsqrt(), self.slope)

    def _level(self, nats: Tensor) -> Tensor:
        """It makes the likelihood ratio of all but each row's best cost 1 on average."""
        allowed, logits = self._allowed, (-nats).masked_fill(~self._allowed, -MOST_NATS)
        others = logits.scatter(2, logits.argmax(2, keepdim=True), -MOST_NATS).flatten(1).logsumexp(1)
        count = (allowed.sum((1, 2)) - allowed.any(2).sum(1)).clamp_min(1).to(nats.dtype)
        return (count.log() - others).clamp_max(MASK_NATS)[:, None, None]

    def nats(self, slope: Tensor) -> Tensor:
        nats = (slope * self._leads).clamp_max(MOST_NATS)
        return nats - self._level(nats)

    def weighing(self, slope: Tensor) -> Weighing:
        weight = slope / self._lead
        return Weighing(weight, self._least + self._level((slope * self._leads).clamp_max(MOST_NATS)) / weight)

    @torch.no_grad()
    def best_slope(self, indices: Tensor, geometry: Tensor, shape: Shape) -> Tensor:
        """The slope at which one of the (B, S, m) candidates, whose energies by `geometry` are (B, S), is likeliest.

        Features of few dimensions lead no more than chance does, so they cannot vouch for themselves. But the match
        that noise prefers fits no warp, and geometry's match owes nothing to noise.
        """
        slopes = torch.maximum(self.slope, self.slope.new_tensor([0, *UNARY.slopes])[:, None])
        slopes = torch.cat([slopes, self.doubting], 1)[..., None]
        allowed = self._allowed[:, None]
        soft = log_sinkhorn(-slopes * self._leads[:, None], allowed, "wide" if shape == "partial" else shape, 4)
        sizes = self._allowed.any(2).sum(1), self._allowed.any(1).sum(1)
        soft = soft.clamp_min(-10) + torch.maximum(*sizes).to(soft.dtype).log()[:, None, None, None]
        gains = take_matched(soft[:, :, None], indices[:, None].expand(-1, slopes.shape[1], -1, -1)).sum(3)
        raised, lowered = ((sign * (slopes[..., 0, 0] - self.slope[:, 0])) > 0 for sign in (1, -1))
        merit = (
            (UNARY.trust * gains - geometry[:, None]).amax(2) - UNARY.scepticism * raised - UNARY.conviction * lowered
        )
        return slopes.take_along_dim(merit.argmax(1)[:, None, None, None], 1)[:, 0]
