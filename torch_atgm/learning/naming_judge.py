"""A network that scores whole namings of a set, and the draws that give it namings to choose from.

A naming gives each point a landmark or -1. The network learns to prefer the true one to those it is confused with, so
it attends to what tells them apart, such as which leg is the left, where a likelihood must explain every coordinate.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_atgm.assignment.assigner import Assigner
from torch_atgm.tensors import to_matrix

_WIDTH, _SHORT = 192, 0.05
_RIVALS, _CANDIDATES = 24, 64
# So many sets of a batch teach it. More cost time and gain nothing.
_LESSONS = 16


class Candidates(NamedTuple):
    """The K different namings among (B, C) draws: which are `kept`, and their (K,) `sets` and (K, n, L) `names`."""

    kept: Tensor
    sets: Tensor
    names: Tensor

    @classmethod
    def among(cls, draws: Tensor, landmarks: int) -> "Candidates":
        """Of (B, C, n) `draws`, keeps the first of each kind."""
        kept = ~(draws[:, :, None] == draws[:, None]).all(3).tril(-1).any(2)
        return cls(kept, kept.nonzero()[:, 0], to_matrix(draws[kept], landmarks, torch.float32))

    def log_chances(self, scores: Tensor) -> Tensor:
        """(K,) scores -> (K,) log-probabilities within each set."""
        return scores.new_full(self.kept.shape, -torch.inf).masked_scatter(self.kept, scores).log_softmax(1)[self.kept]

    def mean(self, scores: Tensor) -> Tensor:
        """(B, n, L): the probability of each name."""
        shares = self.log_chances(scores).exp()[:, None, None] * self.names
        return shares.new_zeros(len(self.kept), *shares.shape[1:]).index_add(0, self.sets, shares)


def _gumbel(draws: int, *shape: int, device: torch.device | None = None) -> Tensor:
    """Noise that grows from none in the first draw to Gumbel's in the last."""
    noise = -torch.empty(draws, *shape, device=device).exponential_().clamp_min(1e-9).log()
    return (noise.movedim(0, -1) * torch.linspace(0, 1, draws, device=device).sqrt()).movedim(-1, 0)


def _best(logits: Tensor, mask: Tensor) -> Tensor:
    """(B, C, n, L) log-odds against clutter -> (B, C, n) namings."""
    return Assigner(mask.sum(1), torch.full_like(mask.sum(1), logits.shape[3]), "auto").partial(-logits)


class NamingJudge(nn.Module):
    """Takes normalised float32 points, (B, n, `dim`), whose padding comes last."""

    noise: Tensor

    def __init__(self, landmarks: int, *, dim: int) -> None:
        super().__init__()
        inputs = (dim + 1) * landmarks * (landmarks + 1) // 2
        self.hidden = nn.Sequential(nn.Linear(inputs, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, _WIDTH), nn.GELU())
        self.score = nn.Linear(_WIDTH, 1, bias=False)
        # Stored, so that a model always gives a set the same names. The last row is that of clutter.
        self.register_buffer("noise", _gumbel(_CANDIDATES, landmarks + 1, landmarks).contiguous())

    def forward(self, points: Tensor, candidates: Candidates) -> Tensor:
        """(K,) scores, from the landmarks' places and the direction and length of every edge between them."""
        places, seen = candidates.names.mT @ points[candidates.sets], candidates.names.sum(1)[..., None]
        first, second = torch.triu_indices(seen.shape[1], seen.shape[1], 1, device=seen.device)
        spans = places[:, first] - places[:, second]
        lengths = (spans.square().sum(2, keepdim=True) + _SHORT**2).sqrt()
        edges = torch.cat([spans / lengths, lengths.log()], 2) * seen[:, first] * seen[:, second]
        view = torch.cat([torch.cat([places, seen], 2), edges], 1).flatten(1)
        scores: Tensor = self.score(self.hidden(view.to(self.score.weight.dtype)))
        return scores[:, 0].float()

    def loss(self, points: Tensor, mask: Tensor, logits: Tensor, labels: Tensor) -> Tensor:
        """The cross-entropy of `labels` among rival namings, drawn from (B, n, L) log-odds against clutter."""
        points, mask, logits, labels = (part[:_LESSONS] for part in (points, mask, logits.detach(), labels))
        rivals = _best(logits[:, None] + _gumbel(_RIVALS, *logits.shape, device=logits.device).transpose(0, 1), mask)
        candidates = Candidates.among(torch.cat([labels[:, None], rivals], 1), logits.shape[2])
        is_truth = candidates.kept.nonzero()[:, 1] == 0
        return -candidates.log_chances(self(points, candidates))[is_truth].sum() / mask.sum().clamp_min(1)

    @torch.no_grad()
    def candidates(self, mask: Tensor, logits: Tensor) -> Candidates:
        """Likely namings under (B, n, L) log-odds against clutter."""
        # A point takes the noise of its likeliest name, so neither the points' order nor the batch matters.
        noise = self.noise[:, _best(logits[:, None], mask)[:, 0]].transpose(0, 1)
        return Candidates.among(_best(logits[:, None] + noise, mask), logits.shape[2])
