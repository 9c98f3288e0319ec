"""The unary term, U(P) = -sum_ij P_ij s_ij, for each kind of scores s: `Absent`, `Nats`, `Standardised` or `Learned`.

The kind also decides what the geometry's network is told, and how far the geometry counts beside the scores.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_atgm.geometry.frames import squared_norm, take
from torch_atgm.modes import is_exporting
from torch_atgm.steps.features import FEATURE_STEPS, FeatureNetwork, Features
from torch_atgm.steps.network import MOST_LOG_RATIO, Heads, Network, as_input, log_inputs
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import Pairs, ScoreMatrix
from torch_atgm.steps.rivals import Unary, lone_pairs, unary_of
from torch_atgm.steps.support import Candidates, Entries

# Where geometry is dropped, no network weighs a standardised unary. It then has this slope and this bias, in nats.
_PLAIN_SLOPE, _PLAIN_BIAS = 3.0, -1.0
# What a score below the unary's floor costs. It is as much as G can give.
STRANGER_NATS = 40.0
# Without scores, the floor under G has at most the mass of so many points.
_FLOOR_POINTS = 64
# Up to so many entries, a product of factors is faster to build once than to evaluate at each step's candidates.
_SMALL_PRODUCT = 1 << 20


class Gates(NamedTuple):
    """The factors on G with the bias, and on F. Each is a number, or broadcasts to (B, m)."""

    shift: Tensor | float
    length: Tensor | float


class UnaryTerm:
    """The interface. As it stands it serves for no scores at all, and each kind overrides what its scores change."""

    unary: Unary | None = None
    best: Candidates | None = None
    # Each block of the network takes so many steps.
    steps_per_block = 2
    # Whether the points' positions are all that there is to go by.
    trusts_positions = True

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.mask_log_odds, self._lone = pairs, _mask_log_odds(pairs), lone_pairs(pairs)
        self._log_prior: Tensor | float = 0.0

    def after(self, match: SoftMatch, place: Tensor, variance: Tensor, step: int) -> Self:
        """The scores for the next step."""
        return self

    def logits(self, heads: Heads, entries: Entries, keep: Tensor | None) -> Tensor:
        """The unary, and each point's log-odds of having a partner. Pairs outside (B,) `keep` have no geometry."""
        return self._bias(heads, keep)[..., None].expand(-1, -1, self.pairs.y.shape[1])

    def logits_without_geometry(self) -> Tensor | None:
        """(B, m, n), if in training a layer without parameters mixes them in."""
        return None

    def _bias(self, heads: Heads, keep: Tensor | None) -> Tensor:
        return (3 * heads.bias + (self._log_prior - 3)) * self.gates(keep).shift + self.pairs.dustbin_cost

    def gates(self, keep: Tensor | None) -> Gates:
        shift, length = self._gates()
        if self._lone is not None:
            keep = ~self._lone if keep is None else keep & ~self._lone
        return Gates(shift, length) if keep is None else Gates(shift * keep[:, None], length * keep[:, None])

    def _gates(self) -> tuple[Tensor | float, ...]:
        return self.pairs.gate, self.pairs.gate

    def shift_floor(self) -> Tensor | None:
        """(B, 1) nats by which G's floor is lowered. Every far column adds it to the blend PY, so many add less."""
        return (self.pairs.y_mask.sum(1, keepdim=True).to(self.pairs.y.dtype) / _FLOOR_POINTS).clamp_min(1).log()

    def pooling_weights(self, log_scarcity: Tensor) -> Tensor:
        """(B, m), for the network's means over a pair's points."""
        return self.pairs.x_mask.to(self.pairs.x.dtype)

    def start_inputs(self) -> Tensor:
        """(3, B, m): what the network is told of each point's best scores."""
        return self.pairs.x.new_zeros(3, *self.pairs.x_mask.shape)

    def hidden_state(self, hidden: Tensor) -> Tensor:
        """The network's (c, B, m) state, as the next block takes it."""
        return hidden

    def moved(self, match: SoftMatch, chosen: Tensor, y: Tensor, variance: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Z, here the blend PY, and two inputs that tell how clear it is. `chosen` are the likeliest partners."""
        blend = match.log_probs.softmax(2)
        z = torch.stack([(blend * axis[:, None]).sum(2) for axis in y])
        scatter = ((blend * squared_norm(y)[:, None]).sum(2) - squared_norm(z)).clamp_min(0)
        return z, [log_inputs(scatter / variance)[0], torch.zeros_like(scatter)]


class Absent(UnaryTerm):
    """Geometry alone."""


class Nats(UnaryTerm):
    """Scores that count as they are."""

    unary: Unary
    steps_per_block, trusts_positions = 1, False

    def __init__(self, pairs: Pairs, scores: ScoreMatrix) -> None:
        super().__init__(pairs)
        self.unary = unary_of(pairs, scores)
        self.best = self.unary.best
        self._log_prior = self.unary.slack_cost

    def logits(self, heads: Heads, entries: Entries, keep: Tensor | None) -> Tensor:
        return self.unary.at(entries) + self._bias(heads, keep)[..., None]

    def shift_floor(self) -> None:
        return None

    def pooling_weights(self, log_scarcity: Tensor) -> Tensor:
        """Where x is far larger than y, most of its points say nothing. Each column's best row then counts most."""
        weights, (entries, allowed) = super().pooling_weights(log_scarcity), self.unary.best_rows
        assert entries.chosen is not None
        votes = allowed[..., 0].to(weights.dtype)
        favoured = (2 * log_scarcity).exp().expand_as(weights).scatter_add(1, entries.chosen[..., 0], votes)
        return weights * favoured.clamp_max(1)

    def start_inputs(self) -> Tensor:
        unary = self.unary
        return as_input(torch.stack([unary.first - unary.row_level, unary.first - unary.second, unary.row_level]))

    def moved(self, match: SoftMatch, chosen: Tensor, y: Tensor, variance: Tensor) -> tuple[Tensor, list[Tensor]]:
        """A row's rivals lie far apart, so Z is its likeliest partner."""
        unary, partners = self.unary, chosen[..., 0]
        score = unary.at(Entries(chosen))[..., 0]
        return take(y, partners), [score - unary.row_level, score - unary.column_level.gather(1, partners)]


class Standardised(Nats):
    """Scores in any unit and offset. The network sets their slope, which is one for the whole pair, so that without
    geometry the best match is their own."""

    def __init__(self, pairs: Pairs, scores: ScoreMatrix) -> None:
        super().__init__(pairs, scores)
        self._shares = pooling_shares(self)

    def logits(self, heads: Heads, entries: Entries, keep: Tensor | None) -> Tensor:
        unary, bias = self.unary, self._bias(heads, keep)
        slope, hubness = (torch.stack([heads.slope, heads.hubness]) * self._shares).sum(2, keepdim=True)
        # It fades slowly below its floor, so that weights which have learned to ignore the unary can learn to heed it.
        slope, hubness = 2 * slope.clamp(-4, 3).exp() / (-3 - slope).clamp_min(1), hubness.sigmoid()
        if keep is not None:
            kept = keep[:, None]
            slope, hubness, bias = slope.where(kept, _PLAIN_SLOPE), hubness * kept, bias.where(kept, bias + _PLAIN_BIAS)
        if self._lone is not None:
            counts = torch.maximum(self.pairs.x_mask.sum(1), self.pairs.y_mask.sum(1)).clamp_min(1).to(bias.dtype)
            lone, choices = self._lone[:, None], counts.log()[:, None]  # a priori the partner is one of so many
            slope, hubness, bias = slope.where(~lone, _PLAIN_SLOPE), hubness * ~lone, bias - lone * choices
        rows, columns = bias - slope * unary.row_level, slope * hubness * unary.column_level
        scores = unary.at(entries)
        logits = torch.addcmul(entries.of_rows(rows) - entries.of_columns(columns), scores, slope[..., None])
        return logits if unary.floor is None else torch.add(logits, scores < unary.floor, alpha=-STRANGER_NATS)

    def logits_without_geometry(self) -> Tensor:
        levels = _PLAIN_BIAS + self.pairs.dustbin_cost - _PLAIN_SLOPE * self.unary.row_level
        return torch.add(levels[..., None], self.unary.at(Entries()), alpha=_PLAIN_SLOPE)


class Learned(Nats):
    """The scores of `feature_dim`, from `features` that change in the first steps. They also set the gates."""

    def __init__(self, pairs: Pairs, network: FeatureNetwork, features: Features) -> None:
        super().__init__(pairs, product_scores(*network.score_factors(features, pairs.x.dtype)))
        self._network, self._features = network, features
        # Now, since the last solve is made late, perhaps after an optimiser has changed the network.
        self._learned_gates = network.gates(features, pairs.x.dtype)

    def after(self, match: SoftMatch, place: Tensor, variance: Tensor, step: int) -> Self:
        if step >= FEATURE_STEPS:
            return self
        features = self._network.update(self.pairs, self._features, match, place, variance, step)
        return type(self)(self.pairs, self._network, features)

    def _gates(self) -> tuple[Tensor | float, ...]:
        return self._learned_gates

    def pooling_weights(self, log_scarcity: Tensor) -> Tensor:
        return UnaryTerm.pooling_weights(self, log_scarcity)

    def hidden_state(self, hidden: Tensor) -> Tensor:
        return hidden + self._network.state_input(self._features, hidden.dtype)


def scores_for(pairs: Pairs, network: Network) -> UnaryTerm:
    if network.features is not None and pairs.features is not None:
        return Learned(pairs, network.features, network.features.start(pairs, network.gate()))
    if pairs.scores is None:
        return Absent(pairs)
    return Standardised(pairs, pairs.scores) if pairs.fit_scores else Nats(pairs, pairs.scores)


def product_scores(x: Tensor, x_offsets: Tensor, y: Tensor, y_offsets: Tensor) -> ScoreMatrix:
    """s_ij = <x_i, y_j> + the (B, m, 1) offset of i + the (B, n, 1) offset of j."""
    left = torch.cat([x, x_offsets, torch.ones_like(x_offsets)], 2)
    right = torch.cat([y, torch.ones_like(y_offsets), y_offsets], 2)
    if not is_exporting() and x.shape[0] * x.shape[1] * y.shape[1] <= _SMALL_PRODUCT:
        return ScoreMatrix(left @ right.mT)
    return ScoreMatrix(left, right)


def size_ratios(pairs: Pairs) -> tuple[Tensor, Tensor]:
    """(B, 1) log(n / m), and the scarcity: as much of the lack of partners for x as the network is not told."""
    m, n = (mask.sum(1, keepdim=True).clamp_min(1).to(pairs.x.dtype) for mask in (pairs.x_mask, pairs.y_mask))
    log_ratio = (n / m).log()
    return log_ratio, (log_ratio + MOST_LOG_RATIO).clamp_max(0)


def pooling_shares(scores: UnaryTerm) -> Tensor:
    """(B, m) weights that sum to 1."""
    weights = scores.pooling_weights(size_ratios(scores.pairs)[1])
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-12)


def _mask_log_odds(pairs: Pairs) -> Tensor | float:
    """(B, m). A mask that leaves a point few of the open columns is evidence for each of those.

    It raises G's odds, and not its floor. So a partner that the neighbours clearly contradict gains nothing from it.
    """
    if pairs.forbidden is None or not pairs.fit_scores:
        return 0.0
    left = pairs.x_mask[:, :, None] & pairs.y_mask[:, None] & ~pairs.forbidden
    choices, open_columns = left.sum(2).clamp_min(1), (left.sum(1) > 0).sum(1, keepdim=True).clamp_min(1)
    return (open_columns / choices).log().to(pairs.x.dtype)
