"""A network that scores whole namings of a set."""

import torch
from torch import Tensor, nn

from torch_atgm.learning.retired.namings import Namings, NamingSearch
from torch_atgm.learning.retired.shapes import ShapeMixture

_WIDTH, _SHORT = 192, 0.05
# Among whole namings, the weights of the network's log-odds, of the shapes and of the judge.
_ODDS_WEIGHT, _SHAPES_WEIGHT, _JUDGE_WEIGHT = 0.25, 0.4, 0.5
# Namings are drawn from flattened odds.
_SEARCH_SHARPNESS = 0.4


class NamingJudge(nn.Module):
    """Takes normalised float32 points, (B, n, `dim`), whose padding comes last."""

    def __init__(self, landmarks: int, *, dim: int) -> None:
        super().__init__()
        inputs = (dim + 1) * landmarks * (landmarks + 1) // 2
        self.hidden = nn.Sequential(nn.Linear(inputs, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, _WIDTH), nn.GELU())
        self.score = nn.Linear(_WIDTH, 1, bias=False)

    def forward(self, points: Tensor, names: Tensor) -> Tensor:
        """(B,) scores of hard (B, n, L) `names`, from the landmarks' places and every edge's direction and length."""
        places, seen = names.mT @ points, names.sum(1)[..., None]
        first, second = torch.triu_indices(seen.shape[1], seen.shape[1], 1, device=seen.device)
        spans = places[:, first] - places[:, second]
        lengths = (spans.square().sum(2, keepdim=True) + _SHORT**2).sqrt()
        edges = torch.cat([spans / lengths, lengths.log()], 2) * seen[:, first] * seen[:, second]
        view = torch.cat([torch.cat([places, seen], 2), edges], 1).flatten(1)
        scores: Tensor = self.score(self.hidden(view.to(self.score.weight.dtype)))
        return scores[:, 0].float()

    def names(self, shapes: ShapeMixture, search: NamingSearch, points: Tensor, mask: Tensor, logits: Tensor) -> Tensor:
        """(B, n, L): the mean of the best whole namings that a `search` from those of the `shapes` finds."""

        def score(candidates: Namings) -> Tensor:
            places, names = points[candidates.sets], candidates.names
            odds = (names * logits[candidates.sets]).sum((1, 2))
            verdict: Tensor = self(places, names)
            return _ODDS_WEIGHT * odds + _SHAPES_WEIGHT * shapes.log_odds(places, names) + _JUDGE_WEIGHT * verdict

        def nearby(naming: Tensor) -> Tensor:
            return _SEARCH_SHARPNESS * (logits + shapes.held_out(points, naming))

        found: Namings = search(shapes.namings(points, mask, logits), mask, score, nearby)
        return found.mean(score(found))
