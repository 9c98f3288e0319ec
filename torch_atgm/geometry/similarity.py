"""The scale, rotation and shift that best carry one set onto its partners."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.factors import determinant, svd

_TINY = 1e-9


class Similarity(NamedTuple):
    """`placed` is ``scale * x @ rotation.mT + origin``: (..., m, d), (..., 1, 1), (..., d, d) and (..., 1, d)."""

    placed: Tensor
    scale: Tensor
    rotation: Tensor
    origin: Tensor


def fit_similarity(x: Tensor, z: Tensor, weights: Tensor, limit: Tensor) -> Similarity:
    """Fit (..., m, d) `x` to its partners `z` under (..., m) `weights`, turning by at most (...) `limit` radians.

    The scale is the ratio of the two spreads. A least-squares scale would shrink with every wrong partner.
    """
    dim, share = x.shape[-1], (weights / weights.sum(-1, keepdim=True).clamp_min(_TINY))[..., None]
    both = torch.cat([x.expand_as(z), z], -1)
    centres = share.mT @ both
    both = both - centres
    moments = both.mT @ (both * share)
    spreads = moments.diagonal(dim1=-2, dim2=-1).unflatten(-1, (2, dim)).sum(-1, keepdim=True).clamp_min(_TINY)
    scale = (spreads[..., 1:, :] / spreads[..., :1, :]).sqrt()
    rotation = _rotation(moments[..., dim:, :dim], limit)
    linear = scale * rotation.mT
    origin = centres[..., dim:] - centres[..., :dim] @ linear
    return Similarity(x @ linear + origin, scale, rotation, origin)


def _rotation(covariance: Tensor, limit: Tensor) -> Tensor:
    """The rotation R that maximises <R, covariance>. Above three dimensions there is no one angle to limit."""
    dim = covariance.shape[-1]
    if dim == 2:
        a, b, c, d = covariance.flatten(-2).unbind(-1)
        angle = torch.atan2(c - b, a + d + 2 * _TINY).clamp(-limit, limit)
        cos, sin = angle.cos(), angle.sin()
        return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))

    identity = torch.eye(dim, dtype=covariance.dtype, device=covariance.device)
    left, values, right = svd(covariance.detach() + _TINY * identity)
    sign = torch.where(identity[-1] > 0, determinant(left @ right).sign()[..., None], 1)
    left, values = left * sign[..., None, :], values * sign
    rotation = left @ right
    if covariance.requires_grad:
        # One Newton step from the optimum carries the derivative. The SVD's own is infinite for symmetric shapes.
        local = left.mT @ (covariance - covariance.detach()) @ right.mT
        curvature = (values[..., :, None] + values[..., None, :]).clamp_min(1e-6)
        rotation = rotation + left @ ((local - local.mT) / curvature) @ right
    if dim != 3:
        return rotation
    skew = rotation - rotation.mT
    axis = skew / (skew.square().sum((-2, -1), keepdim=True) / 2 + _TINY**2).sqrt()
    limit = limit[..., None, None]
    at_limit = identity + limit.sin() * axis + (1 - limit.cos()) * axis @ axis
    within = (rotation * identity).sum((-2, -1), keepdim=True) >= 1 + 2 * limit.cos() - 1e-6
    return torch.where(within, rotation, at_limit)
