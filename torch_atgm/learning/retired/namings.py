"""Whole namings of a set, which give each point a landmark or -1: drawing them, and searching among them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_atgm.assignment.assigner import likeliest_names
from torch_atgm.tensors import to_matrix

# So many namings are drawn near each of the leading starts, and so many of all are kept.
_DRAWS, _LEADERS, _KEPT = 24, 6, 16


class Namings(NamedTuple):
    """The K different ones among (B, C) namings: which are `kept`, and their (K,) `sets` and (K, n, L) `names`."""

    kept: Tensor
    sets: Tensor
    names: Tensor

    @classmethod
    def among(cls, namings: Tensor, landmarks: int) -> "Namings":
        """Of (B, C, n) `namings`, keeps the first of each kind."""
        kept = ~(namings[:, :, None] == namings[:, None]).all(3).tril(-1).any(2)
        return cls(kept, kept.nonzero()[:, 0], to_matrix(namings[kept], landmarks, torch.float32))

    def log_chances(self, scores: Tensor) -> Tensor:
        """(K,) scores -> (B, C) log-probabilities, which are -inf for the repeats."""
        return scores.new_full(self.kept.shape, -torch.inf).masked_scatter(self.kept, scores).log_softmax(1)

    def mean(self, scores: Tensor) -> Tensor:
        """(B, n, L): the probability of each name."""
        shares = self.log_chances(scores)[self.kept].exp()[:, None, None] * self.names
        return shares.new_zeros(len(self.kept), *shares.shape[1:]).index_add(0, self.sets, shares)


def rising_gumbel(draws: int, *shape: int, device: torch.device | None = None) -> Tensor:
    """Noise that grows from none in the first draw to Gumbel's in the last."""
    noise = -torch.empty(draws, *shape, device=device).exponential_().clamp_min(1e-9).log()
    return noise * torch.linspace(0, 1, draws, device=device).sqrt().view(-1, *(1 for _ in shape))


class NamingSearch(nn.Module):
    """Draws namings near the best of its starts. Its noise is stored, so a set always gets the same names."""

    noise: Tensor

    def __init__(self, landmarks: int) -> None:
        super().__init__()
        # A point takes the row of its present name, the last for clutter, so the points' order does not matter.
        noise = rising_gumbel(_DRAWS, _LEADERS, landmarks + 1, landmarks)
        self.register_buffer("noise", noise.movedim(0, 2).contiguous())

    @torch.no_grad()
    def forward(
        self, starts: Tensor, mask: Tensor, score: Callable[[Namings], Tensor], nearby: Callable[[Tensor], Tensor]
    ) -> Namings:
        """The best by `score`, from (B, C, n) `starts`. `nearby` gives (B, n) namings the log-odds to draw from."""
        landmarks = self.noise.shape[-1]

        def best(namings: Tensor) -> Tensor:
            candidates = Namings.among(namings, landmarks)
            order = candidates.log_chances(score(candidates)).topk(min(_KEPT, namings.shape[1])).indices
            return namings.take_along_dim(order[..., None], 1)

        starts = best(starts)
        draws = (
            likeliest_names(nearby(leader)[:, None] + noise[leader].transpose(1, 2), mask)
            for leader, noise in zip(starts.unbind(1), self.noise, strict=False)
        )
        return Namings.among(best(torch.cat([starts, *draws], 1)), landmarks)
