"""What two points share where no warp joins their sets: how crowded each is, where its neighbours lie, and its place.

The legs of two dogs follow no smooth map, and the dogs may face apart. Yet the eyes are still close together and high.
"""

import math

import torch
from torch import Tensor

from torch_atgm.geometry.distances import distances, squared_distances
from torch_atgm.search.constants import SHAPE_DESCRIPTOR
from torch_atgm.search.problem import Problem
from torch_atgm.tensors import outer_mask

# Place counts in full up to this limit of the turn, and fades to nothing at any turn.
_UPRIGHT = math.radians(45)


def _traits(points: Tensor, mask: Tensor, upright: Tensor) -> Tensor:
    """(B, n, k), in units in which a squared difference is a cost in nats."""
    last, weights = mask.sum(1)[:, None, None] - 1, SHAPE_DESCRIPTOR
    ranks = torch.cat([last.clamp_max(rank) for rank in weights.neighbours] + [(last + 1) // 2], 2)
    lengths = (distances(points, points) + weights.least_spacing).masked_fill(~mask[:, None], torch.inf)
    spacings = lengths.sort(2).values.gather(2, ranks.expand(-1, points.shape[1], -1)).log()
    nearness = lengths.pow(-2) * (1 - torch.eye(points.shape[1], dtype=points.dtype, device=points.device))
    shares = nearness / nearness.sum(2, keepdim=True).clamp_min(1e-9) / lengths
    directions = shares[..., None] * (points[:, None] - points[:, :, None])
    lean = directions.sum(2)
    free = [(weights.spacing, spacings), (weights.edge, (lean.square().sum(2, keepdim=True) + 1e-6).sqrt())]
    turning = [
        (weights.side, points[..., :1].abs()),
        (weights.height, points[..., 1:]),
        (weights.side_lean, lean[..., :1]),
        (weights.lean, lean[..., 1:]),
        (weights.slope, directions[..., 1:].abs().sum(2)),
    ]
    return torch.cat(
        [w**0.5 * feature for w, feature in free] + [upright * w**0.5 * feature for w, feature in turning], 2
    )


def shape_descriptor_costs(problem: Problem, limit: Tensor, looseness: Tensor) -> Tensor:
    """(B, m, n) nats against a chance partner, or 0 at no `looseness`. That and the turn's `limit` are (B, 1, 1)."""
    upright = ((math.pi - limit) / (math.pi - _UPRIGHT)).clamp_max(1)
    x, y = _traits(problem.x, problem.x_mask, upright), _traits(problem.y, problem.y_mask, upright)
    costs, real = squared_distances(x, y), outer_mask(problem.x_mask, problem.y_mask)
    chance = (-costs).masked_fill(~real, -torch.inf).flatten(1).logsumexp(1) - real.sum((1, 2)).to(costs.dtype).log()
    costs = costs + chance[:, None, None]
    if problem.shape == "partial":  # the less a warp explains, the less it means that a point does not follow it
        most = torch.minimum(problem.assigner.rows, problem.assigner.columns).to(costs.dtype)[:, None, None]
        costs = costs - SHAPE_DESCRIPTOR.credit * (looseness - 1) * (SHAPE_DESCRIPTOR.few / most).clamp_max(1) ** 3
    return costs * (looseness > 0)
