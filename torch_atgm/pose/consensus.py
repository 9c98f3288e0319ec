"""A pose from scores, by F on long edges.

Two true pairs keep their distance, and two false ones seldom do. So F between every two candidate pairs finds the few
that agree. The leading eigenvector of that matrix gives seeds (Leordeanu and Hebert, "A Spectral Technique for
Correspondence Problems Using Pairwise Constraints", 2005). Each seed fits a pose to the pairs that share most partners
with it (Chen et al., "SC2-PCR", 2022). The best poses are verified on every point's best few columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.kernels.tensor_forms import largest
from torch_atgm.modes import is_exporting
from torch_atgm.pose.fits import (
    MotionModel,
    Poses,
    best_distinct,
    joined,
    products,
    squared_distances,
    squared_residuals,
)
from torch_atgm.steps.pairs import Pairs, ScoreMatrix
from torch_atgm.steps.support import best_by_score, log_inverse_density, transposed
from torch_atgm.tensors import take_rows

# Each point has so many columns as its options. A score counts against the mean of so many of its row's and column's.
_OPTIONS, _RIVALS = 16, 10
# A pair has so many candidates for each point of its smaller set, up to the most of its `_Ladder`.
_PER_POINT = 3
_POWER_STEPS, _MEMBERS, _VERIFIED = 4, 24, 16
# The tolerance is so many times the distance between neighbours, and at most this many RMS radii.
_SPACINGS, _WIDEST = 1.7, 0.25
# The tolerances within which the hypotheses are refitted: to the candidates, and then to all options.
_REFITS, _VERIFICATIONS = (3.0, 2.0, 1.5, 1.0, 1.0), (1.0, 1.0)
# Poses within so many tolerances are one hypothesis, and beyond so many they are rivals.
_SAME, _RIVAL = 0.5, 3.0
# An option counts as its rank to minus this power.
_RANK_DECAY = 0.2
# Entries of F that are held at once: on a device, which wants few launches, and on a CPU.
_BLOCK = 1 << 24, 1 << 20
# Distances that come from a product are rounded by up to so many RMS radii.
_COINCIDENT = 2e-3


class _Ladder(NamedTuple):
    """F needs the scale, so an unknown one is tried at so many `rungs`, each this `ratio` above the last."""

    rungs: int
    ratio: float
    candidates: int
    seeds: int


_KNOWN_SCALE, _UNKNOWN_SCALE = _Ladder(1, 1.0, 2000, 128), _Ladder(17, 2**0.25, 512, 8)


class Consensus(NamedTuple):
    """The best pose, with S = 1. Its (B,) `support` and that of its best `rival` are soft counts of inliers."""

    pose: Poses
    support: Tensor
    rival: Tensor


def tolerance(points: Tensor, mask: Tensor) -> Tensor:
    """(B, 1), in RMS radii. It follows from the sampling, so it has no unit."""
    log_spacing = log_inverse_density(points.detach().permute(2, 0, 1), mask) / points.shape[2]
    mean = (log_spacing * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp_min(1)
    return (_SPACINGS * mean.exp()).clamp_max(_WIDEST)


def _options(pairs: Pairs, scores: ScoreMatrix) -> tuple[Tensor, Tensor]:
    """(B, m, k) columns, and their merits: how far each pair stands above the other options of both its points."""
    rows, columns = best_by_score(pairs, scores, _RIVALS, _OPTIONS)
    own, theirs = rows.entries.of_scores(scores), columns.entries.of_scores(transposed(scores))
    levels = [
        values.where(allowed, 0)[..., :_RIVALS].sum(2) / allowed[..., :_RIVALS].sum(2).clamp_min(1)
        for values, allowed in ((own, rows.allowed), (theirs, columns.allowed))
    ]
    merits = own - (rows.entries.of_rows(levels[0]) + rows.entries.of_columns(levels[1])) / 2
    if pairs.known is not None:
        merits = merits.where(pairs.known[..., None] < 0, torch.inf)
    assert rows.entries.chosen is not None
    return rows.entries.chosen, merits.where(rows.allowed, -torch.inf)


def _members(a: Tensor, b: Tensor, real: Tensor, scales: Tensor, width: Tensor, slack: float, seeds: int) -> Tensor:
    """(B, R `seeds`, K) weights: for each seed at each of the (B, R) `scales`, the candidates that agree with it.

    The candidates have (B, K, d) points `a` and `b`. An edge may be off by the (B, 1) `width`, and by the share `slack`
    of its length. Arrays of K x K are changed in place, which halves the time.
    """
    lengths, others = (squared_distances(side, side).sqrt_()[:, None] for side in (a, b))
    # Candidates that share a point cannot both be right.
    is_edge = (
        lengths.minimum(others)
        .sub_(_COINCIDENT)
        .sign_()
        .clamp_min_(0)
        .mul_(real[:, None, None])
        .mul_(real[:, None, :, None])
    )
    lengths, width = lengths * scales[..., None, None], width[..., None, None]
    errors = (lengths - others).div_(width + slack * others if slack else width)
    kept = torch.addcmul(is_edge, errors, errors, value=-1).clamp_min_(0)

    support = kept.sum(2, keepdim=True)
    for _ in range(_POWER_STEPS):
        support = support @ kept / support.amax(3, keepdim=True).clamp_min(1)
    # Seeds are spread out: none has a better supported candidate beside it.
    is_peak = support[:, :, 0] >= lengths.sub_(width.clamp_max(_WIDEST)).sign_().mul_(-support).amax(3)
    merits, chosen = largest((support[:, :, 0] * (is_peak + 1e-3)).where(real[:, None], -torch.inf), seeds)

    own = kept.gather(2, chosen[..., None].expand(-1, -1, -1, kept.shape[3]))
    weights = (own * (own.sign() @ kept.sign_() + 1)).flatten(1, 2)
    best, places = largest(weights, _MEMBERS)
    weights = torch.zeros_like(weights).scatter_add(2, places, best.clamp_min(0))
    weights = weights.scatter_add(2, chosen.flatten(1)[..., None], best[..., :1])
    return weights * (merits > 0).flatten(1)[..., None]


class _Verifier(NamedTuple):
    """The `worth` of (B, K) candidates, or of (B, r, k) options of which a row may use one, and their `products`."""

    model: MotionModel
    products: Tensor
    worth: Tensor
    x_tolerance: Tensor
    y_tolerance: Tensor

    def inliers(self, poses: Poses, width: float) -> Tensor:
        """(B, S, r k) from 0 to 1. The tolerance shrinks with x, or a pose that collapses it would fit best."""
        limit = width * self.y_tolerance.minimum(self.x_tolerance * poses.scale())
        misses = squared_residuals(poses, self.products).div_(-limit[..., None].square().clamp_min(1e-12))
        fits = misses.add_(1).clamp_(0, 1).mul_(self.worth.flatten(1)[:, None])
        if self.worth.ndim == 2:
            return fits
        fits = fits.view(*fits.shape[:2], *self.worth.shape[1:])
        return (fits * (fits >= fits.amax(3, keepdim=True))).flatten(2)

    def refitted(self, poses: Poses, widths: tuple[float, ...]) -> tuple[Poses, Tensor]:
        """Iteratively reweighted least squares, and the (B, S) support. An unexpected turn loses one inlier."""
        for width in widths:
            poses = self.model.fit(self.inliers(poses, width) @ self.products, poses)
        support = self.inliers(poses, 1.0).sum(2) - self.model.is_unexpected(poses).to(self.products.dtype)
        return poses, support.where(self.model.allows(poses), -torch.inf)


@torch.no_grad()
def consensus(pairs: Pairs, scores: ScoreMatrix, model: MotionModel) -> Consensus:
    ladder = _KNOWN_SCALE if model.motion == "rigid" else _UNKNOWN_SCALE
    tolerances, (columns, merits) = (
        (tolerance(pairs.x, pairs.x_mask), tolerance(pairs.y, pairs.y_mask)),
        _options(pairs, scores),
    )
    count = ladder.candidates if is_exporting() else min(ladder.candidates, _PER_POINT * pairs.x.shape[1])
    best, places = (part[:, 0] for part in largest(merits.flatten(1)[:, None], count))
    ranks = torch.arange(best.shape[1], device=best.device)
    own_count = _PER_POINT * torch.minimum(pairs.x_mask.sum(1), pairs.y_mask.sum(1))[:, None]
    real = (best > -torch.inf) & (ranks < own_count)
    a, b = take_rows(pairs.x, places // columns.shape[2]), take_rows(pairs.y, columns.flatten(1).gather(1, places))

    rungs = torch.arange(ladder.rungs, device=a.device).to(a.dtype) - ladder.rungs // 2
    scales = model.identity.scale() * ladder.ratio**rungs
    width = tolerances[1] / (pairs.scales.edge + 1e-12) ** 0.5
    given = [a, b, real, scales, width]
    size = 0 if is_exporting() else max(1, _BLOCK[a.is_cpu] // (ladder.rungs * count**2))
    blocks = zip(*(part.split(size) for part in given), strict=True) if size else [given]
    weights = [_members(*block, ladder.ratio**0.5 - 1, ladder.seeds) for block in blocks]  # type: ignore[call-arg]
    # Where most of the best candidates are right, a plain fit to them holds at any scale and under any shear.
    plain = torch.stack(
        [real & (ranks < most) for most in (2 * a.shape[2], _MEMBERS, own_count // (2 * _PER_POINT))], 1
    )

    among_candidates = _Verifier(model, products(a, b), real, *tolerances)
    starts = []
    for own, shears in (torch.cat(weights), False), (plain.to(a.dtype), True):
        last = Poses(*[part.expand(-1, own.shape[1], -1, -1) for part in model.identity])
        starts.append(model.fit(own @ among_candidates.products, last, shears))
    poses, support = among_candidates.refitted(joined(starts), _REFITS)
    is_seeded = torch.cat([torch.cat(weights).sum(2) > 0, plain.sum(2) > 0], 1)
    count = _VERIFIED if is_exporting() else min(_VERIFIED, support.shape[1])
    poses, before = best_distinct(poses, support.where(is_seeded, -torch.inf), _SAME * tolerances[1][..., None], count)

    ends_in_y = take_rows(pairs.y, columns)
    all_products = products(pairs.x[:, :, None].expand_as(ends_in_y), ends_in_y).flatten(1, 2)
    # Symmetric sets fit in several poses, among which only the scores can choose.
    ranks = torch.arange(1, columns.shape[2] + 1, device=a.device).to(a.dtype)
    worth = (merits > -torch.inf) * ranks**-_RANK_DECAY
    poses, support = _Verifier(model, all_products, worth, *tolerances).refitted(poses, _VERIFICATIONS)
    support = support.where(before > -torch.inf, -torch.inf)
    most, place = support.max(1, keepdim=True)
    winner = poses.taken(place).where(most > -torch.inf, model.identity)
    is_rival = winner.squared_gaps(poses)[:, 0] > (_RIVAL * tolerances[1]).square()
    return Consensus(winner, most[:, 0].clamp_min(0), support.where(is_rival, 0).amax(1).clamp_min(0))
