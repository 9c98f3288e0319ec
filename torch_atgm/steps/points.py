"""The objective of two point sets. Its logits, which are minus its gradient by P, are

    logits = unary + gate * (G + F + bias)

The unary is `unary.py`'s or, with `feature_dim`, that of `features.py`. G is in `shifts.py` and F in `lengths.py`.
`geometry.py` gives their weights. The bias is each point's log-odds of having a partner.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.planes import mapped
from torch_atgm.steps.candidates import CANDIDATES, fits, shortlist
from torch_atgm.steps.entries import Candidates, Entries
from torch_atgm.steps.features import FEATURE_STEPS, Features
from torch_atgm.steps.geometry import MOST_LOG_RATIO, Geometry, Prediction
from torch_atgm.steps.lengths import length_logits
from torch_atgm.steps.network import Heads, Network
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.shifts import shift_logits
from torch_atgm.steps.unary import Unary, unary_of

# Where geometry is dropped, no network weighs a standardised unary. It then has this slope and this bias, in nats.
_PLAIN_SLOPE, _PLAIN_BIAS = 3.0, -1.0
# Without a unary, the floor under G has at most the mass of so many points.
_FLOOR_POINTS = 64


class Learned(NamedTuple):
    """The state of the feature term: the `features`, and the `unary` that they give."""

    features: Features
    unary: Unary


class PointState(NamedTuple):
    prediction: Prediction
    learned: Learned | None


class PointObjective:
    def __init__(self, pairs: Pairs, network: Network) -> None:
        self._pairs, self._features = pairs, network.features
        self._given = None if pairs.scores is None else unary_of(pairs, pairs.scores, pairs.fit_scores)
        self._all = pairs.candidates(Entries()) if fits(pairs.y.shape[1], CANDIDATES) else None
        m, n = (mask.sum(1, keepdim=True).clamp_min(1).to(pairs.x.dtype) for mask in (pairs.x_mask, pairs.y_mask))
        log_ratio = (n / m).log()
        # At most n of the m points have a partner. This is as much of that as the network is not told.
        self._log_scarcity = (log_ratio + MOST_LOG_RATIO).clamp_max(0)
        self._shares = _pooling_shares(pairs, self._given, self._log_scarcity)
        self._geometry, self._log_prior = Geometry(pairs, network, self._shares, log_ratio), _mask_log_odds(pairs)

    def _learned(self, features: Features) -> Learned:
        assert self._features is not None
        return Learned(features, unary_of(self._pairs, self._features.scores(features, self._pairs.x.dtype), False))

    def unary(self, state: PointState) -> Unary | None:
        return self._given if state.learned is None else state.learned.unary

    def start(self) -> PointState:
        learned = None if self._features is None else self._learned(self._features.start(self._pairs))
        return PointState(self._geometry.start(self._given if learned is None else learned.unary), learned)

    def update(self, state: PointState, match: SoftMatch, step: int) -> PointState:
        (last, learned), network = state, self._features
        if network is not None and learned is not None:
            last = last._replace(hidden=last.hidden + network.state_input(learned.features, last.hidden.dtype))
        new = self._geometry.update(last, match, self.unary(state), step)
        if network is not None and learned is not None and step < FEATURE_STEPS:
            learned = self._learned(network.update(self._pairs, learned.features, match, new.place, new.variance, step))
        return PointState(new, learned)

    def logits(self, state: PointState, dense: bool = False, keep: Tensor | None = None) -> tuple[Candidates, Tensor]:
        """At each point's candidates or, if `dense`, at all columns. Pairs outside (B,) `keep` get the unary alone."""
        pairs, prediction, unary = self._pairs, state.prediction, self.unary(state)
        place, y = mapped(prediction.place, prediction.whitener), mapped(self._geometry.y, prediction.whitener)
        short = self._all or shortlist(pairs, None if unary is None else unary.best, place, y)
        # Without a unary only G tells where to look, and at first it is wide. Graphs' edges may favour any column.
        wide = unary is None or pairs.x_edges is not None
        candidates = self._all or (pairs.candidates(Entries()) if dense or wide else short)
        shift_gate, length_gate = self._gates(state, keep)

        logits = self._unary_logits(unary, prediction.heads, candidates.entries, shift_gate, keep)
        geometric = self._shift_logits(prediction, (candidates if wide else short).entries, place, y, shift_gate)
        parts = [(wide, geometric)]
        if prediction.lengths is not None:
            strength = prediction.lengths.strength * (length_gate * pairs.scales.edge * pairs.scales.prior)
            asked = prediction.lengths._replace(strength=strength)
            parts.append((False, length_logits(short.entries, asked, self._geometry.y, prediction.place)))
        for everywhere, part in parts:
            if everywhere or candidates is short:
                logits = logits + part
            else:  # beyond the shortlist, F and a narrow G are close to 0
                logits = short.entries.added_to(logits, part * short.allowed)
        return candidates, logits

    def logits_without_geometry(self) -> Tensor:
        """(B, m, n), of a standardised unary."""
        assert self._given is not None
        levels = _PLAIN_BIAS + self._pairs.dustbin_cost - _PLAIN_SLOPE * self._given.row_level
        return torch.add(levels[..., None], self._given.at(Entries()), alpha=_PLAIN_SLOPE)

    def _gates(self, state: PointState, keep: Tensor | None) -> tuple[Tensor | float, Tensor | float]:
        """The factors on G with the bias, and on F. Each is a number, or broadcasts to (B, m)."""
        gates: tuple[Tensor | float, ...] = self._pairs.gate, self._pairs.gate
        if self._features is not None and state.learned is not None:
            gates = self._features.gates(state.learned.features, self._pairs.x.dtype)
        return (gates[0], gates[1]) if keep is None else (gates[0] * keep[:, None], gates[1] * keep[:, None])

    def _shift_logits(
        self, prediction: Prediction, entries: Entries, place: Tensor, y: Tensor, gate: Tensor | float
    ) -> Tensor:
        heads, scales = prediction.heads, self._pairs.scales
        # Before there are edges the place is no motion at all, which is the prior's and not G's.
        scale = scales.prior if prediction.lengths is None else scales.prior * scales.shift
        log_odds, log_volume = 2 * heads.odds + (2 + self._log_scarcity), self._geometry.log_volume
        if self._given is None and self._features is None:
            # Every far column adds the same floor to the blend PY. Among many, each must add less.
            lowered = (self._pairs.y_mask.sum(1, keepdim=True).to(y.dtype) / _FLOOR_POINTS).clamp_min(1).log()
            logits = (
                shift_logits(entries, place, prediction.variance, log_odds + lowered, y, log_volume)
                - lowered[..., None]
            )
        else:
            logits = shift_logits(entries, place, prediction.variance, log_odds, y, log_volume)
        return logits * (heads.shift_weight.sigmoid() * (2 * scale * gate))[..., None]

    def _unary_logits(
        self, unary: Unary | None, heads: Heads, entries: Entries, gate: Tensor | float, keep: Tensor | None
    ) -> Tensor:
        """The unary and the bias."""
        pairs = self._pairs
        bias = (3 * heads.bias + (self._log_prior - 3)) * gate + pairs.dustbin_cost
        if unary is None:
            return bias[..., None].expand(-1, -1, pairs.y.shape[1])
        if unary.unit is None:
            return unary.at(entries) + bias[..., None]

        # One slope for the whole pair, so that without geometry the best match is the unary's own.
        slope, hubness = (torch.stack([heads.slope, heads.hubness]) * self._shares).sum(2, keepdim=True)
        # It fades slowly below its floor, so that weights which have learned to ignore the unary can learn to heed it.
        slope, hubness = 2 * slope.clamp(-4, 3).exp() / (-3 - slope).clamp_min(1), hubness.sigmoid()
        if keep is not None:
            kept = keep[:, None]
            slope, hubness, bias = slope.where(kept, _PLAIN_SLOPE), hubness * kept, bias.where(kept, bias + _PLAIN_BIAS)
        levels = entries.of_rows(bias - slope * unary.row_level) - entries.of_columns(
            slope * hubness * unary.column_level
        )
        return torch.addcmul(levels, unary.at(entries), slope[..., None])


def _pooling_shares(pairs: Pairs, unary: Unary | None, log_scarcity: Tensor) -> Tensor:
    """(B, m) weights that sum to 1, for the network's means over a pair's points.

    Where x is far larger than y, most of its points say nothing. Each column's best row then counts most.
    """
    weights = pairs.x_mask.to(pairs.x.dtype)
    if unary is not None:
        (rows, *_), allowed = unary.best_rows
        assert rows is not None
        votes = allowed[..., 0].to(weights.dtype)
        favoured = (2 * log_scarcity).exp().expand_as(weights).scatter_add(1, rows[..., 0], votes)
        weights = weights * favoured.clamp_max(1)
    return weights / weights.sum(1, keepdim=True).clamp_min(1e-12)


def _mask_log_odds(pairs: Pairs) -> Tensor | float:
    """(B, m). A mask that leaves a point few of the open columns is evidence for each of those."""
    if pairs.forbidden is None or not pairs.fit_scores:
        return 0.0
    left = pairs.x_mask[:, :, None] & pairs.y_mask[:, None] & ~pairs.forbidden
    choices, open_columns = left.sum(2).clamp_min(1), (left.sum(1) > 0).sum(1, keepdim=True).clamp_min(1)
    return (open_columns / choices).log().to(pairs.x.dtype)
