"""The scale, rotation and shift that best carry one set onto its partners."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.distances import lifted
from torch_atgm.tensors import times

_TINY = 1e-9


class Similarity(NamedTuple):
    """`placed` is x after the move, (B, S, m, d); `scale` is (B, S, 1, 1); `origin` is where 0 lands, (B, S, 1, d)."""

    placed: Tensor
    scale: Tensor
    origin: Tensor


def fit_similarity(x: Tensor, z: Tensor, weights: Tensor, max_rotation: float) -> Similarity:
    """Fit (B, m, d) `x` to (B, S, m, d) `z` under (B, S or 1, m) `weights`, turning at most `max_rotation` degrees.

    The scale is the ratio of the two spreads. A least-squares scale would shrink with every wrong partner.
    """
    # One product gives every moment: rows (z, |z|^2, 1) against weighted columns (x, |x|^2, 1).
    dim, source, target = x.shape[-1], lifted(x[:, None]), lifted(z)
    share = weights / weights.sum(-1, keepdim=True).clamp_min(_TINY)
    moments = times(target, (source * share[:, :, None]).mT)
    target_centre, source_centre = moments[..., :dim, -1:], moments[..., -1:, :dim]
    target_spread = moments[..., dim : dim + 1, -1:] - (target_centre * target_centre).sum(2, keepdim=True)
    source_spread = moments[..., -1:, dim : dim + 1] - (source_centre * source_centre).sum(3, keepdim=True)
    scale = (target_spread.clamp_min(_TINY) / source_spread.clamp_min(_TINY)).sqrt()
    covariance = torch.addcmul(moments[..., :dim, :dim], target_centre, source_centre, value=-1)
    linear = scale * _rotation(covariance, math.radians(max_rotation))
    origin = target_centre - (linear * source_centre).sum(-1, keepdim=True)
    return Similarity((times(linear, source[:, :, :dim]) + origin).mT, scale, origin.mT)


def _rotation(covariance: Tensor, limit: float) -> Tensor:
    """The rotation R that maximises <R, covariance>. Above three dimensions there is no one angle to limit."""
    dim = covariance.shape[-1]
    if dim == 2:
        a, b, c, d = covariance.flatten(-2).unbind(-1)
        angle = torch.atan2(c - b, a + d + _TINY).clamp(-limit, limit)
        cos, sin = angle.cos(), angle.sin()
        return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))

    identity = torch.eye(dim, dtype=covariance.dtype, device=covariance.device)
    left, values, right = torch.linalg.svd(covariance.detach() + _TINY * identity)
    sign = torch.where(identity[-1] > 0, torch.linalg.det(left @ right).sign()[..., None], 1)
    left, values = left * sign[..., None, :], values * sign
    rotation = left @ right
    if covariance.requires_grad:
        # One Newton step from the optimum carries the derivative. The SVD's own is infinite for symmetric shapes.
        local = left.mT @ (covariance - covariance.detach()) @ right.mT
        curvature = (values[..., :, None] + values[..., None, :]).clamp_min(1e-6)
        rotation = rotation + left @ ((local - local.mT) / curvature) @ right
    if dim != 3 or limit >= math.pi:
        return rotation
    skew = rotation - rotation.mT
    axis = skew / (skew.square().sum((-2, -1), keepdim=True) / 2 + _TINY**2).sqrt()
    at_limit = identity + math.sin(limit) * axis + (1 - math.cos(limit)) * axis @ axis
    within = (rotation * identity).sum((-2, -1), keepdim=True) >= 1 + 2 * math.cos(limit)
    return torch.where(within, rotation, at_limit)
