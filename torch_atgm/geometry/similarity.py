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


class SimilarityFit:
    """Fits (B, m, d) `x` to its partners under (B, S or 1, m) `weights`, turning at most `max_rotation` degrees.

    The scale is the ratio of the two spreads. A least-squares scale would shrink with every wrong partner.
    """

    def __init__(self, x: Tensor, weights: Tensor, max_rotation: float) -> None:
        self._dim = dim = x.shape[-1]
        source = lifted(x[:, None])
        share = weights / weights.sum(-1, keepdim=True).clamp_min(_TINY)
        self._rows, self._weighted = source[:, :, :dim], (source * share[:, :, None]).mT
        means = self._weighted.sum(2, keepdim=True)
        self._centre = means[..., :dim]
        self._spread = (means[..., dim : dim + 1] - self._centre.square().sum(3, keepdim=True)).clamp_min(_TINY)
        self._limit = math.radians(max_rotation)

    def __call__(self, z: Tensor) -> Similarity:
        """For (B, S, m, d) partners."""
        # One product gives every moment: rows (z, |z|^2, 1) against weighted columns (x, |x|^2, 1).
        dim, moments = self._dim, times(lifted(z), self._weighted)
        centre = moments[..., :dim, -1:]
        spread = moments[..., dim : dim + 1, -1:] - (centre * centre).sum(2, keepdim=True)
        scale = (spread.clamp_min(_TINY) / self._spread).sqrt()
        covariance = torch.addcmul(moments[..., :dim, :dim], centre, self._centre, value=-1)
        linear = scale * _rotation(covariance, self._limit)
        origin = centre - (linear * self._centre).sum(-1, keepdim=True)
        return Similarity((times(linear, self._rows) + origin).mT, scale, origin.mT)


def fit_similarity(x: Tensor, z: Tensor, weights: Tensor, max_rotation: float) -> Similarity:
    return SimilarityFit(x, weights, max_rotation)(z)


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
