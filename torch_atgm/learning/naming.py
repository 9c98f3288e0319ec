"""Matching by names: two points are partners if they are the same landmark."""

import math

from torch import Tensor, nn

from torch_atgm.learning.losses import log_alone, plain_cross_entropy
from torch_atgm.learning.points import normalised
from torch_atgm.learning.retired.judge import NamingJudge
from torch_atgm.learning.retired.namings import NamingSearch
from torch_atgm.learning.retired.shapes import ShapeMixture
from torch_atgm.modes import without_autocast
from torch_atgm.options import UNARY_NATS
from torch_atgm.steps.cold_start import log_sinkhorn
from torch_atgm.steps.rounding import LEAST_PROBABILITY

_SINKHORN_ITERATIONS = 10
# No name and no match is less likely than this, so that the shapes or the layer can overrule the network.
_LEAST_NATS, _LEAST_CHANCE = -15.0, 1e-5
# The shapes read the same coordinates, and a network is too sure of sets that it has not seen.
_NETWORK_WEIGHT = 0.3
# The chance that the judge's search misses the true naming, and that the network's own names hold.
_UNFOUND = 0.02


class LandmarkNamer(nn.Module):
    """Names the points of each set on its own: from their features. A stored one may have `shapes` and a `judge`."""

    def __init__(self, feature_dim: int, landmarks: int, *, dim: int, shapes: int, judge: bool = False) -> None:
        super().__init__()
        self.head = nn.Linear(feature_dim, landmarks)
        nn.init.constant_(self.head.bias, 3.0)  # untrained, a point is far likelier a landmark than clutter
        self.shapes = ShapeMixture(landmarks, dim=dim, shapes=shapes) if shapes else None
        self.judge = NamingJudge(landmarks, dim=dim) if judge else None
        self.search = NamingSearch(landmarks) if judge else None

    def _log_names(self, features: Tensor, mask: Tensor) -> Tensor:
        logits = self.head(features.to(self.head.weight.dtype))
        logits = logits.double() if logits.is_cpu else logits.float()
        return log_sinkhorn(logits, mask[..., None].expand_as(logits), "partial", _SINKHORN_ITERATIONS)

    def loss(self, mask: Tensor, features: Tensor, labels: Tensor) -> Tensor:
        """Of sets with (B, n) `labels`, which are -1 for clutter."""
        if (labels >= (count := self.head.out_features)).any():
            raise ValueError(f"the model has landmarks={count}, but the data has one numbered {int(labels.max())}")
        with without_autocast(mask.device):
            return plain_cross_entropy(self._log_names(features, mask), labels, mask)

    def forward(self, points: Tensor, mask: Tensor, features: Tensor) -> Tensor:
        """(B, n, L): the probability of each name. What a row lacks of 1 is that of clutter."""
        with without_autocast(points.device):
            log_names = self._log_names(features, mask)
            if self.shapes is None or mask.numel() == 0:
                return log_names.exp().float()
            points = normalised(points, mask)[0].float()
            logits = (_NETWORK_WEIGHT * log_names.clamp_min(_LEAST_NATS) - log_alone(log_names)[..., None]).float()
            if self.judge is None or self.search is None:
                names: Tensor = self.shapes(points, mask, logits)
                return names
            return self.judge.names(self.shapes, self.search, points, mask, logits).lerp(
                log_names.exp().float(), _UNFOUND
            )


def unary_of_names(x_names: Tensor, y_names: Tensor) -> Tensor:
    """(B, m, n) costs from the odds that two points share a name, negative where the match is worth making."""
    with without_autocast(x_names.device):
        same = (x_names @ y_names.mT).clamp(_LEAST_CHANCE**2, 1 - _LEAST_CHANCE)
        return (math.log(LEAST_PROBABILITY / (1 - LEAST_PROBABILITY)) - same.logit()) / UNARY_NATS
