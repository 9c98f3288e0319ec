"""Weighted least-squares fits of a motion, which need no `torch.linalg`.

A singular value decomposition has an infinite gradient on planes and symmetric sets, and waits for the host on CUDA.
Points are rows. Poses have two leading axes: the pairs of the batch, and S hypotheses for each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.frames import solved
from torch_atgm.options import UPRIGHT
from torch_atgm.steps.pairs import Pairs
from torch_atgm.tensors import take_rows

# The last pose counts as this share of the data. It decides what the data leaves open, as the turn about a line.
_RIDGE = 1e-5
# So many squarings single out the leading eigenvector, for a set as thin as a thirtieth of its length.
_SQUARINGS = 16
_TINY = 1e-20
# A map that shrinks x to less than this share of y would fit any one point of y.
_LEAST_SCALE = 1 / 32


class Poses(NamedTuple):
    """p -> p `linear` + `shift`, which are (B, S, d, d) and (B, S, 1, d)."""

    linear: Tensor
    shift: Tensor

    def moved(self, points: Tensor) -> Tensor:
        """(B, k, d) -> (B, S, k, d)."""
        return points[:, None] @ self.linear + self.shift

    def stacked(self) -> Tensor:
        return torch.cat([self.linear, self.shift], 2)

    def taken(self, places: Tensor) -> "Poses":
        """The hypotheses at these (B, k) `places`."""
        return Poses(*[take_rows(part.flatten(2), places).view(*places.shape, *part.shape[2:]) for part in self])

    def where(self, kept: Tensor, other: "Poses") -> "Poses":
        return Poses(*[own.where(kept[..., None, None], theirs) for own, theirs in zip(self, other, strict=True)])

    def scale(self) -> Tensor:
        """(B, S): the factor by which it changes lengths, as a geometric mean over directions."""
        return determinant(self.linear).abs().clamp_min(_TINY) ** (1 / self.linear.shape[3])

    def squared_gaps(self, other: "Poses") -> Tensor:
        """(B, S, T): about the mean squared distance between where two poses put a normalised set."""
        own, theirs = (torch.cat([one.linear * one.linear.shape[3] ** -0.5, one.shift], 2) for one in (self, other))
        return squared_distances(own.flatten(2), theirs.flatten(2))


def joined(poses: list[Poses]) -> Poses:
    return Poses(torch.cat([pose.linear for pose in poses], 1), torch.cat([pose.shift for pose in poses], 1))


def eye_like(vectors: Tensor) -> Tensor:
    axes = torch.arange(vectors.shape[-1], device=vectors.device)
    return (axes[:, None] == axes).to(vectors.dtype)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., m, c) and (..., n, c) -> (..., m, n), as one product."""
    a = torch.cat([-2 * a, a.square().sum(-1, keepdim=True), torch.ones_like(a[..., :1])], -1)
    return (a @ torch.cat([b, torch.ones_like(b[..., :1]), b.square().sum(-1, keepdim=True)], -1).mT).clamp_min_(0)


def cross(a: Tensor, b: Tensor) -> Tensor:
    return a.roll(-1, -1) * b.roll(1, -1) - a.roll(1, -1) * b.roll(-1, -1)


def determinant(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 2:
        return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]
    return (matrix[..., 0, :] * cross(matrix[..., 1, :], matrix[..., 2, :])).sum(-1)


def flipped(matrix: Tensor) -> Tensor:
    """The map that first mirrors the first axis."""
    return torch.cat([-matrix[..., :1, :], matrix[..., 1:, :]], -2)


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def nearest_rotation(covariance: Tensor) -> Tensor:
    """The rotation R with the largest <R, `covariance`>: the solution of the orthogonal Procrustes problem.

    In 3D it is Horn's ("Closed-form solution of absolute orientation using unit quaternions", 1987).
    """
    eye = eye_like(covariance)
    covariance = covariance + _TINY**0.5 * eye
    covariance = covariance * _inner(covariance, covariance).rsqrt()
    trace, skew = _inner(covariance, eye), covariance - covariance.mT
    if covariance.shape[-1] == 2:
        turn = (trace + _RIDGE**2) * eye + skew
        return turn * (_inner(turn, turn) / 2).clamp_min(_TINY).rsqrt()

    axis = torch.stack([skew[..., 1, 2], skew[..., 2, 0], skew[..., 0, 1]], -1)[..., None, :]
    lower = torch.cat([axis.mT, covariance + covariance.mT - trace * eye], -1)
    power = torch.cat([torch.cat([trace, axis], -1), lower], -2)
    power = power + math.sqrt(3) * eye_like(power)  # no eigenvalue is negative then
    for _ in range(_SQUARINGS):
        power = power @ power / _inner(power, power)
    # Every row is now a multiple of the quaternion, and the longest is the most exact.
    longest = power.detach().square().sum(-1, keepdim=True).argmax(-2, keepdim=True)
    quaternion = power.gather(-2, longest.expand(*longest.shape[:-1], 4))
    w, v = quaternion[..., :1], quaternion[..., 1:]
    turn = (w * w - _inner(v, v)) * eye + 2 * v.mT * v + 2 * w * cross(v, eye)
    return turn / _inner(quaternion, quaternion)


def products(a: Tensor, b: Tensor) -> Tensor:
    """(..., (2d + 1)^2): the outer product of (a, 1, b) with itself, for pairs of (..., d) points.

    A fit needs only their weighted sum, and a pair's squared residual is linear in them. So both are one matrix
    product for all hypotheses.
    """
    both = torch.cat([a, torch.ones_like(a[..., :1]), b], -1)
    return (both[..., :, None] * both[..., None, :]).flatten(-2)


def squared_residuals(pose: Poses, pair_products: Tensor) -> Tensor:
    """(B, S, K), for the (B, K, c) `products` of K pairs of points."""
    miss = torch.cat([pose.stacked(), -eye_like(pose.linear).expand_as(pose.linear)], 2)
    return (miss @ miss.mT).flatten(2) @ pair_products.mT


class MotionModel:
    """The motions that the caller allows, between the normalised frames of these `pairs`."""

    def __init__(self, pairs: Pairs) -> None:
        assert pairs.unit_ratio is not None
        self.motion, self.mirror, self._unit_ratio = pairs.motion, pairs.mirror, pairs.unit_ratio[..., None]
        self._prefers_upright, self._max_angle = pairs.any_angle, math.pi if pairs.any_angle else pairs.max_angle
        linear = eye_like(pairs.x) * (self._unit_ratio if self.motion == "rigid" else torch.ones_like(self._unit_ratio))
        self.identity = Poses(linear.detach(), torch.zeros_like(linear[:, :, :1]))

    def _turn(self, covariance: Tensor) -> Tensor:
        if not self.mirror:
            return nearest_rotation(covariance)
        proper, other = nearest_rotation(torch.stack([covariance, flipped(covariance)])).unbind(0)
        other = flipped(other)
        return proper.where((1 + _RIDGE) * _inner(proper, covariance) >= _inner(other, covariance), other)

    def fit(self, sums: Tensor, last: Poses, shears: bool = True) -> Poses:
        """From (B, S, c) weighted `sums` of `products`. Without `shears`, an affine motion is a similarity."""
        dim, stacked = last.linear.shape[3], last.stacked().detach()
        moments = sums.view(*sums.shape[:2], 2 * dim + 1, 2 * dim + 1)[:, :, : dim + 1]
        prior = torch.cat([eye_like(stacked.mT).expand(*stacked.shape[:2], -1, -1), stacked], 3)
        moments = moments + _RIDGE * (moments[:, :, dim:, dim : dim + 1].detach() + 1) * prior
        moments = moments / moments[:, :, dim:, dim : dim + 1]
        a_mean, b_mean = moments[:, :, dim:, :dim], moments[:, :, dim:, dim + 1 :]
        own, covariance = (
            moments[:, :, :dim, :dim] - a_mean.mT * a_mean,
            moments[:, :, :dim, dim + 1 :] - a_mean.mT * b_mean,
        )

        if self.motion == "affine" and shears:
            linear = solved(own.permute(2, 3, 0, 1), covariance.permute(2, 3, 0, 1)).permute(2, 3, 0, 1)
        elif self.motion == "rigid":
            linear = self._turn(covariance) * self._unit_ratio
        else:
            turn = self._turn(covariance)
            linear = turn * (_inner(turn, covariance) / _inner(own, eye_like(own)).clamp_min(_RIDGE**2))
        return Poses(linear, b_mean - a_mean @ linear)

    def _cosine(self, pose: Poses, is_similarity: bool = False) -> Tensor:
        """(B, S), of the angle by which it turns. A mirror image may be about any axis."""
        linear = pose.linear.detach()
        is_sheared = self.motion == "affine" and not is_similarity
        turn = self._turn(linear) if is_sheared else linear / pose.scale().detach()[..., None, None]
        diagonal = (turn * eye_like(linear)).sum(3)
        trace = diagonal.sum(2) - 2 * diagonal.amin(2) * (determinant(linear) < 0) if self.mirror else diagonal.sum(2)
        return (trace + 2 - linear.shape[3]) / 2

    def allows(self, pose: Poses, is_similarity: bool = False) -> Tensor:
        """(B, S): whether it keeps to `mirror` and `max_rotation`, and does not collapse x."""
        volume = determinant(pose.linear.detach())
        least = 0.0 if self.motion == "rigid" else _LEAST_SCALE ** pose.linear.shape[3]
        allowed = (volume.abs() if self.mirror else volume) > least
        if self._max_angle >= math.pi:
            return allowed
        return allowed & (self._cosine(pose, is_similarity) >= math.cos(self._max_angle) - _RIDGE)

    def is_unexpected(self, pose: Poses) -> Tensor:
        """(B, S): whether it turns so far that `max_rotation=None` wants it to fit clearly better."""
        if not self._prefers_upright:
            return torch.zeros_like(pose.shift[:, :, 0, 0], dtype=torch.bool)
        return self._cosine(pose) < math.cos(math.radians(UPRIGHT))


def best_distinct(poses: Poses, merits: Tensor, radius: Tensor | float, count: int) -> tuple[Poses, Tensor]:
    """Non-maximum suppression: so many of the best hypotheses that have no better one within the `radius`."""
    order = torch.arange(merits.shape[1], device=merits.device)
    own, theirs = merits[:, :, None], merits[:, None]
    is_better = (theirs > own) | ((theirs == own) & (order < order[:, None]))
    is_peak = (is_better & (poses.squared_gaps(poses) < radius**2)).sum(2) == 0
    merits, places = merits.where(is_peak, -torch.inf).topk(count)
    return poses.taken(places), merits
