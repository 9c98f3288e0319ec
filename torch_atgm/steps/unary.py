"""A unary in any unit and offset, as scores that the network can read.

Only the lowest costs of each row and column are read, since only those compete, and so no huge cost matters. The
unit is the usual step between a point's rivals: its second best cost, its third best, and so on.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, pad

from torch_atgm.tensors import largest

_RANKS = 6
# A step between a row's sorted costs that is so many times the usual one leads to a mask, and not to a rival.
MASK_GAP = 1e3
# No score goes beyond this, which keeps sums exact in float32.
_MOST = 1e4


class Steps(NamedTuple):
    """The (B, r, k) `gaps` between sorted costs, and which of them lead to `rivals`; the others are 0.

    Costs that take two values for each point, (B, 1, 1) `two_valued`, are a hint or a mask and no measurement.
    """

    gaps: Tensor
    rivals: Tensor
    two_valued: Tensor


class Scores(NamedTuple):
    """(B, m, n) `values`, higher is better. Each row has its `best` and `second` best, and the mean of its rivals,
    `row_level`; these are (B, m). `column_level` is (B, n)."""

    values: Tensor
    best: Tensor
    second: Tensor
    row_level: Tensor
    column_level: Tensor


def total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def highest(merits: Tensor, count: int) -> Tensor:
    """Each row's `count` highest, descending, and -inf for those it lacks."""
    return _padded(largest(merits, count)[0], count)


def _padded(values: Tensor, count: int) -> Tensor:
    return pad(values, (0, count - values.shape[2]), value=-torch.inf)


def _lower_quartile(gaps: Tensor) -> Tensor:
    """Of the positive (B, k) `gaps`; 1 where there is none."""
    positive = gaps > 0
    ordered = pad(gaps.masked_fill(~positive, torch.inf), (0, 1), value=torch.inf)
    ordered = ordered.topk(gaps.shape[1] // 4 + 1, largest=False).values
    return ordered.gather(1, positive.sum(1, keepdim=True) // 4)[:, 0].nan_to_num(posinf=1)


def steps_between(low: Tensor) -> Steps:
    """For (B, r, k + 1) sorted costs."""
    real = low.isfinite()
    finite, real = low.masked_fill(~real, 0), real[..., 1:]
    gaps = (finite[..., 1:] - finite[..., :-1]) * real
    usual = _lower_quartile(gaps.detach().flatten(1))[:, None, None]
    rivals = real & ((gaps > MASK_GAP * usual).cumsum(2) == 0)
    rises = (gaps > 0).sum(2, keepdim=True)
    two_valued = (rises.amax(1, keepdim=True) == 1) & (total(rises) < total(real))
    return Steps(gaps * rivals, rivals, two_valued)


def _agreement(rows: Tensor, columns: Tensor, open_rows: Tensor, open_columns: Tensor) -> Tensor:
    """(B, 1, 1) from 0 to 1: whether nearly all of the favourites, (B, m) `rows` and (B, n) `columns`, are mutual.

    Features of few dimensions lead their rivals no more than noise does, but noise agrees only half of the time.
    """
    m, n = (side.sum(1).clamp_min(1) for side in (open_rows, open_columns))
    own = torch.arange(rows.shape[1], device=rows.device)
    mutual, fewer = ((columns.gather(1, rows) == own) & open_rows).sum(1), torch.minimum(m, n)
    errors = (mutual - m * n / (m + n - 1)) / (fewer / 8).sqrt()
    return ((errors - 3).clamp(0, 1) * (mutual >= 0.94 * fewer))[:, None, None]


def scores_of(unary: Tensor, allowed: Tensor, fit: bool) -> Scores:
    """Without `fit`, the `unary` is in nats and keeps its unit and offset."""
    merits, m = torch.where(allowed, -unary, -torch.inf), unary.shape[1]
    sides = largest(merits, _RANKS), largest(merits.mT, _RANKS)
    low = -torch.cat([_padded(values, _RANKS) for values, _ in sides], 1)
    gaps, rivals, two_valued = steps_between(low)
    # A point without rivals has no level of its own.
    contested = rivals[..., :1]
    first = low[..., :1].masked_fill(~low[..., :1].isfinite(), 0)
    levels = first + (gaps.cumsum(2) * rivals).sum(2, keepdim=True) / rivals.sum(2, keepdim=True).clamp_min(1)

    origin, unit = torch.zeros_like(levels[:, :1]), torch.ones_like(levels[:, :1])
    if fit:
        least = low.amin((1, 2), keepdim=True).nan_to_num(posinf=0)
        speaking = contested & (first - least <= MASK_GAP * gaps.amax((1, 2), keepdim=True))
        origin = least + total((levels - least) * speaking) / total(speaking).clamp_min(1)
        # One row's worth of the first gap keeps the unit above zero where rivals are few.
        lead = total(gaps[..., :1]) / total(contested).clamp_min(1)
        unit = (_RANKS - 2) * (total(gaps[..., 1:]) + lead) / (total(rivals[..., 1:]) + 1)
        favourites = [places[..., 0] for _, places in sides] + [values[..., 0].isfinite() for values, _ in sides]
        unit = unit / (1 + 3 * _agreement(*favourites).to(unit.dtype))
        # Where no point's best costs differ, whatever stands above them is a mask.
        rise = 1 / (merits + least).detach().reciprocal_().nan_to_num_(posinf=0, neginf=0).amin((1, 2), keepdim=True)
        unit = torch.where((unit > 0) & ~two_valued, unit, (rise.abs() / MASK_GAP).nan_to_num(posinf=1))

    def scored(costs: Tensor) -> Tensor:
        return hardtanh((costs + -origin) * (-1 / unit), -_MOST, _MOST)

    best, second, levels = (scored(torch.cat([first, first + gaps[..., :1], levels], 2))).unbind(2)
    levels = levels * contested[..., 0]
    return Scores(scored(unary), best[:, :m], second[:, :m], levels[:, :m], levels[:, m:])
