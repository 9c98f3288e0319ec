"""Naming the points of one set under a shape model: soft matches, annealed from many poses."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from tqdm import tqdm

from torch_atgm.geometry.poses import mirror_signs
from torch_atgm.geometry.similarity import fit_similarity
from torch_atgm.geometry.student import student_level, student_nll
from torch_atgm.matching import Matching

# Each step's blur, in RMS radii, and how many starts go on after it. Above the blur that follows, nothing bends.
_SCHEDULE = (
    *((0.25, 999), (0.2, 999), (0.15, 999), (0.12, 64), (0.1, 64), (0.08, 48)),
    *((0.06, 48), (0.05, 48), (0.04, 32), (0.03, 32), (0.02, 16), (0.01, 16)),
    *((0.0, 8),) * 7,
)
_RIGID_BLUR = 0.07
# Above this blur the many starts bend only by so many modes.
_COARSE_BLUR, _COARSE_MODES = 0.025, 40
_MESSAGES = 8
# Student's degrees of freedom. They are more than the fit's, which must also bear wrong labels.
_FREEDOM = 8.0
# The most that an unusual turn costs, in nats a point.
_ANY_TURN = 0.5
# The share of a set's points that are taken to be unnamed clutter, at least.
_CLUTTER = 0.02


class Shape(NamedTuple):
    """As `ShapeModel`, with the (k,) log-odds that each landmark is seen, the share of points with no name, and
    the RMS angle by which sets turn."""

    mean: Tensor
    modes: Tensor
    noise: Tensor
    seen: Tensor
    clutter: Tensor
    turning: Tensor


class Estimate(NamedTuple):
    """For S poses: y goes into the atlas's frame as ``y @ linear + offset``, where landmarks are expected at
    (S, k, d) `places`, each with the (S, k, d, d) `spread` that the others leave open. `fitted` uses all of them,
    and `cost` (S,) is what that bend costs."""

    linear: Tensor
    offset: Tensor
    places: Tensor
    spread: Tensor
    fitted: Tensor
    cost: Tensor

    def take(self, chosen: Tensor) -> "Estimate":
        return Estimate(*(part[chosen] for part in self))


def log_ratios(shape: Shape, estimate: Estimate, y: Tensor, blur: float = 0.0) -> Tensor:
    """(S, k, n): the log-odds of landmark i being point j, against the one unseen and the other clutter."""
    dim = y.shape[1]
    covariance = shape.noise + estimate.spread + blur**2 * torch.eye(dim, dtype=y.dtype)
    factor = torch.linalg.cholesky(covariance)
    whitener = torch.linalg.solve_triangular(factor, torch.eye(dim, dtype=y.dtype), upper=False)
    z = y @ estimate.linear + estimate.offset
    squared = (
        ((whitener.flatten(1, 2) @ z.mT).unflatten(1, (-1, dim)) - whitener @ estimate.places[..., None])
        .square()
        .sum(2)
    )
    level = student_level(_FREEDOM, dim) + shape.seen - factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    # Densities are compared in y's own frame, so that shrinking it gains nothing.
    level = level + torch.linalg.slogdet(estimate.linear).logabsdet[:, None]
    clutter = (shape.clutter.clamp_min(_CLUTTER) * len(y)).log() + _log_density(y)
    return level[..., None] - student_nll(squared, _FREEDOM, dim) - clutter


def _log_density(y: Tensor) -> Tensor:
    """(n,): of the normal distribution that fits the centred `y`."""
    covariance = y.T @ y / len(y) + 1e-2 * torch.eye(y.shape[1], dtype=y.dtype)
    return -((y @ torch.linalg.inv(covariance) * y).sum(1) + torch.logdet(2 * math.pi * covariance)) / 2


def marginals(logs: Tensor, rounds: int = _MESSAGES) -> tuple[Tensor, Tensor]:
    """The (S, k, n) probabilities of a partial match with these log-odds, by belief propagation, and the (S,) log of
    its total odds."""
    ratios, welcome = logs.clamp(-60, 25).exp(), torch.ones_like(logs)
    for _ in range(rounds):
        offers = ratios * welcome
        claims = ratios / (1 + (offers.sum(2, keepdim=True) - offers).clamp_min(0))
        welcome = 1 / (1 + (claims.sum(1, keepdim=True) - claims).clamp_min(0))
    offers = ratios * welcome
    rows = 1 + offers.sum(2, keepdim=True)
    total = rows.log().sum((1, 2)) + claims.sum(1).log1p().sum(1) - (claims * welcome).log1p().sum((1, 2))
    return offers / rows, total


def reposed(shape: Shape, estimate: Estimate, y: Tensor, soft: Tensor, signs: Tensor, limit: Tensor) -> Estimate:
    """With the similarity that carries the soft partners onto the fitted landmarks, as the mean would have them."""
    mass = soft.sum(2)
    partners = soft @ y / mass[..., None].clamp_min(1e-12)
    pose = fit_similarity(partners * signs[:, None], shape.mean.expand_as(partners), mass + 1e-9, limit)
    return estimate._replace(linear=signs[..., None] * pose.scale * pose.rotation.mT, offset=pose.origin)


def bent(shape: Shape, estimate: Estimate, y: Tensor, soft: Tensor, blur: float = 0.0) -> Estimate:
    """With the joint shift that the (S, k, n) `soft` match implies. An unsure partner counts for less."""
    z, identity = y @ estimate.linear + estimate.offset, torch.eye(y.shape[1], dtype=y.dtype)
    mass = soft.sum(2)[..., None]
    share = soft / mass.clamp_min(1e-12)
    partners = share @ z
    second = (share @ (z[..., :, None] * z[..., None, :]).flatten(2)).unflatten(2, identity.shape)
    unsure = second - partners[..., :, None] * partners[..., None, :]
    precision = torch.linalg.inv(shape.noise + unsure + blur**2 * identity) * mass[..., None]

    modes = torch.cat([shape.modes, _pose_modes(shape.mean)], 2)
    pulled = precision @ modes
    inner = modes.flatten(0, 1).T @ pulled.flatten(1, 2) + torch.eye(modes.shape[2], dtype=y.dtype)
    factor = torch.linalg.cholesky(inner)
    basis = torch.linalg.solve_triangular(factor, modes.flatten(0, 1).T, upper=False).mT.unflatten(1, modes.shape[:2])
    shifts = (partners - shape.mean)[..., None]
    whitened = basis.flatten(1, 2).mT @ (precision @ shifts).flatten(1, 2)
    fitted, variance = basis @ whitened[:, None], basis @ basis.mT
    # Taking a landmark's own partner out again is a step of the size of its block.
    others = torch.linalg.inv(identity - variance @ precision)
    places = shape.mean + (others @ (fitted - variance @ precision @ shifts))[..., 0]
    spread = others @ variance
    code = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    cost = code.square().sum((1, 2)) / 2 + factor.diagonal(dim1=-2, dim2=-1).log().sum(1)
    return Estimate(
        estimate.linear, estimate.offset, places, (spread + spread.mT) / 2, shape.mean + fitted[..., 0], cost
    )


def _pose_modes(mean: Tensor) -> Tensor:
    """(k, d, p): small moves, turns and changes of size, since the pose is itself only estimated."""
    dim = mean.shape[1]
    identity = torch.eye(dim, dtype=mean.dtype)
    turns = [
        identity[a, :, None] * identity[b] - identity[b, :, None] * identity[a] for a in range(dim) for b in range(a)
    ]
    return 0.1 * torch.cat(
        [identity.expand(len(mean), -1, -1), torch.stack([mean @ move for move in (identity, *turns)], 2)], 2
    )


def _turn_cost(shape: Shape, estimate: Estimate, signs: Tensor, count: int) -> Tensor:
    """(S,): where the labelled sets all faced one way, so will this one, unless its own points say otherwise."""
    turn = signs[..., None] * estimate.linear / estimate.linear[:, :1].norm(dim=2, keepdim=True)
    angle = ((turn.diagonal(dim1=1, dim2=2).sum(1) - turn.shape[1] + 2) / 2).clamp(-1, 1).acos()
    return (angle / (shape.turning + 0.1)).square().clamp_max(_ANY_TURN * count)


def _distinct(estimate: Estimate, odds: Tensor) -> Tensor:
    """The starts from best to worst, with those last that have come to the pose of a better one."""
    order = odds.argsort(descending=True, stable=True)
    poses = torch.cat([estimate.linear, estimate.offset], 1).flatten(1)[order]
    repeated = (torch.cdist(poses, poses) < 0.15).tril(-1).any(1)
    return order[repeated.argsort(stable=True)]


def _turns(mean: np.ndarray, y: np.ndarray, limit: float) -> np.ndarray:
    """(S, d, d) turns of y within `limit`: none, and an even spread, laid along the two sets' principal axes."""
    dim = mean.shape[1]
    if dim == 2:
        spread = Rotation.from_rotvec(np.outer(np.arange(16) * np.pi / 8, [0, 0, 1])).as_matrix()[:, :2, :2]
    else:
        # Long shapes need fine steps about their axis, and round ones steps about all three.
        rolls = Rotation.from_rotvec(np.outer(np.arange(12) * np.pi / 6, [0, 0, 1])).as_matrix()
        spread = np.concatenate([rolls, rolls @ np.diag([1.0, -1, -1]), Rotation.create_group("I").as_matrix()[1:]])
    axes = [np.linalg.eigh(np.cov(points.T, bias=True))[1] for points in (y, mean)]
    axes = [frame * np.where(np.arange(dim) == 0, np.linalg.det(frame), 1) for frame in axes]
    turns = np.concatenate([np.eye(dim)[None], axes[0] @ spread @ axes[1].T])
    return turns[np.trace(turns, axis1=1, axis2=2) >= dim - 2 + 2 * math.cos(limit) - 1e-9]


@torch.no_grad()
def search(
    shape: Shape, y: Tensor, max_rotation: float, mirror: bool, hint: Matching, progress: bool = False
) -> tuple[Estimate, Tensor, Tensor]:
    """For normalised (n, d) `y`: the best few estimates, their soft matches, and their log-odds against clutter.

    The `hint`, a match of the mean to y, joins the starts once they begin to bend.
    """
    limit, (count, dim) = math.radians(max_rotation), shape.mean.shape
    weights = shape.seen.sigmoid()[:, None] / shape.seen.sigmoid().sum()
    centre = (weights * shape.mean).sum(0)
    radius = (weights * (shape.mean - centre).square()).sum().sqrt()
    flips = [
        (sign, turn)
        for sign in mirror_signs(dim, mirror, limit)
        for turn in _turns(shape.mean.numpy(), y.numpy() * sign, limit)
    ]
    signs, turns = (torch.from_numpy(np.stack(part)) for part in zip(*flips, strict=True))
    places, spread = shape.mean.expand(len(signs), -1, -1), y.new_zeros(len(signs), count, dim, dim)
    estimate = Estimate(
        radius * signs[..., None] * turns,
        centre.expand(len(signs), 1, -1),
        places,
        spread,
        places,
        y.new_zeros(len(signs)),
    )

    # Single precision is enough to choose among the starts.
    exact, shape, points = shape, Shape(*(part.float() for part in shape)), y.float()
    estimate, signs, most = Estimate(*(part.float() for part in estimate)), signs.float(), points.new_tensor(limit)
    soft = marginals(log_ratios(shape, estimate, points, _SCHEDULE[0][0]), 3)[0]
    hinted = False
    for blur, survivors in tqdm(_SCHEDULE[1:], "naming", delay=1, leave=False, disable=not progress):
        if blur < _RIGID_BLUR and not hinted:
            flipped = bool(torch.linalg.det(hint.transform.matrix) < 0)
            estimate, hinted = estimate.take(torch.arange(len(signs) + 1) % len(signs)), True
            soft = torch.cat([soft, hint.relaxed[None].float()])
            signs = torch.cat(
                [signs, 1 - 2 * flipped * torch.eye(dim)[hint.transform.matrix.diagonal()[:dim].argmin()][None]]
            )
        estimate = reposed(shape, estimate, points, soft, signs, most)
        if blur < _RIGID_BLUR:
            modes = shape.modes[..., -_COARSE_MODES:] if blur > _COARSE_BLUR else shape.modes
            estimate = bent(shape._replace(modes=modes), estimate, points, soft, blur)
        soft, total = marginals(log_ratios(shape, estimate, points, blur), _MESSAGES if blur < _RIGID_BLUR else 3)
        odds = total - estimate.cost - _turn_cost(shape, estimate, signs, len(y))
        if survivors < len(odds):
            kept = _distinct(estimate, odds)[:survivors]
            estimate, soft, signs, odds = estimate.take(kept), soft[kept], signs[kept], odds[kept]
    estimate, soft = Estimate(*(part.double() for part in estimate)), soft.double()
    # Against a set that is all clutter.
    share = exact.clutter.clamp_min(_CLUTTER)
    odds = odds + torch.nn.functional.logsigmoid(-exact.seen).sum() + len(y) * (share.log() + 1 - share)
    order = odds.argsort(descending=True)
    return estimate.take(order), soft[order], odds[order]
