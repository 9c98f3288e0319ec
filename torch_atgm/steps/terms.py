"""The terms beyond the unary. Each adds minus its gradient by P, from autograd, to the logits at the candidates.

F and G are the two objectives of "Adaptively Transforming Graph Matching", with Z = PY. Coordinates come first:
points are (d, B, m), edges (d, K, B, m) and maps (d, d, B, m).
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_atgm.geometry.frames import identity, mapped, outer, solved, squared_norm
from torch_atgm.kernels.choices import kept_lengths
from torch_atgm.modes import gradient
from torch_atgm.steps.network import Heads
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.scores import Gates, UnaryTerm, size_ratios
from torch_atgm.steps.support import StepEntries

# Student's density falls as (1 + r^2 / (4 variance))^-3, which in 2D is four degrees of freedom.
_FREEDOM, _POWER = 4.0, 3.0
# No match gains more nats than this from its place.
_MOST_LOGIT = 20.7
# From this variance on, in squared RMS radii, a place says next to nothing.
_VAGUE_VARIANCE = 0.02
# The ridge of the pair's map towards its last value, as a share of the data's own weight, and its least value.
_PAIR_RIDGE, _LEAST_RIDGE = 1e-2, 1e-6
# The share of the whitener that stays isotropic.
_SHRINKAGE = 0.1


class Edges(NamedTuple):
    """K edges i -> k for each point i."""

    # (K, B, m): the rows k, and 1 for the edges that exist.
    rows: Tensor
    real: Tensor
    # (d, K, B, m): x_k - x_i, and the moved far ends z_k.
    spans: Tensor
    ends: Tensor
    # (K, B, m) |x_k - x_i|^2, and its (B, m) mean over each point's edges.
    squared: Tensor
    mean_squared: Tensor


class Lengths(NamedTuple):
    """What F asks of each point, along its K edges."""

    # (d, K, B, m) z_k.
    ends: Tensor
    # (K, B, m): s |x_i - x_k|, and S.
    lengths: Tensor
    weights: Tensor
    # (B, m): the kernel's width, and the nats that a point gains if all of its edges keep their length.
    width: Tensor
    strength: Tensor


class Prediction(NamedTuple):
    """The geometry's state between steps."""

    # The network's (c, B, m) state, its outputs, and the (B, m) logit that a point's partner was right.
    hidden: Tensor
    heads: Heads
    inlier: Tensor
    # G: each point's (d, B, m) place with its (B, m) variance, and a (d, d, B, 1) map that evens out the misses.
    place: Tensor
    variance: Tensor
    whitener: Tensor
    # The (d, d, B, 1) linear map of the whole pair.
    linear: Tensor
    # There are no edges at the start. After it: F, and the (K, B, m) far rows of the edges with their S-bar.
    lengths: Lengths | None = None
    rows: Tensor | None = None
    shift_weights: Tensor | None = None
    # Under a `motion`, the (1, d, B, 1) translation that follows the linear map.
    shift: Tensor | None = None


class StepView(NamedTuple):
    """What a term may read in one step. `place` and `y` are under the prediction's whitener."""

    prediction: Prediction
    selection: StepEntries
    gates: Gates
    place: Tensor
    y: Tensor


class Term(Protocol):
    """A term never changes. One that depends on the match is a tuple of tensors with B as their last axis but one."""

    def after(self, match: SoftMatch, step: int) -> "Term":
        """The term at this `match`. Steps count from 0."""

    def added_to(self, logits: Tensor, view: StepView) -> Tensor:
        """The `logits` at the step's candidates, with this term's."""


class ShiftTerm:
    """G = sum_ik S-bar_ik |(z_k - z_i) - (x_k - x_i) A_i|^2, with a linear map A_i fitted around each point.

    With the neighbours z_k held fixed, G is least where z_i is at a *place*, and grows with the squared distance from
    there. The logit of i -> j is that distance as a robust log-likelihood ratio:

        log(1 + odds_i * Student(y_j; place_i, variance_i) / density of y at y_j)
    """

    def __init__(self, scores: UnaryTerm, log_volume: Tensor) -> None:
        self._scales, self._log_volume, self._lowered = scores.pairs.scales, log_volume, scores.shift_floor()
        self._mask_log_odds = scores.mask_log_odds
        self._log_odds = 2 + size_ratios(scores.pairs)[1] + scores.mask_log_odds

    def after(self, match: SoftMatch, step: int) -> Term:
        return self

    def added_to(self, logits: Tensor, view: StepView) -> Tensor:
        prediction, entries, lowered = view.prediction, view.selection.shift.entries, self._lowered
        log_odds = 2 * prediction.heads.odds + (self._log_odds if lowered is None else self._log_odds + lowered)
        peak = (log_odds - view.place.shape[0] / 2 * prediction.variance.log()).clamp_min(-_MOST_LOGIT)
        squared = squared_norm(entries.of_columns(view.y) - entries.of_rows(view.place))
        decay = (squared / entries.of_rows(_FREEDOM * prediction.variance)).log1p()
        log_ratio = torch.sub(entries.of_rows(peak) + entries.of_columns(self._log_volume), decay, alpha=_POWER)
        own = softplus(log_ratio.clamp(-_MOST_LOGIT, _MOST_LOGIT))
        own = own if lowered is None else own - lowered[..., None]
        # Before there are edges the place is no motion at all, which is the prior's and not G's.
        scale = self._scales.prior if prediction.lengths is None else self._scales.prior * self._scales.shift
        weight = prediction.heads.shift_weight.sigmoid() * (2 * scale * view.gates.shift)
        if isinstance(self._mask_log_odds, Tensor):  # where the neighbours fit no map, they contradict no partner
            vagueness = prediction.variance / (prediction.variance + _VAGUE_VARIANCE)
            logits = logits + (self._mask_log_odds * vagueness * view.gates.shift)[..., None]
        return view.selection.shift.added_to(logits, view.selection.logit, own * weight[..., None])


class LengthTerm:
    """F = -sum_ij P_ij sum_k S_ik kernel(|y_j - z_k| - s |x_i - x_k|), where s is the scale from x to y.

    Cauchy's kernel 1 / (1 + r^2 / width^2) replaces the paper's square, so that a wrong neighbour costs only so much.
    And F is evaluated at each candidate y_j rather than at the blend z_i. Beyond the nearest few it is close to 0.
    """

    def __init__(self, scores: UnaryTerm, y: Tensor) -> None:
        self._scales, self._y = scores.pairs.scales, y

    def after(self, match: SoftMatch, step: int) -> Term:
        return self

    def added_to(self, logits: Tensor, view: StepView) -> Tensor:
        asked, place, entries = view.prediction.lengths, view.prediction.place, view.selection.nearest.entries
        if asked is None:
            return logits
        # In widths from each point's `place`, the numbers are small, so one product gives |y_j - z_k|^2 even in TF32.
        ends = (asked.ends - place[:, None]) / asked.width
        candidates = (entries.of_columns(self._y) - entries.of_rows(place)) / entries.of_rows(asked.width)
        kept = kept_lengths(candidates, ends, asked.lengths / asked.width, asked.weights)
        # F is linear in P while Z is held, so any P gives the same gradient.
        slope = gradient(length_discrepancy, torch.zeros_like(kept), kept)
        strength = asked.strength * (view.gates.length * self._scales.edge * self._scales.prior)
        return view.selection.nearest.added_to(logits, view.selection.logit, slope * -strength[..., None])


def length_discrepancy(p: Tensor, kept: Tensor) -> Tensor:
    """The summands of F, for (B, m, C) P at C candidates, and how much of S each candidate has `kept`."""
    return -p * kept


def shift_roughness(z: Tensor, ends: Tensor, spans: Tensor, weights: Tensor) -> Tensor:
    """The summands of G, for far `ends` z_k, `spans` (x_k - x_i) A_i and `weights` S-bar."""
    return weights * (ends - spans - z[:, None]).square()


class ShiftFit(NamedTuple):
    """Each point's `place`, the (B, m) mean squared `misfit` of its neighbours to their map, and the `leverage`, which
    grows as the point lies outside them."""

    place: Tensor
    misfit: Tensor
    leverage: Tensor


def pair_map(edges: Edges, moved: Tensor, weights: Tensor, last: Tensor) -> Tensor:
    """(d, d, B, 1): one linear map for the whole pair, from all spans to the `moved` ones.

    It is one step of reweighted least squares from the `last` map, under the loss of Geman and McClure.
    """
    misses = squared_norm(moved - mapped(edges.spans, last[:, :, None])) / edges.mean_squared
    weighted = edges.spans * (weights / (edges.mean_squared * (1 + 2 * misses).square()))
    own, cross = outer(weighted, torch.cat([edges.spans, moved])).sum((2, 4))[..., None].chunk(2, 1)
    eye = identity(own)
    ridge = _PAIR_RIDGE * (own * eye).sum((0, 1)) + _LEAST_RIDGE
    return solved(torch.addcmul(own, ridge, eye), torch.addcmul(cross, ridge, last))


def local_fit(z: Tensor, edges: Edges, weights: Tensor, prior: Tensor, ridge: Tensor) -> ShiftFit:
    """Fits each A_i by least squares, and steps down G.

    The fit reads only the far ends, so a wrong partner cannot hold itself in place. The `weights`, S-bar, sum to 1
    for each point. The (B, m) `ridge` pulls A_i towards the pair's map, the `prior`.
    """
    both = torch.cat([edges.spans, edges.ends])
    centres = (both * weights).sum(1)
    both = both - centres[:, None]
    (spans, ends), offset = both.chunk(2), centres.chunk(2)[0]
    own, cross = outer(spans * weights, both).sum(2).chunk(2, 1)
    sides = torch.cat([torch.addcmul(cross, ridge, prior), offset[:, None]], 1)
    found = solved(torch.addcmul(own, ridge, identity(own)), sides)
    linear, lever = found[:, :-1, None], found[:, -1]
    misfit = (squared_norm(ends - mapped(spans, linear)) * weights).sum(0)

    # G's curvature at a point is twice the sum of its weights, so half the gradient is Newton's step.
    slope = gradient(shift_roughness, z, edges.ends, mapped(edges.spans, linear), weights)
    return ShiftFit(torch.sub(z, slope, alpha=0.5), misfit, (lever * offset).sum(0))


def whitener(misses: Tensor, variance: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A (d, d, B, 1) map that evens out the `misses`, as parallax needs, and the (B, 1) log of how uneven they are."""
    eye, dim = identity(misses), misses.shape[0]
    weights = weights / (variance + squared_norm(misses))
    # The identity is a prior of about two points that no direction is special.
    shape = outer(misses * weights, misses).sum(3, keepdim=True) + eye
    shape = shape * (dim / (shape * eye).sum((0, 1)))
    inverse = solved(shape.lerp(eye, _SHRINKAGE / (1 + _SHRINKAGE)), eye.expand_as(shape))
    return inverse, ((inverse * eye).sum((0, 1)) / dim).log()
