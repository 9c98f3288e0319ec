"""Holding a match to `max_rotation` and `mirror`. Points are (..., k, d), with (..., k) weights."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.poses import mirror_signs
from torch_atgm.geometry.similarity import fit_similarity

# Noise and bends leave a turn uncertain. It is beyond the limit if the best allowed pose has this many times the
# squared error of the best of all, and is off by this many radians besides.
SLACK, TOLERANCE = 1.25, math.radians(1)
# Among few points, a flat shape that moves its limbs may fit a little better flipped.
MIRROR_SLACK = 2.0
# A few points that no pose fits with less than this squared error, in RMS radii, have no turn or hand to speak of.
LOOSE = 0.05


class Pose(NamedTuple):
    """A similarity, with the mean squared `error` that it leaves in units of the partners' spread."""

    linear: Tensor
    offset: Tensor
    error: Tensor


def best_pose(x: Tensor, z: Tensor, weights: Tensor, limit: Tensor, flips: Tensor) -> Pose:
    """From `x` to its partners `z`, by one of the (f, d) `flips` and a turn of at most (...) `limit` radians."""
    flipped, z = x[..., None, :, :] * flips[:, None], z[..., None, :, :]
    shares = (weights / weights.sum(-1, keepdim=True).clamp_min(1e-12))[..., None, :]
    fit = fit_similarity(flipped, z.expand_as(flipped), shares, limit[..., None])
    spread = ((z - shares[..., None, :] @ z).square().sum(-1) * shares).sum(-1)
    error, best = (((fit.placed - z).square().sum(-1) * shares).sum(-1) / spread.clamp_min(1e-18)).min(-1)
    linear, best = flips[..., None] * fit.scale * fit.rotation.mT, best[..., None, None, None]
    return Pose(linear.take_along_dim(best, -3)[..., 0, :, :], fit.origin.take_along_dim(best, -3)[..., 0, 0, :], error)


def _errors(x: Tensor, z: Tensor, weights: Tensor, limit: Tensor, flips: Tensor) -> tuple[Tensor, Tensor]:
    """Of the best allowed pose, and of the best of all."""
    either_hand = torch.from_numpy(mirror_signs(x.shape[-1], True, math.pi))
    free = best_pose(x, z, weights, torch.full_like(limit, math.pi), either_hand)
    return best_pose(x, z, weights, limit, flips).error, free.error


def beyond_limits(x: np.ndarray, z: np.ndarray, limit: float, flips: np.ndarray) -> bool:
    allowed, free = _errors(*map(torch.from_numpy, (x, z, np.ones(len(x)), np.array(limit), flips)))
    return bool(allowed > SLACK * free + TOLERANCE**2)


def clearly_beyond_limits(x: Tensor, z: Tensor, weights: Tensor, limit: Tensor, flips: Tensor) -> Tensor:
    """Whether `z` is a close copy of `x` in a barred pose."""
    allowed, free = _errors(x, z, weights, limit, flips)
    return (free < LOOSE / 10) & (allowed > 9 * free + TOLERANCE**2) & (weights.sum(-1) > x.shape[-1] + 2)
