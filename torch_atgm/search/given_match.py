"""The map of a match that was made elsewhere. No partner changes, and no other hypothesis is tried."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_atgm.geometry.cloud import Floats, Integers
from torch_atgm.geometry.maps import Motion
from torch_atgm.geometry.poses import mirror_signs
from torch_atgm.options import warn
from torch_atgm.search.answer import SparseAnswer, even_placement
from torch_atgm.search.constants import LOCAL
from torch_atgm.search.generators import Generators
from torch_atgm.search.large.local_warp import Anchors, LocalWarp
from torch_atgm.search.large.refinement import Refined, best_count, searched_nats
from torch_atgm.search.limits import best_pose
from torch_atgm.search.motions import poses
from torch_atgm.search.pair import HostPair
from torch_atgm.search.problem import Problem
from torch_atgm.search.selection import selection_of
from torch_atgm.search.verification import Hypothesis, verify
from torch_atgm.tensors import take_rows

_ROUNDS = 3
# A match that is this unsure, beside the surest, is a guess that a full match had to make.
_GUESS = 0.1
# A limit contradicts the match if the best pose within it has so many times the squared error of the best of all, and
# this much more, in units of the partners' spread.
_CONTRADICTS, _LEAST_EXCESS = 3.0, 0.03
_SURE = 0.8
# A simpler map must still agree with the match: its squared misses are at most so many times those of the local maps.
_MOST_MISFIT = 4.0


def with_limits_lifted(problem: Problem, indices: Tensor, confidence: Tensor, has_limit: bool) -> Problem:
    """Features can carry a match past `max_rotation` and `mirror`. The map then follows it, with a warning.

    If the caller set no limit, the map turns as far as the match does.
    """
    dim, problem = problem.x.shape[2], problem if has_limit else replace(problem, max_rotation=180.0)
    if dim not in (2, 3) or (problem.unary is None and problem.features is None):
        return problem
    x, z = problem.x.detach().cpu().double(), take_rows(problem.y.detach(), indices).cpu().double()
    weights = ((confidence > _SURE) & (indices >= 0)).cpu().double()

    def error(degrees: float, mirror: bool) -> Tensor:
        flips = torch.from_numpy(mirror_signs(dim, mirror, math.radians(degrees)))
        return best_pose(x, z, weights, x.new_full((len(x),), math.radians(degrees)), flips).error

    def contradicts(within: Tensor, beyond: Tensor) -> bool:
        return bool(((within > _CONTRADICTS * beyond + _LEAST_EXCESS) & (weights.sum(1) > 2 * dim)).any())

    turned = error(180, problem.mirror)
    if contradicts(turned, error(180, True)):
        warn("the match is a mirror image, and so is its map; pass mirror=True, which finds more of such a match")
        return replace(problem, max_rotation=180.0, mirror=True)
    if contradicts(error(problem.max_rotation, problem.mirror), turned):
        warn(
            f"the match turns further than max_rotation={problem.max_rotation:g}, and so does its map; "
            "pass max_rotation=180, which finds more of such a match"
        )
        return replace(problem, max_rotation=180.0)
    return problem


def trusted_matches(indices: Tensor, confidence: Tensor, problem: Problem) -> Tensor:
    """(B, m): the matches that a small pair's map is first fitted to. They are all, if too few are sure."""
    sure = (indices >= 0) & (confidence > _SURE * confidence.amax(1, keepdim=True))
    return sure.where(sure.sum(1, keepdim=True) > problem.x.shape[2] + 1, indices >= 0)


def fitted_to(pair: HostPair, indices: Integers, confidence: Floats) -> SparseAnswer:
    """The map of a large pair: a fit to the (m,) `indices`, weighted by their `confidence`."""
    rows = np.flatnonzero((indices >= 0) & (confidence > _GUESS * confidence.max()))
    if len(rows) < pair.x.dim + 2:
        placement = even_placement(pair.home(pair.x.points), 1.0, 1 / (len(indices) + 1))
        return SparseAnswer(pair, indices, confidence, pair.home, placement, -math.log(pair.fewer + 1))

    anchors, count = Anchors(rows, indices[rows], np.zeros_like(rows), confidence[rows]), 8 * pair.x.dim
    for _ in range(_ROUNDS):  # a wrong match loses its weight, by how far its neighbours place it from its partner
        misses = LocalWarp(pair, anchors, count).misses(np.arange(len(rows)))
        anchors = anchors._replace(weights=confidence[rows] * _damping(pair, misses))
    count = best_count(pair, anchors, count)
    if pair.unary is not None:
        pair = replace(pair, unary=pair.unary.refitted(anchors.rows, anchors.columns))
    placement = LocalWarp(pair, anchors, count).place()
    fit = Refined(pair, anchors, count, placement, confidence[rows], searched_nats(pair, anchors, count))
    answer = _simplest(SparseAnswer(pair, indices, confidence, fit, placement), fit)
    # With features, the evidence comes from the method that made the match.
    return answer if pair.unary is not None else answer._replace(evidence=_evidence(fit))


def _simplest(answer: SparseAnswer, fit: Refined) -> SparseAnswer:
    """With one similarity for its map, if that places the usual point of x better than the local maps of `fit`.

    Those miss more by their leverage, which is large where x reaches far beyond the matches.
    """
    pair, anchors = fit.pair, fit.anchors
    x, z, damping = pair.x.points[anchors.rows], pair.y.points[anchors.columns], np.ones(len(anchors.rows))
    for _ in range(_ROUNDS):
        weights = anchors.weights * damping
        motion = Motion(*poses(pair, False, x, z, weights))
        misses = ((motion(x) - z) ** 2).sum(1)
        damping = _damping(pair, misses)
    local = np.median(LocalWarp(pair, anchors, fit.neighbours).misses(np.arange(len(x))))
    growth = np.median(fit.placement.variance) / np.median(fit.placement.variance[anchors.rows])
    if np.median(misses) >= local * min(growth, _MOST_MISFIT):
        return answer
    return answer._replace(fit=motion, posed_by=anchors._replace(weights=weights))


def _damping(pair: HostPair, misses: Floats) -> Floats:
    """The robust weights of matches with these squared `misses`."""
    usual = np.median(misses) + (LOCAL.least_noise * pair.y.spacing) ** 2
    return np.asarray(1 / (1 + misses / (LOCAL.tail_freedom * usual)) ** 2)


def _evidence(fit: Refined) -> float:
    pair = fit.pair
    score = verify(pair, Hypothesis(fit, fit.placement.placed, fit.searched, whole=fit.anchors.rows))
    if score is None:
        return -math.log(pair.fewer + 1)
    return selection_of(pair, Generators(pair, lambda _: None), score, [score]).evidence
