"""One step of the geometry: from a soft match P to what G and F ask of each point.

1. Each point moves to Z = PY, and the network gives the probability that it is an inlier there.
2. Each point takes edges to near neighbours that are likely inliers.
3. The network weighs each edge by its residuals. These weights are S and S-bar.
4. G gives each point a place, and F the lengths that its edges should keep.
5. The network reads how well the neighbours fit, and sets the weight and the tolerance of each term.

The ranges and offsets here only bring the network's inputs and outputs near 1. The shipped weights depend on them.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.geometry.frames import identity, mapped, squared_norm, take
from torch_atgm.kernels.choices import best_edges, nearest
from torch_atgm.steps.network import BLOCKS, MOST_LOG_RATIO, MOST_POINTS, Block, Heads, Network, as_input, log_inputs
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.scores import UnaryTerm, pooling_shares, size_ratios
from torch_atgm.steps.support import COINCIDENT, Entries, Neighbours, log_inverse_density, neighbours
from torch_atgm.steps.terms import Edges, Lengths, Prediction, ShiftFit, local_fit, pair_map, whitener

# A point has so many edges, which it chooses among so many of its nearest neighbours.
_EDGES, _POOL = 10, 128
_USUAL_POINTS = 32
# Variances are in squared RMS radii: the usual one of the first place, which is no motion at all, and the least of any.
_FIRST_VARIANCE, _LEAST_VARIANCE = 0.3, 1e-6
# With `mirror`, the first axis counts this little at the start, since a mirror image keeps only its heights.
_MIRRORED_AXIS = 0.1
# No log-probability is read below this.
_LEAST_LOG = -12.0
# The usual ridge of a local map, and the least misfit, both in squared edge lengths.
_RIDGE, _LEAST_MISFIT = 0.1, 1e-4
# Before the network has its part, an edge weighs 1 / length. This keeps that finite, in squared edge lengths.
_SOFTENING = 0.05
# By chance, the squared distance to the nearest point of y is about 0.16 of that between y's neighbours. Below this
# share, the sets already lie on each other.
_ALIGNED = 0.06
# The bounds on the logarithms of the network's factors: any, the ridge's, and the first variance's two.
_MOST_NATS, _MOST_RIDGE_NATS, _FIRST_NATS = 6.0, 5.0, (4.0, -8.0)
# These bring the sum of a point's messages, and the head that weighs F, near 1.
_MESSAGE_SCALE, _STRENGTH_RATE = 4.0, 4.0


def _factor(head: Tensor, most: float, least: float | None = None) -> Tensor:
    """A positive factor, whose logarithm is the `head` within these bounds."""
    return head.clamp(-most if least is None else least, most).exp()


class _AffineFit(NamedTuple):
    """The pair's `linear` map, and the (K, B, m) edges under it."""

    linear: Tensor
    squared_scale: Tensor
    # Each edge between the moved points, its squared length, and the squared length that the scale would give it.
    moved: Tensor
    moved_squared: Tensor
    expected: Tensor
    far_log_inlier: Tensor
    # (B, m) the weight of each point in what is fitted to the whole pair.
    votes: Tensor


class _Residuals(NamedTuple):
    """Squared, (B, m): of each point from its place, of its neighbours from their fit, and what those two predict."""

    miss: Tensor
    misfit: Tensor
    scatter: Tensor
    whitener: Tensor
    unevenness: Tensor


def _affine_fit(edges: Edges, z: Tensor, log_inlier: Tensor, real: Tensor, last: Tensor) -> _AffineFit:
    moved, far_log_inlier = edges.ends - z[:, None], take(log_inlier[None], edges.rows)[0]
    # In whole nats, so that the pair's map is flat under small changes and costs the backward pass nothing.
    votes = log_inlier.detach().round().exp() * real
    linear = pair_map(edges, moved, far_log_inlier.detach().round().exp() * edges.real * votes, last)
    squared_scale = (linear * linear).sum((0, 1)) / linear.shape[0] + _LEAST_MISFIT
    moved_squared, expected = squared_norm(moved).clamp_min(COINCIDENT), squared_scale * edges.squared
    return _AffineFit(linear, squared_scale, moved, moved_squared, expected, far_log_inlier, votes)


def _edge_inputs(edges: Edges, affine: _AffineFit) -> Tensor:
    """Each edge's stretch, its residual under the pair's map, and its length among the point's edges."""
    stretch = (affine.moved_squared / affine.expected).log().clamp(-_MOST_NATS, _MOST_NATS)
    residual = squared_norm(affine.moved - mapped(edges.spans, affine.linear[:, :, None])) / affine.expected
    return torch.cat([stretch[None] / 2, log_inputs(stretch * stretch, residual, edges.squared / edges.mean_squared)])


def _edge_prior(edges: Edges, affine: _AffineFit) -> Tensor:
    """The log of an edge's weight before the network: its far end's squared inlier probability, over its length."""
    return 2 * affine.far_log_inlier - (edges.squared / edges.mean_squared + _SOFTENING).log() / 2


def _residuals(z: Tensor, edges: Edges, affine: _AffineFit, fit: ShiftFit) -> _Residuals:
    unit, misses = affine.squared_scale * edges.mean_squared, z - fit.place
    # A point without edges may be anywhere.
    misfit = (torch.add(fit.misfit, unit, alpha=_LEAST_MISFIT) + (1 - edges.real[0])).clamp_min(COINCIDENT)
    scatter = misfit * (1 + fit.leverage)
    return _Residuals(squared_norm(misses), misfit, scatter, *whitener(misses, scatter, affine.votes))


class Geometry:
    """Coordinates come first: `x` is (d, B, m) and `y` (d, B, n).

    From the step `frozen_from` on, the last block starts from the same state each time.
    """

    def __init__(self, scores: UnaryTerm, network: Network, frozen_from: float = math.inf) -> None:
        pairs = scores.pairs
        self._pairs, self._network, self._frozen_from = pairs, network, frozen_from
        self._shares, self._log_ratio = pooling_shares(scores), size_ratios(pairs)[0]
        self.x, self.y = (side.permute(2, 0, 1).contiguous() for side in (pairs.x, pairs.y))
        self._real = pairs.x_mask.to(self.x.dtype)
        self._known = torch.zeros_like(self._real) if pairs.known is None else (pairs.known >= 0).to(self.x.dtype)
        given = [matrix for matrix in (pairs.edge_weights, pairs.shift_weights) if matrix is not None]
        self._pool = _edge_pool(self.x, pairs.x_mask, given)
        self.log_volume = log_inverse_density(self.y, pairs.y_mask)
        self._spacing = (self.log_volume * (2 / self.y.shape[0])).exp()

    def start(self, scores: UnaryTerm) -> Prediction:
        """Each point's place is where it stands."""
        start, eye = self._network.start, identity(self.x)
        flags = [matrix is not None for matrix in (self._pairs.edge_weights, self._pairs.shift_weights)]
        given = torch.stack([eye[0, 0] * flag for flag in map(float, flags)]) if any(flags) else None
        hidden = start(self._start_inputs(scores), given, self._shares)
        heads = Heads(*start.heads(hidden))
        variance = _FIRST_VARIANCE * _factor(heads.variance, *_FIRST_NATS)
        if scores.trusts_positions:  # two grids lie on each other whatever their features show
            variance = self._narrowed(variance)
        linear = eye.expand(-1, -1, self.x.shape[1], 1)
        flattened = linear * (1 - (1 - _MIRRORED_AXIS) * eye[0, :, None]) if self._pairs.mirror else linear
        return Prediction(hidden, heads, self._real, self.x, variance, flattened, linear)

    def _narrowed(self, variance: Tensor) -> Tensor:
        """Where x already lies on y, the first `variance` is the one fitted to the nearest points.

        A fixed number of steps could not narrow it to the spacing of a large set.
        """
        x, y = self.x.detach(), self.y.detach()
        closest = Entries(nearest(x, y, self._pairs.y_mask, 1)[0])
        spacing = closest.of_columns(self._spacing)[..., 0]
        relative = squared_norm(closest.of_columns(y)[..., 0] - x) / spacing.detach()
        log_usual = (relative.clamp_min(_LEAST_MISFIT).log() * self._shares).sum(1, keepdim=True)
        # In whole nats, so that it is flat under small changes.
        fitted = spacing * log_usual.ceil().exp() + _LEAST_VARIANCE
        return variance.where(log_usual > math.log(_ALIGNED), fitted)

    def _start_inputs(self, scores: UnaryTerm) -> Tensor:
        pairs, zero = self._pairs, torch.zeros_like(self._real)
        flags = pairs.partial, pairs.mirror, pairs.max_angle / math.pi, self.x.shape[0] > 2
        kind = scores.trusts_positions, not pairs.fit_scores
        inputs = [zero + flag if flag else zero for flag in map(float, (*flags, *kind))]
        inputs.append(
            ((self._real.sum(1, keepdim=True).clamp(1, MOST_POINTS) / _USUAL_POINTS).log() / 2).expand_as(zero)
        )
        inputs.append(self._log_ratio.clamp(-MOST_LOG_RATIO, MOST_LOG_RATIO).expand_as(zero))
        inputs += [self._known, squared_norm(self.x).clamp_max(4) / 2]
        return torch.cat([torch.stack(inputs), scores.start_inputs()])

    def update(self, last: Prediction, match: SoftMatch, scores: UnaryTerm, step: int) -> Prediction:
        number, repeat = divmod(step, scores.steps_per_block)
        block = cast(Block, self._network.blocks[min(number, BLOCKS - 1)])

        # 1. Barycentric projection, and inlier classification.
        z, partner_inputs = self._moved(match, last, scores, repeat)
        hidden = block.with_partner(scores.hidden_state(last.hidden), partner_inputs)
        inlier = block.inlier(hidden)[0]
        log_inlier = logsigmoid(inlier)

        # 2. The nearest-neighbour graph of the inliers, and a global affine fit to its edges.
        edges = _edges_to_inliers(self.x, z, self._pool, log_inlier.clamp_min(_LEAST_LOG).exp())
        affine = _affine_fit(edges, z, log_inlier, self._real, last.linear)

        # 3. Edge attention gives S and S-bar.
        edge_states, logits = block.on_edges(_edge_inputs(edges, affine), take(block.message(hidden), edges.rows))
        s, s_bar = self._edge_weights(edges, logits + _edge_prior(edges, affine))

        # 4. Moving least squares predicts each point's place from its neighbours alone.
        ridge = _RIDGE * edges.mean_squared * _factor(last.heads.ridge, _MOST_RIDGE_NATS)
        fit = local_fit(z, edges, s_bar, affine.linear, ridge)
        residuals = _residuals(z, edges, affine, fit)

        # 5. Message passing gives the weight and the variance of G and of F.
        messages = (edge_states * (affine.far_log_inlier.exp() * (edges.real / _MESSAGE_SCALE))).sum(1)
        hidden = block.with_fit(
            hidden, messages, self._fit_inputs(edges, affine, fit, residuals, s, s_bar), self._shares
        )
        heads, (strength, width) = Heads(*block.heads(hidden)), block.length_heads(hidden)
        variance = residuals.scatter * _factor(heads.variance, _MOST_NATS) + _LEAST_VARIANCE
        tolerance = (residuals.misfit * _factor(width, _MOST_NATS)).sqrt()
        lengths = Lengths(edges.ends, affine.expected.sqrt(), s, tolerance, softplus(_STRENGTH_RATE * strength))
        hidden = hidden if step < self._frozen_from else last.hidden
        return Prediction(
            hidden, heads, inlier, fit.place, variance, residuals.whitener, affine.linear, lengths, edges.rows, s_bar
        )

    def _fit_inputs(
        self, edges: Edges, affine: _AffineFit, fit: ShiftFit, residuals: _Residuals, s: Tensor, s_bar: Tensor
    ) -> Tensor:
        """What the network is told of how well each point's neighbours fit, and of the pair as a whole."""
        miss, misfit, unit = residuals.miss, residuals.misfit, affine.squared_scale * edges.mean_squared
        length_error = (s * (affine.moved_squared.sqrt() - affine.expected.sqrt()).square()).sum(0)
        ratios = miss / misfit, miss / unit, misfit / unit, length_error / misfit
        own = log_inputs(*ratios, fit.leverage, (s_bar * s_bar).sum(0), edges.mean_squared)
        angle = self._excess_angle(affine.linear, affine.squared_scale)
        of_pair = torch.stack([angle, residuals.unevenness, affine.squared_scale.log() / 2])
        return torch.cat([own, of_pair.expand(-1, -1, miss.shape[1])])

    def _moved(self, match: SoftMatch, last: Prediction, scores: UnaryTerm, repeat: int) -> tuple[Tensor, Tensor]:
        """Z, and what the network is told of each point's partner."""
        log_best, places = match.log_probs.max(2, keepdim=True)
        log_best = log_best[..., 0].clamp(_LEAST_LOG, 0.0)
        chosen = match.candidates.entries.column_at(places)
        partners = chosen[..., 0]
        z, leads = scores.moved(match, chosen, self.y, last.variance)
        inputs = [
            as_input(torch.stack([log_best, match.duals.gather(1, partners), *leads])),
            log_inputs(squared_norm(z - last.place) / last.variance, last.variance / self._spacing.gather(1, partners)),
            torch.stack([log_best.exp(), match.unmatched, self._known, repeat * self._real]),
        ]
        return z, torch.cat(inputs)

    def _edge_weights(self, edges: Edges, logits: Tensor) -> tuple[Tensor, Tensor]:
        """S and S-bar, from their (2, K, B, m) `logits` and the caller's own weights, which multiply them."""
        s, s_bar = logits.where(edges.real > 0, IMPOSSIBLE).softmax(1) * edges.real
        # S may sum to less than 1, so that F can stand aside where lengths are not kept.
        s = s * logits[0].sigmoid() if self._pairs.edge_weights is None else _times(s, self._pairs.edge_weights, edges)
        if self._pairs.shift_weights is not None:
            s_bar = _times(s_bar, self._pairs.shift_weights, edges)
        return s, s_bar

    def _excess_angle(self, linear: Tensor, squared_scale: Tensor) -> Tensor:
        """(B, 1): by how much of a cosine the pair's map turns further than the caller allows."""
        diagonal = (linear * identity(linear)).sum(0) * squared_scale.rsqrt()
        trace = diagonal.sum(0)
        if self._pairs.mirror:
            trace = trace - 2 * diagonal.amin(0).clamp_max(0)
        # The trace of a rotation is 2 cos(angle) + d - 2.
        return (math.cos(self._pairs.max_angle) + (linear.shape[0] - 2) / 2 - trace / 2).clamp_min(0)


def _times(weights: Tensor, given: Tensor, edges: Edges) -> Tensor:
    """(K, B, m) `weights` times the (B, m, m) `given` ones, scaled to a sum of 1 for each point."""
    weights = weights * given.gather(2, edges.rows.permute(1, 2, 0)).permute(2, 0, 1)
    return weights / weights.sum(0).clamp_min(1e-12)


def _edge_pool(x: Tensor, mask: Tensor, given: list[Tensor]) -> Neighbours:
    """Where edges may lead. The caller's `given` weights can favour any point, so all are then in the pool."""
    entries, nearness = neighbours(x.detach(), mask, None if given else _POOL)
    return Neighbours(entries, nearness * (given[0] + given[-1]).detach() if given else nearness)


def _edges_to_inliers(x: Tensor, z: Tensor, pool: Neighbours, inlier: Tensor) -> Edges:
    """By the (B, m) `inlier` probabilities: a neighbour that is twice as likely one may be twice as far away."""
    chosen = best_edges(pool.nearness, pool.entries.chosen, inlier.detach().square(), _EDGES)
    rows = chosen.places.permute(2, 0, 1).contiguous()
    real = chosen.found.permute(2, 0, 1).to(x.dtype, memory_format=torch.contiguous_format)
    spans = take(x, rows) - x[:, None]
    squared = squared_norm(spans).clamp_min(COINCIDENT)
    count = real.sum(0)
    # A point without edges takes the set's radius as its scale.
    mean_squared = ((squared * real).sum(0) / count.clamp_min(1)).where(count > 0, 1)
    return Edges(rows, real, spans, take(z, rows), squared, mean_squared)
