"""The term of two point sets: the unary, F and G, with S and the weight of each from the network.

One step, at the match P:

1. Each point moves to Z = PY, and the network says how far to trust it there.
2. Each point takes edges to near neighbours of high trust.
3. The network weighs each edge by its residuals in F and G. That is S, and S-bar.
4. A step down G's gradient and one down F's give the place where the neighbours want the point.
5. The squared distance of a partner from that place is the gradient by P, up to a constant for each row. It enters
   with Student's tails over a floor, so that a stray loses only so much, beside the unary.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, threshold

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.geometry.planes import exact_product, identity, mapped, nearness, outer, solved, squared_norm, take
from torch_atgm.gradient import gradient
from torch_atgm.steps.neighbours import (
    Edges,
    beyond_limits,
    local_fit,
    log_room,
    pair_map,
    trusted_edges,
)
from torch_atgm.steps.network import BLOCKS, Block, Weights
from torch_atgm.steps.pairs import Pairs, SoftMatch
from torch_atgm.steps.shifts import SOFTENING, edge_discrepancy, shift_roughness
from torch_atgm.steps.unary import Scores, scores_of

# No place is surer than this variance, in squared radii.
_LEAST_VARIANCE = 1e-6
# This bounds what geometry can gain, at about 20 nats.
_LEAST_U = 1e-3
# The network has seen no larger sets, so it is told of none.
_MOST_POINTS = 512
_TRUSTED_SLOPE = 3.0


class Verdict(NamedTuple):
    """What the network decides for each point, as (B, m) logits."""

    spread: Tensor  # of its place
    near: Tensor  # the odds that its partner is there, and is no stray
    say: Tensor  # how much geometry counts
    slope: Tensor  # how much the unary counts
    hubs: Tensor  # how far to discount a partner that suits many points
    bias: Tensor  # the odds of having a partner
    ridge: Tensor  # how closely its next local map keeps to the pair's


class Belief(NamedTuple):
    """Carried between steps: the network's (c, B, m) `state` and `verdict`, each point's (d, B, m) `place` with its
    (B, m) `variance`, the (d, d, B, 1) map of the `pair`, and the logit of `trust`."""

    state: Tensor
    verdict: Verdict
    place: Tensor
    variance: Tensor
    pair: Tensor
    trust: Tensor


class Placement(NamedTuple):
    """Where its neighbours put each point, with the `scatter` to expect and the `traits` of that fit."""

    place: Tensor
    scatter: Tensor
    traits: Tensor


def _squashed(values: Tensor) -> Tensor:
    """Any number as one that a network can take."""
    return 2 * (values / 4).tanh()


def _logs(*ratios: Tensor) -> Tensor:
    """Ratios as numbers that a network can take."""
    return (torch.stack(ratios) + 1e-4).clamp_max(400).log() / 3


class PointTerm:
    """Without a unary, Z is the blend PY itself. With one, rows have distant rivals, and Z is the likeliest partner."""

    def __init__(self, pairs: Pairs, weights: Weights) -> None:
        self._pairs, self._weights = pairs, weights
        self._x, self._y = (side.permute(2, 0, 1).contiguous() for side in (pairs.x, pairs.y))
        self._real = pairs.x_mask.to(self._x.dtype)
        self._shares = self._real / self._real.sum(1, keepdim=True).clamp_min(1)
        self._scores = None if pairs.unary is None else scores_of(pairs.unary, pairs.allowed, pairs.fit_unary)
        self._near = nearness(self._x.detach()).mul_(self._real[:, None])
        if given := [matrix.detach() for matrix in (pairs.edge_weights, pairs.shift_weights) if matrix is not None]:
            self._near = self._near * (given[0] + given[-1])
        self._log_room = log_room(self._y, pairs.y_mask)
        self._known = torch.zeros_like(self._real) if pairs.certain is None else pairs.certain.any(2) * self._real

    def opening(self) -> tuple[Tensor, Belief]:
        """The unary, and a pull towards no motion at all."""
        pairs, x, block = self._pairs, self._x, Block(self._weights, "opening")
        state = block.opened(self._opening_traits(), self._shares)
        verdict, eye = Verdict(*block.linear("verdict", state)), identity(x)
        variance = 0.3 * verdict.spread.clamp(-8, 4).exp()
        # A mirror image keeps its heights.
        whitener = eye * (1 - 0.9 * eye[0, :, None]) if pairs.mirror else eye
        pair = eye.expand(-1, -1, x.shape[1], 1)
        belief = Belief(state, verdict, x, variance, pair, self._real)
        return self._gains(belief, whitener), belief

    def features_alone(self) -> Tensor | None:
        """The gains of a fitted unary taken on trust, whatever the network makes of it."""
        if (scores := self._scores) is None or not self._pairs.fit_unary:
            return None
        return _TRUSTED_SLOPE * (scores.values - scores.row_level[..., None]) + (self._pairs.dustbin_cost - 1)

    def _opening_traits(self) -> Tensor:
        pairs, scores, one = self._pairs, self._scores, torch.ones_like(self._real)
        m, n = (mask.sum(1, keepdim=True).clamp_min(1).to(one.dtype) for mask in (pairs.x_mask, pairs.y_mask))
        flags = pairs.partial, pairs.mirror, pairs.limit / math.pi, self._x.shape[0] > 2
        traits = [flag * one for flag in map(float, (*flags, scores is None, not pairs.fit_unary))]
        traits += [(m.clamp_max(_MOST_POINTS) / 32).log() / 2 * one, (n / m).log().clamp(-1.5, 1.5) * one]
        traits += [self._known, squared_norm(self._x).clamp_max(4) / 2]
        if scores is None:
            return torch.stack([*traits, 0 * one, 0 * one, 0 * one])
        leads = scores.best - scores.row_level, scores.best - scores.second, scores.row_level
        return torch.stack([*traits, *map(_squashed, leads)])

    def linearised(self, match: SoftMatch, last: Belief, step: int) -> tuple[Tensor, Belief]:
        number, again = (step, 0) if self._scores is not None else (step // 2, step % 2)
        block = Block(self._weights, f"block{min(number, BLOCKS - 1)}")
        z, traits = self._moved(match, last, again)
        state = block.with_partner(last.state, traits)
        trust = block.linear("trust", state)[0]
        log_trust = logsigmoid(trust)

        edges = trusted_edges(self._x, z, self._near, log_trust.clamp_min(-12).exp())
        # In whole nats, so that the pair's map is flat under small changes and costs the backward pass nothing.
        votes = log_trust.detach().round().exp() * self._real
        moved = edges.ends - z[:, None]
        pair = pair_map(edges, moved, take(votes[None], edges.rows)[0] * edges.real * votes, last.pair)
        squared_scale = (pair * pair).sum((0, 1)) / pair.shape[0] + 1e-4

        far_trust = take(log_trust[None], edges.rows)[0]
        traits = _edge_traits(edges, moved, pair, squared_scale)
        hidden, logits = block.on_edges(traits, take(block.linear("message", state), edges.rows))
        logits = logits + (2 * far_trust - (edges.squared / edges.reach + 0.05).log() / 2)
        placed = self._placed(z, edges, logits, pair, squared_scale, last.verdict.ridge)

        whitener, stretch = self._whitener(z - placed.place, placed.scatter, votes)
        beyond = beyond_limits(pair * squared_scale.rsqrt(), self._pairs.limit, self._pairs.mirror)
        shared = torch.stack([beyond, stretch, squared_scale.log() / 2]).expand(-1, -1, trust.shape[1])
        heard = (hidden * (far_trust.exp() * (edges.real / 4))).sum(1)
        state = block.with_fit(state, heard, torch.cat([placed.traits, shared]), self._shares)
        verdict = Verdict(*block.linear("verdict", state))
        variance = placed.scatter * verdict.spread.clamp(-6, 6).exp() + _LEAST_VARIANCE
        # Beside edges there are more steps than blocks. The last block then starts from the same state each time.
        spent = self._pairs.x_edges is not None and number >= BLOCKS - 1
        belief = Belief(last.state if spent else state, verdict, placed.place, variance, pair, trust)
        return self._gains(belief, whitener), belief

    def _moved(self, match: SoftMatch, last: Belief, again: int) -> tuple[Tensor, Tensor]:
        """Z, and what the network is told of each point's partner."""
        log_best, partners = match.log_probs.max(2)
        # Nothing bounds a row of padding from above.
        log_best, scores = log_best.clamp(-12, 0), self._scores
        column = match.columns[:, 0].gather(1, partners)
        if scores is None:
            blend = match.log_probs.softmax(2)
            z = torch.stack([(blend * axis[:, None]).sum(2) for axis in self._y])
            scatter = ((blend * squared_norm(self._y)[:, None]).sum(2) - squared_norm(z)).clamp_min(0)
            leads = [_logs(scatter / last.variance)[0], torch.zeros_like(log_best)]
        else:
            z, score = take(self._y, partners), scores.values.gather(2, partners[..., None])[..., 0]
            leads = [score - scores.row_level, score - scores.column_level.gather(1, partners)]
        spacing = (self._log_room.gather(1, partners) * (2 / z.shape[0])).exp()
        traits = [
            _squashed(torch.stack([log_best, column, *leads])),
            _logs(squared_norm(z - last.place) / last.variance, last.variance / spacing),
            torch.stack([log_best.exp(), match.alone, self._known, again * self._real]),
        ]
        return z, torch.cat(traits)

    def _shares_of(self, logits: Tensor, edges: Edges, given: Tensor | None) -> Tensor:
        """(K, B, m) weights that sum to 1 for each point, or to 0 where it has no edge."""
        weights = torch.where(edges.real > 0, logits, IMPOSSIBLE).softmax(0) * edges.real
        if given is None:
            return weights
        weights = weights * given.gather(2, edges.rows.permute(1, 2, 0)).permute(2, 0, 1)
        return weights / (weights.sum(0) + 1e-12)

    def _placed(
        self, z: Tensor, edges: Edges, logits: Tensor, pair: Tensor, squared_scale: Tensor, ridge: Tensor
    ) -> Placement:
        s_bar = self._shares_of(logits[1], edges, self._pairs.shift_weights)
        fit = local_fit(edges, s_bar, pair, 0.1 * edges.reach * ridge.clamp(-5, 5).exp())
        spans = mapped(edges.spans, fit.linear[:, :, None])
        # G's curvature at a point is twice the sum of its weights, so half the gradient is Newton's step.
        smooth = z - gradient(shift_roughness, z, edges.ends, spans, s_bar) / 2

        # S is free to sum to less than 1, so that F can stand aside where lengths are not kept.
        s = self._shares_of(logits[0], edges, self._pairs.edge_weights) * logits[0].sigmoid()
        lengths = (squared_scale * edges.squared).sqrt()
        pull = gradient(edge_discrepancy, smooth, edges.ends, lengths, s)
        place = smooth - self._pairs.scales.edge / (1 + self._pairs.scales.edge) * 2 * pull

        unit = squared_scale * edges.reach
        # A point without edges may be anywhere.
        misfit = fit.misfit + 1e-4 * unit + (1 - edges.real.amax(0)) + SOFTENING
        miss = squared_norm(z - place)
        ratios = miss / misfit, miss / unit, misfit / unit, squared_norm(pull) / misfit
        traits = _logs(*ratios, fit.leverage, (s_bar * s_bar).sum(0), edges.reach)
        return Placement(place, misfit * (1 + fit.leverage), traits)

    def _whitener(self, misses: Tensor, scatter: Tensor, votes: Tensor) -> tuple[Tensor, Tensor]:
        """A (d, d, B, 1) map that evens out the misses, as of a new viewpoint, and how uneven they are."""
        eye, dim = identity(misses), misses.shape[0]
        weights = votes / (scatter + squared_norm(misses))
        # Two points' worth of belief that no direction is special.
        shape = outer(misses * weights, misses).sum(3, keepdim=True) + eye
        shape = shape * (dim / (shape * eye).sum((0, 1)))
        whitener = solved(shape + 0.1 * eye, 1.1 * eye.expand_as(shape))
        return whitener, ((whitener * eye).sum((0, 1)) / dim).log()

    def _gains(self, belief: Belief, whitener: Tensor) -> Tensor:
        pairs, verdict, dim = self._pairs, belief.verdict, self._x.shape[0]
        place, y = mapped(belief.place, whitener), mapped(self._y, whitener)
        # Student's density over y's is 1 / u^3, for u = (1 + |y - place|^2 / width) times a factor for each side.
        width = 4 * belief.variance
        level = (2 * verdict.near + 2 - dim / 2 * belief.variance.log()).clamp_min(-20)
        rows = torch.cat([-2 * place, torch.stack([squared_norm(place) + width, torch.ones_like(width)])])
        columns = torch.cat([y, torch.stack([torch.ones_like(y[0]), squared_norm(y)])])
        u = exact_product(rows * ((level / -3).exp() / width), columns * (self._log_room / -3).exp())
        geometry = threshold(u, _LEAST_U, _LEAST_U, inplace=True).reciprocal().pow(3).add_(1).log()
        say = verdict.say.sigmoid() * (2 * pairs.scales.geometry(True))
        return (geometry * say[..., None]).add_(self._unary_gains(self._scores, verdict))

    def _unary_gains(self, scores: Scores | None, verdict: Verdict) -> Tensor:
        pairs = self._pairs
        bias = 3 * verdict.bias - 3 + pairs.dustbin_cost
        if scores is None:
            return bias[..., None]
        if not pairs.fit_unary:
            return scores.values + bias[..., None]
        # One slope for the whole pair, so that without geometry the best match is the unary's own.
        slope, hubs = (torch.stack([verdict.slope, verdict.hubs]) * self._shares).sum(2, keepdim=True)
        # It fades slowly below its floor, so that weights which have learned to ignore the unary can learn to heed it.
        slope = 2 * slope.clamp(-4, 3).exp() / (-3 - slope).clamp_min(1)
        rows = torch.stack([bias - slope * scores.row_level, (slope * hubs.sigmoid()).expand_as(bias)], 2)
        columns = torch.stack([torch.ones_like(scores.column_level), -scores.column_level], 1)
        return torch.baddbmm(scores.values * slope[..., None], rows, columns)


def _edge_traits(edges: Edges, moved: Tensor, pair: Tensor, squared_scale: Tensor) -> Tensor:
    """(4, K, B, m): an edge's residual in F, with and without its sign; that in G; and its length."""
    expected = squared_scale * edges.squared
    stretch = ((squared_norm(moved) + SOFTENING) / expected).log().clamp(-6, 6)
    miss = squared_norm(moved - mapped(edges.spans, pair[:, :, None]))
    return torch.cat([stretch[None] / 2, _logs(stretch * stretch, miss / expected, edges.squared / edges.reach)])
