"""The feature term of `feature_dim`: scores that are learned from the caller's features h.

    s_ij = <h_i, h_j> / sqrt(width) + matchability(h_i) + matchability(h_j) + the features' own scores

Their own scores are minus their squared distances, in standard deviations, less the product that h gives at first.
The updates of h start at 0, so a new layer matches by those distances alone.

The features change from step to step. They attend within their own set, with rotary positions as in LightGlue
(Lindenberger et al., 2023). Then they read their partners' features through P, which takes the place of cross
attention. They also enter the geometry's state, and so S and S-bar, and they set each point's gates on G and F.

Points come first here: features are (B, m, c), and coordinates (B, m, 3), with a zero for the third axis of 2D.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention

from torch_atgm.modes import recomputed
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.support import Entries, fits
from torch_atgm.stored.weights import upgrade_feature_term

# So many of the first steps change the features.
FEATURE_STEPS = 2
_HEADS, _HEAD_WIDTH, _HIDDEN, _AXES = 4, 16, 128, 3
_WIDTH = _HEADS * _HEAD_WIDTH
# What a point is told of its place: the partner's miss, the shift, and the log of the deviation.
_PLACE_INPUTS = 2 * _AXES + 1
# Up to so many points, a product with the dense P is faster than gathering each candidate's features.
_DENSE_PRODUCT = 512
# The nats that a standard deviation of the own scores is worth, and that the mean one lies below no match at all.
_OWN_RATE, _OWN_OFFSET = 2.0, 3.0
# Below this share of their mean square, the variance of features is rounding.
_LEAST_VARIANCE = 1e-6
# The RMS of h at the start, and the factor on its updates. Under a new head, the updates must soon outweigh its noise.
_FIRST_SIZE, _UPDATE_RATE = 0.4, 2.0
# Its RMS stays below this. Without a bound, a usual learning rate can drive the scores to thousands of nats.
_MOST_SIZE = 2.0
# It lowers an attention logit by 2000, which half precision can still hold.
_PADDING_KEY = -1000.0


class Features(NamedTuple):
    x: Tensor
    y: Tensor
    # The factors and the offsets of the features' own scores, for x and then for y.
    own: tuple[Tensor, ...]
    # `FeatureNetwork.warm`. At 0, as in a layer of release 0.4, updates are neither scaled nor bounded.
    warm: Tensor

    def updated(self, *sides: Tensor) -> "Features":
        moved = (old.lerp(new, 1 + (_UPDATE_RATE - 1) * self.warm) for old, new in zip(self[:2], sides, strict=True))
        x, y = (h * (1 + (h * (self.warm / _MOST_SIZE)).square().mean(2, keepdim=True)).rsqrt() for h in moved)
        return Features(x, y, self.own, self.warm)


def _mean(values: Tensor, mask: Tensor) -> Tensor:
    return (values * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp_min(1)


def _own_scores(x: Tensor, y: Tensor, masks: list[Tensor], weight: Tensor, product: Tensor) -> tuple[Tensor, ...]:
    """So much `weight` of them, minus `product` times <x_i, y_j>. The channels have a mean square of 1."""
    mean = _mean(torch.cat([x, y], 1), torch.cat(masks, 1))
    x, y = (x - mean) * masks[0], (y - mean) * masks[1]
    x_moments, y_moments = (
        side.mT @ side / mask.sum(1, True).clamp_min(1) for side, mask in zip((x, y), masks, strict=True)
    )
    # Features that hardly differ are never taken for more telling than independent channels.
    variance = _mean(torch.cat([x, y], 1).square().mean(2, keepdim=True), torch.cat(masks, 1))
    least = x.shape[2] * (variance + _LEAST_VARIANCE).square()
    rate = weight * _OWN_RATE * (x_moments * y_moments).sum((1, 2), keepdim=True).maximum(least).rsqrt()
    offsets = []
    for side, mask in zip((x, y), masks, strict=True):
        sizes = side.square().sum(2, keepdim=True)
        offsets.append(rate / 2 * (_mean(sizes, mask) - sizes) - product * ((side + mean / 2) * mean).sum(2, True))
    return (rate - product) * x, offsets[0], y, offsets[1]


def _update(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.LayerNorm(_HIDDEN), nn.GELU(), _zeroed(_HIDDEN, width))


def _projection(width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.LayerNorm(width), nn.Linear(width, outputs))


def _zeroed(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _isometry(inputs: int, outputs: int) -> nn.Linear:
    """It keeps the mean product of two vectors' channels."""
    layer = _zeroed(inputs, outputs)
    nn.init.orthogonal_(layer.weight, (outputs / inputs) ** 0.5)
    return layer


def _rotated(vectors: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    first, second = vectors.chunk(2, -1)
    return torch.cat([first * cos - second * sin, first * sin + second * cos], -1)


def _attention(queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor, half: torch.dtype | None) -> Tensor:
    """An empty set attends to its padding, since attending to nothing gives NaN."""
    if half is None:
        visible = mask | (mask.sum(1, keepdim=True) == 0)
        return scaled_dot_product_attention(queries, keys, values, visible[:, None, None])
    # The flash kernel takes no mask. So further channels, of which it wants a multiple of 8, hide the padding.
    hidden = (~mask * _PADDING_KEY).to(keys.dtype)[:, None, :, None].expand(-1, _HEADS, -1, 8)
    parts = pad(queries, (0, 8), value=1), torch.cat([keys, hidden], 3), pad(values, (0, 8))
    queries, keys, wide = (part.to(half) for part in parts)
    return scaled_dot_product_attention(queries, keys, wide, scale=_HEAD_WIDTH**-0.5)[..., :-8].to(values.dtype)


class SelfAttention(nn.Module):
    """Each head also reports where the points that it attends to lie, in the last channels of its values."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.frequencies = nn.Parameter(torch.randn(_AXES, _HEAD_WIDTH // 2))
        self.project = _projection(width, _HEADS * (3 * _HEAD_WIDTH - _AXES))
        self.update = _update(width + _WIDTH, width)

    def forward(self, features: Tensor, points: Tensor, mask: Tensor, half: torch.dtype | None) -> Tensor:
        projected = self.project(features).unflatten(2, (_HEADS, -1)).transpose(1, 2)
        queries, keys, values = projected.split([_HEAD_WIDTH, _HEAD_WIDTH, _HEAD_WIDTH - _AXES], 3)
        points = points[:, None]
        angles = points @ self.frequencies
        cos, sin = angles.cos(), angles.sin()
        values = torch.cat([values, points.expand(-1, _HEADS, -1, -1)], 3)
        attended = _attention(_rotated(queries, cos, sin), _rotated(keys, cos, sin), values, mask, half)
        attended = attended - pad(points, (_HEAD_WIDTH - _AXES, 0))
        return features + self.update(torch.cat([features, attended.transpose(1, 2).flatten(2)], 2))


class PartnerUpdate(nn.Module):
    """Each point reads its partners' features under P, their total probability, and how they lie to its place."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = _projection(width, _WIDTH)
        self.update = _update(width + _WIDTH + 1 + _PLACE_INPUTS, width)

    def forward(
        self, features: Features, match: SoftMatch, x: Tensor, y: Tensor, place: Tensor, spread: Tensor
    ) -> Features:
        entries, p = match.candidates.entries, match.probabilities().to(x.dtype)
        if entries.chosen is not None and fits(y.shape[1], _DENSE_PRODUCT):
            entries, p = Entries(), entries.added_to(p.new_zeros(*x.shape[:2], y.shape[1]), p)
        sent = torch.cat([self.project(features.y), torch.ones_like(y[..., :1]), y], 2)
        received = recomputed(entries.times, p, sent, sent.new_zeros(1, 1, 1))
        partners, mass, blend = received.split([_WIDTH, 1, _AXES], 2)
        placed = torch.cat([blend - mass * place, place - x, spread], 2)

        sent = torch.cat([self.project(features.x), torch.ones_like(mass), placed], 2)
        returned = entries.transposed_times(p, sent, sent.new_zeros(*y.shape[:2], sent.shape[2]))
        return features.updated(
            features.x + self.update(torch.cat([features.x, partners, mass, placed], 2)),
            features.y + self.update(torch.cat([features.y, returned], 2)),
        )


class FeatureNetwork(nn.Module):
    """For features of `channels`, beside a geometry whose state has `state_width`."""

    warm: Tensor

    def __init__(self, channels: int, state_width: int) -> None:
        super().__init__()
        width = max(channels, _WIDTH)
        self.embed = nn.Identity() if channels == width else _isometry(channels, width)
        self.position = nn.Sequential(nn.Linear(_AXES, _WIDTH), nn.GELU(), _zeroed(_WIDTH, width))
        self.attention = nn.ModuleList(SelfAttention(width) for _ in range(FEATURE_STEPS))
        self.partners = nn.ModuleList(PartnerUpdate(width) for _ in range(FEATURE_STEPS))
        self.matchability = _zeroed(width, 1)
        # Both start at 0, so that the geometry begins as the shipped one.
        self.to_state = _zeroed(width, state_width)
        self.to_gates = nn.Sequential(_projection(width, state_width), nn.GELU(), _zeroed(state_width, 2))

        # 0 in a layer that was trained without the features' own scores, and with gates that started shut.
        self.register_buffer("warm", torch.ones(1))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        upgrade_feature_term(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("warm", self.matchability.bias.detach().new_zeros(1))

    def _own(self, values: Tensor) -> Tensor:
        return values.to(self.matchability.weight.dtype)

    def _points(self, points: Tensor) -> Tensor:
        return self._own(pad(points, (0, _AXES - points.shape[2])))

    def _attended(self, pairs: Pairs, features: Features, step: int) -> Features:
        x = self.attention[step](features.x, self._points(pairs.x), pairs.x_mask, pairs.half)
        return features.updated(x, self.attention[step](features.y, self._points(pairs.y), pairs.y_mask, pairs.half))

    def start(self, pairs: Pairs, gate: Tensor) -> Features:
        """The `gate` is learned from a start at 0. At -1 it shuts the features' own scores out."""
        assert pairs.features is not None
        masks, warm = [mask[..., None] for mask in (pairs.x_mask, pairs.y_mask)], self.warm.to(pairs.x)
        given = [side.to(pairs.x.dtype) for side in pairs.features]
        squares = _mean(torch.cat([side.square().mean(2, keepdim=True) for side in given], 1), torch.cat(masks, 1))
        factor = squares.where(squares > 0, 1).rsqrt()
        first_product = _FIRST_SIZE**2 * self.matchability.in_features**0.5 / given[0].shape[2]
        weight = warm * (1 + gate.to(warm)).clamp_min(0)
        own = _own_scores(given[0] * factor, given[1] * factor, masks, weight, warm * first_product)
        x, y = (self.embed(self._own(side * (_FIRST_SIZE * warm * factor + (1 - warm)))) for side in given)
        placed = x + self.position(self._points(pairs.x)), y + self.position(self._points(pairs.y))
        return self._attended(pairs, Features(x, y, own, self.warm).updated(*placed), 0)

    def update(
        self, pairs: Pairs, features: Features, match: SoftMatch, place: Tensor, variance: Tensor, step: int
    ) -> Features:
        """After the geometry of this `step` has given each point a (d, B, m) `place` with a (B, m) `variance`."""
        x, y, place = map(self._points, (pairs.x, pairs.y, place.permute(1, 2, 0)))
        features = self.partners[step](features, match, x, y, place, self._own(variance.log()[..., None] / 2))
        return self._attended(pairs, features, step + 1) if step + 1 < FEATURE_STEPS else features

    def score_factors(self, features: Features, dtype: torch.dtype) -> list[Tensor]:
        """Each side's factor of the scores, and its offsets."""
        x, y, (x_own, x_offsets, y_own, y_offsets), _ = features
        warm = self.warm.to(dtype)
        learned = x.to(dtype) * x.shape[2] ** -0.5
        return [
            torch.cat([learned, x_own], 2),
            self.matchability(x).to(dtype) + x_offsets - _OWN_OFFSET * warm,
            torch.cat([y.to(dtype), y_own], 2),
            self.matchability(y).to(dtype) + y_offsets,
        ]

    def state_input(self, features: Features, dtype: torch.dtype) -> Tensor:
        """(c, B, m), to add to the geometry's state."""
        return self.to_state(features.x).permute(2, 0, 1).to(dtype)

    def gates(self, features: Features, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """The (B, m) factors on G and on F."""
        return (self.to_gates(features.x).to(dtype) + self.warm.to(dtype)).unbind(2)
