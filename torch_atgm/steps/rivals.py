"""What the best few scores of each point say, and the standardised scores (s - origin) / unit.

Only the best few scores of each row and column are read, since only those compete. A point's *rivals* are its second
best, third best and so on. The origin is the mean score of a rival, and the unit is set by the gaps between rivals.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, pad

from torch_atgm.modes import is_exporting, readable
from torch_atgm.steps.pairs import Pairs, ScoreMatrix
from torch_atgm.steps.strangers import stranger_cost
from torch_atgm.steps.support import Candidates, Entries, best_by_score, candidates_at, transposed

# How many scores of each row and column are read.
_RANKS = 6
# A gap between sorted costs that is so many times the usual one leads to a mask, and not to a rival.
MASK_GAP = 1e3
# Gaps that differ by less than this share are one value, but for rounding.
_SAME_GAP = 1e-2
# A point whose rivals lie so many times farther from the best score than is usual has no part in the origin and unit.
_OUTLYING = 20.0
# Where scores in nats lose their offset, a rival is worth this much, about as among true log-likelihood ratios.
_RIVAL_NATS = 2.0
# Their rivals span about a nat. Flatter scores cannot tell who has no partner, so slack costs up to so many nats more.
_SLACK_NATS = 4.0
# No standardised score goes beyond this, which keeps sums exact in float32.
_MOST = 1e4
# The points of a set that is more than so many times as large as the other have too few rivals to tell their level.
_LOPSIDED = 3.0
# Mutual best matches count as proof from this share on, if that is so many standard errors above chance.
_MUTUAL_SHARE, _MUTUAL_ERRORS = 0.94, 3.0
# The scores are then so many times sharper.
_MUTUAL_GAIN = 4.0
# Without any rival, the unit is so many times the spread of the points' best costs.
_UNKNOWN_SPREADS = 16.0
# Three rounds find a quartile of any float32 to a thousandth.
_LOG_RANGE, _BINS, _COUNTING_ROUNDS = 88.0, 64, 3


class Gaps(NamedTuple):
    """The (B, r, k) `gaps` between sorted costs, and which of them lead to `rivals`; the others are 0.

    Costs that take two values for each point, (B, 1, 1) `two_valued`, are a hint or a mask and no measurement.
    """

    gaps: Tensor
    rivals: Tensor
    two_valued: Tensor


class Unary(NamedTuple):
    """Standardised scores, with the statistics of them that the network reads."""

    scores: ScoreMatrix
    # (B, 1, 1), or None where the scores keep their own.
    origin: Tensor | None
    unit: Tensor | None
    # Each row's best columns, and each column's best rows.
    best: Candidates
    best_rows: Candidates
    # (B, m): each row's two best scores, and the mean of its rivals. The same mean for each column is (B, n).
    first: Tensor
    second: Tensor
    row_level: Tensor
    column_level: Tensor
    # (B, 1) nats that every match gains over the slack of a full match.
    slack_cost: Tensor | float
    # (B, 1, 1): a pair whose standardised score is below this is no match.
    floor: Tensor | None

    def at(self, entries: Entries) -> Tensor:
        return _standardised(entries.of_scores(self.scores), self.origin, self.unit)


def _standardised(scores: Tensor, origin: Tensor | None, unit: Tensor | None) -> Tensor:
    centred = scores if origin is None else scores - origin
    return centred if unit is None else hardtanh(centred * unit.reciprocal(), -_MOST, _MOST)


def total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def padded_to(values: Tensor, count: int) -> Tensor:
    """(B, r, k) sorted scores, with -inf for the ranks up to `count` that they lack."""
    return values if values.shape[2] == count else pad(values, (0, count - values.shape[2]), value=-torch.inf)


def _lower_quartile(values: Tensor) -> Tensor:
    """(B, 1, 1), of the positive `values`; 1 where there is none."""
    values = values.detach().flatten(1)
    positive = values > 0
    if is_exporting():
        return _quartile_by_counting(values, positive)[..., None]
    ordered = values.where(positive, torch.inf).sort().values
    return ordered.gather(1, positive.sum(1, keepdim=True) // 4).nan_to_num(posinf=1)[..., None]


def _quartile_by_counting(values: Tensor, positive: Tensor) -> Tensor:
    """An exported sort is a TopK of all values, which TensorRT refuses. This narrows the quartile's logarithm down."""
    logs, rank = values.log().where(positive, torch.inf)[..., None], positive.sum(1, keepdim=True) // 4
    low, width = torch.full_like(values[:, :1], -_LOG_RANGE), 2 * _LOG_RANGE
    for _ in range(_COUNTING_ROUNDS):
        width /= _BINS
        walls = low + width * torch.arange(1, _BINS, device=values.device).to(values.dtype)
        low = low + width * ((logs < walls[:, None]).sum(1) <= rank).sum(1, keepdim=True).to(values.dtype)
    return low.exp().where(positive.any(1, keepdim=True), 1)


def gaps_between(costs: Tensor) -> Gaps:
    """For (B, r, k + 1) ascending `costs`, of which the last may be +inf."""
    real = costs < torch.inf
    finite, real = costs.where(real, 0), real[..., 1:]
    gaps = (finite[..., 1:] - finite[..., :-1]).where(real, 0)
    usual = _lower_quartile(gaps)
    rivals = real & ((gaps > MASK_GAP * usual).cumsum(2) == 0)
    rises = (gaps > 0).sum(2, keepdim=True)
    two_valued = (rises.amax(1, keepdim=True) == 1) & (total(rises) < total(real))
    # The best few costs of repeated keypoints take two values as well, but each point has a gap of its own.
    two_valued = two_valued & (4 * total((gaps - usual).abs() <= _SAME_GAP * usual) >= total(rises))
    return Gaps(gaps.where(rivals, 0), rivals, two_valued)


def has_fitted_origin(pairs: Pairs) -> bool:
    """Whether the scores' offset is taken out. It means nothing in a full match, unless a network learned it."""
    return pairs.fit_scores or not (pairs.partial or pairs.learns)


def lone_pairs(pairs: Pairs) -> Tensor | None:
    """(B,): where a set lies at one place, and so has no geometry. None if no pair is such, or if a network learns."""
    if pairs.learns or not pairs.x.shape[2]:
        return None
    lone = (pairs.x.detach().square().sum((1, 2)) == 0) | (pairs.y.detach().square().sum((1, 2)) == 0)
    return None if readable(lone) and not lone.any() else lone


def _sorted_costs(scores: ScoreMatrix, rows: Candidates, columns: Candidates) -> Tensor:
    """(B, m + n, k): minus the best scores of each "point", which from here on is a row or a column."""
    by_rows = rows.entries.of_scores(scores).where(rows.allowed, -torch.inf)[..., :_RANKS]
    by_columns = columns.entries.of_scores(transposed(scores)).where(columns.allowed, -torch.inf)
    return -torch.cat([padded_to(by_rows, _RANKS), padded_to(by_columns, _RANKS)], 1)


def _telling_costs(pairs: Pairs, scores: ScoreMatrix, costs: Tensor) -> Tensor:
    """These `costs`. But where `max_shift` or known pairs leave most points no rival, those that they bar serve."""
    if not pairs.fit_scores or (pairs.reach is None and pairs.known is None):
        return costs
    real = costs < torch.inf
    lacks_rivals = 2 * total(real[..., 1:2]) < total(real[..., :1])
    if readable(costs) and not lacks_rivals.any():
        return costs
    unbarred = _sorted_costs(scores, *best_by_score(pairs._replace(reach=None, known=None), scores, _RANKS))
    return unbarred.where(lacks_rivals, costs)


def unary_of(pairs: Pairs, scores: ScoreMatrix) -> Unary:
    """Scores in nats keep their unit."""
    rows, columns = best_by_score(pairs, scores, _RANKS)
    own = _sorted_costs(scores, rows, columns)
    costs, m = _telling_costs(pairs, scores, own), pairs.x.shape[1]
    gaps, first = gaps_between(costs), costs[..., :1].nan_to_num(posinf=0)
    behind = (gaps.gaps.cumsum(2) * gaps.rivals).sum(2, keepdim=True)
    levels = first + behind / gaps.rivals.sum(2, keepdim=True).clamp_min(1)
    second = first + gaps.gaps[..., :1]
    if costs is not own:
        first = own[..., :1].where(own[..., :1] < torch.inf, first)
        second = second.maximum(first)

    # The side with more choices for each point has the more telling rivals. A point without any has no level.
    counts = [side.allowed[..., 0].sum(1).clamp_min(1).to(costs.dtype)[:, None, None] for side in (rows, columns)]
    ratio = counts[1] / counts[0]
    sides = ratio.expand(-1, m, 1), ratio.reciprocal().expand(-1, pairs.y.shape[1], 1)
    weights = torch.cat(sides, 1).clamp_max(1).square() * gaps.rivals[..., :1]

    origin = unit = floor = None
    slack_cost: Tensor | float = 0.0
    if has_fitted_origin(pairs):
        origin, unit = _fitted(pairs, scores, costs, gaps, levels, weights)
        if pairs.fit_scores:
            if pairs.partial and not pairs.learns:
                floor = -stranger_cost(costs, -origin, unit, total(weights) > 0)
            unit = unit / (1 + (_MUTUAL_GAIN - 1) * _agreement(rows, columns, *counts))
            unit = unit if pairs.forbidden is None else unit.maximum(_least_unit(costs, weights, floor))
        else:
            slack_cost = _SLACK_NATS * (1 - unit[..., 0]).clamp_min(0)
            origin, unit = origin - _RIVAL_NATS, None
    best, second, levels = _standardised(-torch.cat([first, second, levels], 2), origin, unit).unbind(2)
    levels = levels * (_LOPSIDED**2 * weights[..., 0]).clamp_max(1)
    floor = None if floor is None else _standardised(floor, origin, unit).detach()
    statistics = best[:, :m], second[:, :m], levels[:, :m], levels[:, m:]
    return Unary(scores, origin, unit, rows, columns, *statistics, slack_cost, floor)


@torch.no_grad()
def _least_unit(costs: Tensor, weights: Tensor, floor: Tensor | None) -> Tensor:
    """(B, 1, 1). Where masks leave hardly a rival, nothing shows that one point's best cost is worse than another's."""
    first = costs[..., :1]
    counted = first < (torch.inf if floor is None else -floor)
    spread = first.where(counted, -torch.inf).amax(1, keepdim=True) - first.amin(1, keepdim=True)
    lacks_rivals = total(counted & (weights == 0)) > total(weights)
    return (_UNKNOWN_SPREADS * spread / (1 + total(weights))).where(lacks_rivals, 0)


def _fitted(
    pairs: Pairs, scores: ScoreMatrix, costs: Tensor, gaps: Gaps, levels: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The origin and the unit, from each point's sorted `costs` and its rivals' mean, under these `weights`."""
    least = costs.amin((1, 2), keepdim=True).nan_to_num(posinf=0)
    excess = (levels - least).where(weights > 0, 0)
    weights = weights * (excess <= _OUTLYING * _lower_quartile(excess))
    mass = total(weights).clamp_min(1)
    origin = least + total(excess * weights) / mass
    # The unit is the span of the rivals. One point's worth of the first gap keeps it above 0 where they are few.
    weighted, count = gaps.gaps * weights, total(gaps.rivals[..., 1:] * weights) + 1
    if (lone := lone_pairs(pairs)) is not None:  # there it would be most of the span, and hide any lead
        mass = mass.where(~lone[:, None, None], count.square())
    unit = (_RANKS - 2) * (total(weighted[..., 1:]) + total(weighted[..., :1]) / mass) / count

    measured = (unit > 0) & ~gaps.two_valued
    if not (readable(unit) and measured.all()):
        # Where no point's best scores differ, whatever lies below them is a mask.
        drop = _mean_drop(pairs, scores, -least.detach())
        unit = unit.where(measured, (drop / MASK_GAP).where(drop > 0, 1))
    return -origin, unit


def _mean_drop(pairs: Pairs, scores: ScoreMatrix, top: Tensor) -> Tensor:
    """(B, 1, 1): how far the mean score lies below the `top` one."""
    left = scores.left.detach()
    if scores.right is None:
        allowed = candidates_at(pairs, Entries()).allowed
        return total((top - left).where(allowed, 0) / total(allowed).clamp_min(1))
    x_mean, y_mean = (
        (side * mask[..., None]).sum(1, keepdim=True) / mask.sum(1).clamp_min(1)[:, None, None]
        for side, mask in ((left, pairs.x_mask), (scores.right.detach(), pairs.y_mask))
    )
    return top - total(x_mean * y_mean)


def _agreement(rows: Candidates, columns: Candidates, m: Tensor, n: Tensor) -> Tensor:
    """(B, 1, 1) from 0 to 1: whether nearly all best matches are mutual, among `m` rows and `n` columns.

    Features of few dimensions lead their rivals no more than noise does, but noise agrees only half of the time.
    """
    assert rows.entries.chosen is not None and columns.entries.chosen is not None
    back = columns.entries.chosen[..., 0].gather(1, rows.entries.chosen[..., 0])
    own = torch.arange(back.shape[1], device=back.device)
    mutual, fewer = ((back == own) & rows.allowed[..., 0]).sum(1)[:, None, None], torch.minimum(m, n)
    # By chance, m n / (m + n - 1) are mutual, with a variance of about an eighth for each point.
    errors = (mutual - m * n / (m + n - 1)) / (fewer / 8).sqrt()
    return (errors - _MUTUAL_ERRORS).clamp(0, 1) * (mutual >= _MUTUAL_SHARE * fewer)
