"""The steps under a `motion`: expectation maximisation from a start, with one pose for the whole pair.

G has no freedom left here. It asks each point to lie where the pose puts it, with Student's tails.
"""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_atgm.geometry.frames import squared_norm
from torch_atgm.pose.consensus import tolerance
from torch_atgm.pose.fits import MotionModel, Poses, eye_like, products
from torch_atgm.steps.block import Geometry
from torch_atgm.steps.matcher import Matcher, Schedule
from torch_atgm.steps.network import Heads
from torch_atgm.steps.oracle import Oracle, SoftMatch
from torch_atgm.steps.own_terms import own_terms
from torch_atgm.steps.scores import STRANGER_NATS, UnaryTerm
from torch_atgm.steps.support import Entries, Support, log_inverse_density
from torch_atgm.steps.terms import Prediction, StepView, Term

_STEPS, _ROUNDS, _LAST_ROUNDS, _TRACKED = 6, 3, 12, 2
# Student's degrees of freedom, and the log-odds that a point has a partner.
_FREEDOM, _PRIOR_NATS = 4.0, 2.0
# The first deviation and the least, in tolerances. The last variance counts as so many points in the next.
_FIRST_DEVIATION, _LEAST_DEVIATION, _INERTIA = 0.3, 1e-3, 2.0
# The nats that a standardised score is worth for each unit by which it leads its rivals.
_SLOPE = 2.0


class PosedScores(UnaryTerm):
    """The `inner` scores, without the network's heads."""

    def __init__(self, inner: UnaryTerm) -> None:
        super().__init__(inner.pairs)
        self._inner, self.unary, self.best = inner, inner.unary, inner.best

    def after(self, match: SoftMatch, place: Tensor, variance: Tensor, step: int) -> Self:
        inner = self._inner.after(match, place, variance, step)
        return self if inner is self._inner else type(self)(inner)

    def _gates(self) -> tuple[Tensor | float, ...]:
        return 1.0, 1.0

    def _at(self, entries: Entries) -> Tensor:
        pairs, unary = self.pairs, self.unary
        if unary is None:
            shape = (*pairs.x_mask.shape, pairs.y.shape[1]) if entries.chosen is None else entries.chosen.shape
            return pairs.x.new_zeros(()).expand(shape)
        scores = unary.at(entries)
        if not pairs.fit_scores:
            return scores
        # Most true pairs of weak descriptors are not among their best, so a poor score does not count against a pair.
        # A good one can at most single a point out of all.
        most = pairs.y_mask.sum(1)[:, None, None].to(scores.dtype).log1p() + _PRIOR_NATS
        nats = most * (softplus(_SLOPE * scores) / most).tanh()
        return nats if unary.floor is None else nats - STRANGER_NATS * (scores < unary.floor)

    def logits(self, heads: Heads, entries: Entries, keep: Tensor | None) -> Tensor:
        return self._at(entries) + self.pairs.dustbin_cost

    def logits_without_geometry(self) -> Tensor | None:
        if self.unary is None or self.pairs.fit_scores:
            return self._inner.logits_without_geometry()
        return self._at(Entries()) + self.pairs.dustbin_cost


class PoseTerm:
    """The logit of i -> j is log(Student(y_j; place_i, variance) / density of y at y_j)."""

    def __init__(self, y: Tensor, mask: Tensor, weight: Tensor | float) -> None:
        self._y, self._log_volume, self._weight = y, log_inverse_density(y, mask), weight

    def misses(self, entries: Entries, prediction: Prediction) -> Tensor:
        """Squared, in variances."""
        squared = squared_norm(entries.of_columns(self._y) - entries.of_rows(prediction.place))
        return squared / entries.of_rows(prediction.variance)

    def log_ratios(self, entries: Entries, prediction: Prediction, misses: Tensor) -> Tensor:
        dim = self._y.shape[0]
        peak = entries.of_rows(_PRIOR_NATS - dim / 2 * (2 * math.pi * prediction.variance).log())
        return peak + entries.of_columns(self._log_volume) - (_FREEDOM + dim) / 2 * (misses / _FREEDOM).log1p()

    def after(self, match: SoftMatch, step: int) -> Term:
        return self

    def added_to(self, logits: Tensor, view: StepView) -> Tensor:
        entries, prediction = view.selection.logit.entries, view.prediction
        weight = torch.ones_like(prediction.variance) * self._weight * view.gates.shift
        return logits + weight[..., None] * self.log_ratios(entries, prediction, self.misses(entries, prediction))


def pose_of(prediction: Prediction) -> Poses:
    assert prediction.shift is not None
    return Poses(prediction.linear.permute(2, 3, 0, 1), prediction.shift.permute(2, 3, 0, 1))


class PoseGeometry(Geometry):
    def __init__(self, scores: UnaryTerm, model: MotionModel, start: Poses) -> None:
        pairs = self._pairs = scores.pairs
        self._model, self._start, self._tolerance = model, start, tolerance(pairs.y, pairs.y_mask)
        self.y = pairs.y.permute(2, 0, 1).contiguous()
        self.term = PoseTerm(self.y, pairs.y_mask, pairs.scales.prior * pairs.scales.shift)

    def _prediction(self, pose: Poses, variance: Tensor) -> Prediction:
        place = pose.moved(self._pairs.x)[:, 0].permute(2, 0, 1)
        zero, eye = torch.zeros_like(place[0]), eye_like(pose.linear)[..., None, None]
        linear, shift = (part.permute(2, 3, 0, 1) for part in pose)
        heads = Heads(*[zero] * len(Heads._fields))
        return Prediction(zero[None], heads, zero, place, variance.expand_as(zero), eye, linear, shift=shift)

    def start(self, scores: UnaryTerm) -> Prediction:
        return self._prediction(self._start, (_FIRST_DEVIATION * self._tolerance).square())

    def update(self, last: Prediction, match: SoftMatch, scores: UnaryTerm, step: int) -> Prediction:
        """The M-step. A pair counts as far as the pose explains it, so a forced one counts for nothing."""
        pairs, entries, dim = self._pairs, match.candidates.entries, self.y.shape[0]
        misses = self.term.misses(entries, last)
        inliers = match.probabilities() * self.term.log_ratios(entries, last, misses).sigmoid()
        weights = inliers * ((_FREEDOM + dim) / (_FREEDOM + misses))
        mass = weights.sum(2, keepdim=True)
        partners = (weights * entries.of_columns(self.y)).sum(3).permute(1, 2, 0) / mass.clamp_min(1e-12)
        pose = self._model.fit(mass.mT @ products(pairs.x, partners), pose_of(last))
        new = self._prediction(pose.where(self._model.allows(pose), pose_of(last)), last.variance)

        scatter = (weights * self.term.misses(entries, new)).sum((1, 2)) / dim
        change = (scatter + _INERTIA) / (inliers.sum((1, 2)) + _INERTIA)
        return new._replace(variance=last.variance * change[:, None] + (_LEAST_DEVIATION * self._tolerance).square())


def motion_matcher(inner: UnaryTerm, model: MotionModel, start: Poses) -> Matcher:
    pairs, scores = inner.pairs, PosedScores(inner)
    geometry, support = PoseGeometry(scores, model, start), Support(pairs, len(pairs.terms) > 0)
    terms = (geometry.term, *(own_terms(pairs, support.everything()) if pairs.terms else ()))
    # Learned features change in the first steps, so gradients must pass through those too.
    schedule = Schedule(_STEPS, _ROUNDS, _LAST_ROUNDS, _STEPS if pairs.features is not None else _TRACKED)
    return Matcher(scores, geometry, terms, support, Oracle(pairs, slack=not pairs.terms), schedule)
