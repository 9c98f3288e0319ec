"""What two points share where no warp joins their sets: how crowded each is, and where it lies but for left and right.

The legs of two dogs follow no smooth map, and the dogs may face apart. Yet the eyes are still close together and high.
"""

import math

import torch
from torch import Tensor

from torch_atgm.geometry.distances import distances, squared_distances
from torch_atgm.model.constants import LIKENESS
from torch_atgm.model.problem import Problem
from torch_atgm.tensors import outer_mask

# Place counts in full up to this limit of the turn, and fades to nothing at any turn.
_UPRIGHT = math.radians(45)


def _traits(points: Tensor, mask: Tensor, upright: Tensor) -> Tensor:
    """(B, n, k), in units in which a squared difference is a cost in nats."""
    last = mask.sum(1)[:, None, None] - 1
    ranks = torch.cat([last.clamp_max(rank) for rank in LIKENESS.neighbours] + [(last + 1) // 2], 2)
    lengths = distances(points, points).masked_fill(~mask[:, None], torch.inf).sort(2).values
    spacings = (lengths.gather(2, ranks.expand(-1, points.shape[1], -1)) + LIKENESS.least_spacing).log()
    side, rest = points[..., :1].abs() * LIKENESS.side**0.5, points[..., 1:] * LIKENESS.place**0.5
    return torch.cat([spacings * LIKENESS.spacing**0.5, upright * side, upright * rest], 2)


def likeness_costs(problem: Problem, limit: Tensor, looseness: Tensor) -> Tensor:
    """(B, m, n) nats against a chance partner, or 0 at no `looseness`. That and the turn's `limit` are (B, 1, 1)."""
    upright = ((math.pi - limit) / (math.pi - _UPRIGHT)).clamp_max(1)
    x, y = _traits(problem.x, problem.x_mask, upright), _traits(problem.y, problem.y_mask, upright)
    costs, real = squared_distances(x, y), outer_mask(problem.x_mask, problem.y_mask)
    chance = (-costs).masked_fill(~real, -torch.inf).flatten(1).logsumexp(1) - real.sum((1, 2)).to(costs.dtype).log()
    costs = costs + chance[:, None, None]
    if problem.shape == "partial":  # the less a warp explains, the less it means that a point does not follow it
        costs = costs - LIKENESS.credit * (looseness - 1)
    return costs * (looseness > 0)
