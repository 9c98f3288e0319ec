"""Starts for points alone: sampled poses, soft registration from each, and a trial of the steps from the best.

The registration is that of Coherent Point Drift (Myronenko and Song, 2010), one to one and with a low-rank kernel.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.options import UPRIGHT
from torch_atgm.pose.fits import MotionModel, Poses, eye_like, flipped, joined, products, squared_distances
from torch_atgm.pose.samples import mean_gap, sampled_poses, spread_points
from torch_atgm.steps.matcher import Outcome, matcher_for
from torch_atgm.steps.network import Network
from torch_atgm.steps.pairs import Pairs
from torch_atgm.tensors import take_rows

# Each stage has so many hypotheses and rounds, and a least variance that falls by `_COOLING` with each round.
# Without that annealing, an outline settles where it has slid along itself.
_STAGES, _COOLING = ((32, 5, 0.04), (6, 18, 0.015)), 0.85
# A few scattered points would drift off under it. So this many of the best samples also go without.
_SHARP = 2
_POINTS, _SINKHORN_ROUNDS = 128, 6
# So many entries of a pair's soft matches are held at once.
_BLOCK = 1 << 18
# The degree up to which the Gaussian kernel is expanded, in 2D and in 3D.
_DEGREE = {2: 4, 3: 2}
# In 2D, x is also tried as a whole in so many turns.
_TURNS = 12
# In the last fit, a sure partner has this variance, in squared gaps between neighbours.
_REFIT_VARIANCE = 3.0
# The prior variance of the shifts in squared RMS radii, and the odds that a point has a partner.
_SHIFT_VARIANCE, _ODDS = 0.04, 100.0
# The first variance and the usual one, in squared gaps between neighbours. The usual counts as so many coordinates.
_FIRST_VARIANCE, _USUAL_VARIANCE, _INERTIA = 0.4, 0.15**2, 4.0
# The nats by which a turn that is not expected must fit better.
_TURN_NATS = 6.0
# A start must raise the expected number of right partners by so many, and an unexpected turn by as many again.
_GAIN = 1.5


class Registration(NamedTuple):
    """Each hypothesis's `pose`, the (B, S, r, d) `bend` after it, its (B, S, 1, 1) variance, and its log-odds."""

    pose: Poses
    bend: Tensor
    variance: Tensor
    odds: Tensor
    # (B, S): 1 where its variance is annealed, and else 0.
    annealed: Tensor

    def best(self, count: int) -> "Registration":
        odds, places = self.odds.topk(min(count, self.odds.shape[1]))
        bend, variance = Poses(self.bend, self.variance).taken(places)
        return Registration(self.pose.taken(places), bend, variance, odds, self.annealed.gather(1, places))

    def moved(self, x: Tensor) -> Tensor:
        return self.pose.moved(x) + _basis(x)[:, None] @ self.bend


def _basis(x: Tensor) -> Tensor:
    """(B, m, r) features whose products are the kernel of the shifts: affine, plus the first terms of a Gaussian."""
    dim, one = x.shape[2], torch.ones_like(x[..., 0])
    falling, features = (-x.square().sum(2) / 2).exp(), [one, *x.unbind(2)]
    for degree in range(_DEGREE[dim] + 1):
        for axes in combinations_with_replacement(range(dim), degree):
            size = math.prod([math.factorial(axes.count(axis)) for axis in range(dim)])
            feature = falling * size**-0.5
            for axis in axes:
                feature = feature * x[..., axis]
            features.append(feature)
    return torch.stack(features, 2)


def _solved(matrix: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """By Gauss-Jordan, for positive definite (B, S, r, r) and for (B, S, r, d); and the log of the determinant."""
    system, eye, pivots = torch.cat([matrix, sides], 3).permute(2, 3, 0, 1).contiguous(), eye_like(matrix), []
    for axis in range(matrix.shape[2]):
        column, system = system[:, :1], system[:, 1:]
        pivots.append(column[axis, 0].clamp_min(1))
        system = torch.addcmul(system, eye[:, axis, None, None, None] - column, system[axis] / pivots[-1])
    return system.permute(2, 3, 0, 1), torch.stack(pivots).log().sum(0)


class _Registrar:
    def __init__(self, pairs: Pairs, model: MotionModel) -> None:
        (self._x, real), y, mask = spread_points(pairs.x, pairs.x_mask, _POINTS), pairs.y, pairs.y_mask
        self._model, self._real, self._y, dim = model, real[:, None, :, None], y, y.shape[2]
        self.gap, self._basis = mean_gap(y, mask)[..., None], _basis(self._x)
        self._basis_products = (self._basis[..., None] * self._basis[:, :, None]).flatten(2)
        self._sums = torch.cat([y, y.square().sum(2, keepdim=True), torch.ones_like(y[..., :1])], 2)
        # A point of y in a crowd is more likely to lie near a point of x by chance.
        some, are_real = spread_points(y, mask, 4 * _POINTS)
        crowd = ((-2 * squared_distances(y, some)).clamp_min(-20).exp() * are_real[:, None]).sum(2)
        density = crowd * (mask.sum(1) / are_real.sum(1).clamp_min(1))[:, None] / (math.pi / 2) ** (dim / 2)
        self._column_odds = (_ODDS * mask / density.clamp_min(1e-6))[:, None, None]

    def _soft_match(self, z: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's sums of y, of its square and of 1 under P; and the (B, S) log of the sum over all matches."""
        gaps = squared_distances(z.flatten(1, 2), self._y).view(*z.shape[:3], -1)
        kernel = gaps.mul_(-0.5 / variance).clamp_min_(-25).exp_()
        odds = self._column_odds * (2 * math.pi * variance) ** (-z.shape[3] / 2)
        columns = torch.ones_like(odds)
        for _ in range(_SINKHORN_ROUNDS):
            rows = 1 / ((odds * columns) @ kernel.mT * self._real.mT + 1)
            columns = 1 / ((rows * self._real.mT) @ kernel * odds + 1)
        sums = kernel @ ((odds * columns).mT * self._sums[:, None]) * (rows.mT * self._real)
        return sums, -rows.log().sum((2, 3)) - columns.log().sum((2, 3)) - sums[..., -1].sum(2)

    def round(self, last: Registration) -> Registration:
        start, dim = last.pose.moved(self._x), self._x.shape[2]
        z = start + self._basis[:, None] @ last.bend
        size = max(1, _BLOCK // (z.shape[2] * self._y.shape[1]))
        blocks = [
            self._soft_match(*block) for block in zip(z.split(size, 1), last.variance.split(size, 1), strict=True)
        ]
        sums, odds = (torch.cat([block[k] for block in blocks], 1) for k in (0, 1))
        partners, squares, mass = sums.split([dim, 1, 1], 3)
        scatter = (squares - 2 * (z * partners).sum(3, True) + mass * z.square().sum(3, True)).sum(2, True).clamp_min(0)
        variance = (scatter + _INERTIA * _USUAL_VARIANCE * self.gap**2) / (dim * mass.sum(2, True) + _INERTIA)

        if self._model.motion != "smooth":
            each = products(self._x[:, None].expand_as(z), partners / mass.clamp_min(1e-12))
            pose = self._model.fit((mass.mT @ each)[:, :, 0], last.pose)
            return last._replace(pose=pose.where(self._model.allows(pose), last.pose), variance=variance, odds=odds)
        ratio = _SHIFT_VARIANCE * last.pose.scale()[..., None, None].square() / last.variance
        normal = (mass[..., 0] @ self._basis_products).unflatten(2, (last.bend.shape[2], -1)) * ratio
        bend, log_volume = _solved(
            normal + eye_like(normal), ratio * (self._basis.mT[:, None] @ (partners - mass * start))
        )
        roughness = (last.bend.square() / (ratio * last.variance)).sum((2, 3))
        return last._replace(bend=bend, variance=variance, odds=odds - roughness / 2 - dim / 2 * log_volume)


def _standing(pairs: Pairs, model: MotionModel) -> Poses:
    """x as it stands, and with `mirror` its mirror image."""
    pose = model.identity
    return joined([pose, pose._replace(linear=flipped(pose.linear))]) if pairs.mirror else pose


def _turns(pairs: Pairs, model: MotionModel) -> Poses:
    """x as it stands, and in 2D turned about its centre."""
    standing = _standing(pairs, model)
    if pairs.x.shape[2] > 2:
        return standing
    angles = torch.arange(_TURNS, device=pairs.x.device).to(pairs.x.dtype) * (2 * math.pi / _TURNS)
    turns = torch.stack([angles.cos(), angles.sin(), -angles.sin(), angles.cos()], 1).view(-1, 2, 2)
    linear = (standing.linear[:, :, None] @ turns).flatten(1, 2)
    return Poses(linear, torch.zeros_like(linear[:, :, :1]))


@torch.no_grad()
def _registered(pairs: Pairs, model: MotionModel) -> Registration:
    sampled, exist = sampled_poses(pairs.x, pairs.x_mask, pairs.y, pairs.y_mask, model, _STAGES[0][0])
    registrar, turns = _Registrar(pairs, model), _turns(pairs, model)
    poses = joined([Poses(*[part[:, :_SHARP] for part in sampled]), turns, sampled])
    annealed = torch.arange(poses.linear.shape[1], device=exist.device) >= exist[:, :_SHARP].shape[1]
    exist = torch.cat([exist[:, :_SHARP], model.allows(turns, is_similarity=True), exist], 1)
    # The first stage takes them in this order.
    odds = exist.to(pairs.x.dtype).log() - torch.arange(exist.shape[1], device=exist.device)
    bend = pairs.x.new_zeros(*odds.shape, _basis(pairs.x[:, :1]).shape[2], pairs.x.shape[2])
    found = Registration(
        poses,
        bend,
        (_FIRST_VARIANCE * registrar.gap**2).expand(*odds.shape, 1, 1),
        odds,
        annealed.to(odds.dtype).expand_as(odds),
    )
    for count, rounds, widest in _STAGES:
        found = found.best(count)
        prior = (
            (-_TURN_NATS * model.is_unexpected(found.pose)).to(odds.dtype).where(found.odds > -torch.inf, -torch.inf)
        )
        for step in range(rounds):
            least = widest * _COOLING**step * (found.annealed * found.pose.scale().square())[..., None, None]
            found = registrar.round(found._replace(variance=found.variance.maximum(least)))
        found = found._replace(odds=found.odds + prior)
    return found


def best_pose(pairs: Pairs, model: MotionModel) -> Poses:
    """Under a `motion`, with S = 1."""
    return Poses(*[part.detach() for part in _registered(pairs, model).best(1).pose])


def from_best_start(pairs: Pairs, network: Network) -> Pairs:
    """The `pairs` with x moved to where the steps' surest trial puts it. The choice has no gradient."""
    model = MotionModel(pairs)
    found, standing = _registered(pairs, model).best(1), _standing(pairs, model)
    starts = torch.cat([standing.moved(pairs.x), found.moved(pairs.x)], 1) * pairs.x_mask[:, None, :, None]
    pairs = pairs._replace(mirror=False, max_angle=min(pairs.max_angle, math.radians(UPRIGHT)))
    with torch.no_grad():
        chances, partners = _trials(pairs, starts, network)
        gain = _GAIN * (1 + model.is_unexpected(found.pose).to(chances.dtype))
        best = (chances.sum(2) - torch.cat([torch.zeros_like(standing.scale()), gain], 1)).argmax(1, keepdim=True)
    start, basis = take_rows(starts.flatten(2), best).view_as(pairs.x), _basis(pairs.x) * pairs.x_mask[..., None]
    with torch.no_grad():
        ratio = _SHIFT_VARIANCE / (_REFIT_VARIANCE * mean_gap(pairs.y, pairs.y_mask).square())
        weighted = (basis * take_rows(chances, best).mT * ratio).mT
        normal, shifts = weighted @ basis, take_rows(pairs.y, take_rows(partners, best)[:, 0]) - start
        bend = _solved((normal + eye_like(normal))[:, None], (weighted @ shifts)[:, None])[0][:, 0]
    return pairs._replace(x=start + basis @ bend)


def _trials(pairs: Pairs, starts: Tensor, network: Network) -> tuple[Tensor, Tensor]:
    """(B, S, m): the probability of each point's likeliest partner from each of the `starts`, and that partner."""
    count = starts.shape[1]
    y, x_mask, y_mask = (part.repeat_interleave(count, 0) for part in (pairs.y, pairs.x_mask, pairs.y_mask))
    known = None if pairs.known is None else pairs.known.repeat_interleave(count, 0)
    settings = pairs.partial, pairs.max_angle, False, pairs.weights_version
    trials = Pairs(starts.flatten(0, 1), y, x_mask, y_mask, *settings, known=known)
    best, partners = Outcome(matcher_for(trials, network), 1.0, "auto").log_probs().max(2)
    return (best.exp() * x_mask).view(starts.shape[:3]), partners.view(starts.shape[:3])
