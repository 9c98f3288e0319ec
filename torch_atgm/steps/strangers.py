"""Scores that tell true partners from chance ones without any overlap between the two.

Geometry may accept a partner whose score is no better than chance, since some true matches of real descriptors look
so. But where the good scores form a tight cluster of their own, far from all others, no true match is among those.
"""

import torch
from torch import Tensor

# The empty stretch is at least so many times as wide as the cluster, and so unlikely by chance, in nats.
_WIDTHS, _NATS = 2.0, 4.0
# A cluster with more entries for each point is a class that many points share.
_DISTINCT = 1.25
# A score that leads the rivals by so many units is no chance one.
_LEAD = 4.0
_AXES = (1, 2)


def _span(costs: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least and the largest of the `chosen` costs, and how many more than one they are."""
    low, high = costs.where(chosen, torch.inf).amin(_AXES, True), costs.where(chosen, -torch.inf).amax(_AXES, True)
    return low, high, (chosen.sum(_AXES, True) / 2 - 1).clamp_min(0)  # a row and a column each list an entry


@torch.no_grad()
def stranger_cost(costs: Tensor, rival_cost: Tensor, unit: Tensor, has_rivals: Tensor) -> Tensor:
    """(B, 1, 1): the cost beyond which a pair is no match, or +inf.

    `costs` are each row's and column's (B, r, k) lowest, in order. Where a pair `has_rivals`, those have a mean
    `rival_cost` and a spread of one `unit`. Otherwise its worst first cost stands for chance.
    """
    real = costs < torch.inf
    least, worst, _ = _span(costs[..., :1], real[..., :1])
    middle = (least + rival_cost.where(has_rivals, worst)) / 2
    is_good = real & (costs < middle)
    (_, good_end, goods), (bad_start, bad_end, bads) = _span(costs, is_good), _span(costs, real & ~is_good)
    gap = bad_start - good_end
    # By chance, k more values fall within a share s of the gap with a probability of about s^k.
    widths = [(gap / width.maximum(1e-3 * gap)).log() for width in (good_end - least, bad_end - bad_start)]
    nats = goods * widths[0] + bads * widths[1].clamp_min(0) * has_rivals
    is_distinct = is_good.sum(_AXES, True) <= _DISTINCT * real[..., :1].sum(_AXES, True)
    is_split = (gap < torch.inf) & (gap > _WIDTHS * (good_end - least)) & (nats > _NATS) & is_distinct
    return middle.where(~has_rivals, middle.maximum(rival_cost - _LEAD * unit)).where(is_split, torch.inf)
