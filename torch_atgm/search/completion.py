"""A partial match as a full one. The forced pairs get no confidence, and the map and the evidence ignore them."""

from functools import cached_property

import torch
from torch import Tensor

from torch_atgm.assignment.soft import IMPOSSIBLE
from torch_atgm.geometry.distances import squared_distances
from torch_atgm.search.outputs import Fit, Outputs
from torch_atgm.tensors import to_matrix

# In nats: what a forced pair may cost at most, so that a real match gives way only to avoid a forbidden entry.
_MOST_COST = 30.0
_TINY = 1e-9


class Completed(Outputs):
    """For the `partial` outputs of a dense problem without `max_shift`."""

    def __init__(self, partial: Outputs) -> None:
        self.problem, self.temperature, self._partial = partial.problem, partial.temperature, partial

    @cached_property
    @torch.no_grad()
    def indices(self) -> Tensor:  # type: ignore[override]
        problem, partial = self.problem, self._partial
        costs = squared_distances(partial.placed(), problem.y).clamp_min(0).log1p() - partial.log_probs()
        is_real = to_matrix(partial.indices, costs.shape[2], torch.bool)
        costs = costs.clamp_max(_MOST_COST).masked_fill(is_real, -_MOST_COST * costs.shape[1])
        return problem.assigner.full(costs[:, None])[:, 0]

    def log_probs(self) -> Tensor:
        """What the rows lack goes to the columns in proportion to what they lack."""
        log_probs, problem = self._partial.log_probs(), self.problem
        p = log_probs.exp()
        rows, columns = (1 - p.sum(2, keepdim=True)).clamp_min(_TINY), (1 - p.sum(1, keepdim=True)).clamp_min(_TINY)
        shares = rows * columns * problem.allowed
        is_tall = (problem.assigner.rows > problem.assigner.columns)[:, None, None]
        by_rows = rows / shares.sum(2, keepdim=True).clamp_min(_TINY**2)
        by_columns = columns / shares.sum(1, keepdim=True).clamp_min(_TINY**2)
        rest = shares * by_columns.where(is_tall, by_rows)
        return (p + rest).clamp(_TINY**3, 1 - 1e-6).log().where(problem.allowed, IMPOSSIBLE)

    def confidence(self) -> Tensor:
        return self._partial.confidence() * (self.indices == self._partial.indices)

    def fits(self) -> list[Fit]:
        return self._partial.fits()

    def energy(self) -> Tensor:
        return self._partial.energy()

    def evidence(self) -> Tensor:
        return self._partial.evidence()

    def geometric_evidence(self) -> Tensor:
        return self._partial.geometric_evidence()

    def placed(self) -> Tensor:
        return self._partial.placed()

    def map_parts(self, pair: int) -> dict[str, Tensor]:
        return self._partial.map_parts(pair)
