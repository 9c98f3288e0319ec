"""Other estimators of a rigid pose in 3D. Poses are (..., 3, 4), and act on columns."""

import math

import torch
from torch import Tensor

_MEMBERS = 24


def moved(points: Tensor, pose: Tensor) -> Tensor:
    return points @ pose[..., :3].mT + pose[..., None, :, 3]


def is_registered(found: Tensor, truth: Tensor, degrees: float, distance: float) -> Tensor:
    cosine = ((found[..., :3] * truth[..., :3]).sum((-2, -1)) - 1) / 2
    return (cosine > math.cos(math.radians(degrees))) & ((found - truth)[..., 3].norm(dim=-1) < distance)


def kabsch(a: Tensor, b: Tensor, weights: Tensor) -> Tensor:
    """The weighted SVD, for (..., k, 3) points and (..., k) weights."""
    shares = (weights / weights.sum(-1, keepdim=True).clamp_min(1e-12))[..., None]
    a_mean, b_mean = (shares * a).sum(-2, keepdim=True), (shares * b).sum(-2, keepdim=True)
    left, _, right = torch.linalg.svd((shares * (b - b_mean)).mT @ (a - a_mean))
    signs = torch.nn.functional.pad(torch.det(left @ right).sign()[..., None, None], (2, 0), value=1)
    turn = left * signs @ right
    return torch.cat([turn, (b_mean - a_mean @ turn.mT).mT], -1)


def _misses(a: Tensor, b: Tensor, poses: Tensor, tolerance: float) -> Tensor:
    return (moved(a, poses) - b).square().sum(-1) / tolerance**2


def _refitted(a: Tensor, b: Tensor, poses: Tensor, tolerance: float) -> Tensor:
    """The best of these (S, 3, 4) `poses`, once each has been refitted to its inliers."""
    for width in 2.0, 1.5, 1.0, 1.0:
        misses = _misses(a, b, poses, width * tolerance)
        poses = kabsch(a, b, (misses < 1) / (1 + misses) + 1e-9)
    return poses[(1 - _misses(a, b, poses, tolerance)).clamp_min(0).sum(1).argmax()]


def ransac(a: Tensor, b: Tensor, tolerance: float, draws: int = 4000, refit: bool = True) -> Tensor:
    """From samples of three among the pairs of (k, 3) points."""
    rows = torch.randint(len(a), (draws, 3))
    poses = kabsch(a[rows], b[rows], torch.ones(draws, 3))
    counts = torch.cat([(_misses(a, b, some, tolerance) < 1).sum(1) for some in poses.split(250)])
    return _refitted(a, b, poses[counts.argmax()][None], tolerance) if refit else poses[counts.argmax()]


def second_order_consensus(a: Tensor, b: Tensor, tolerance: float) -> Tensor:
    """After Chen et al., "SC2-PCR", 2022, with a tenth of the pairs as seeds."""
    lengths, others = torch.cdist(a, a), torch.cdist(b, b)
    compatible = (1 - ((lengths - others) / tolerance).square()).clamp_min(0) * (others > tolerance / 100)
    support = compatible.sum(1)
    for _ in range(4):
        support = compatible @ (support / support.norm())
    is_peak = ((lengths > tolerance) | (support[:, None] >= support)).all(1)
    seeds, binary = (support * is_peak).topk(len(a) // 10).indices, compatible.sign()
    weights, members = (compatible[seeds] * (binary[seeds] @ binary)).topk(_MEMBERS)
    return _refitted(a, b, kabsch(a[members], b[members], weights), tolerance)
