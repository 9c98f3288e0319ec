"""The feasible set of a batch, and the ways to minimise a linear cost over it."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_atgm.assignment.solve import Backend, solve, solve_partial


@dataclass(frozen=True)
class Assigner:
    """Matches the first `rows[b]` rows to the first `columns[b]` columns, avoiding (B, m, n) `forbidden` entries.

    Costs are (B, S, m, n), for S candidates per pair, and results are (B, S, m) partners or -1.
    """

    rows: Tensor
    columns: Tensor
    backend: Backend
    forbidden: Tensor | None = None

    def full(self, cost: Tensor, duals: Tensor | None = None) -> Tensor:
        """Every point of the smaller side gets a partner."""
        barred = cost if self.forbidden is None else cost.masked_fill(self.forbidden[:, None], torch.inf)
        return solve(barred, self.rows, self.columns, self.backend, duals)

    def partial(self, cost: Tensor) -> Tensor:
        """Staying unmatched is free, so only negative costs are taken."""
        barred = cost if self.forbidden is None else cost.masked_fill(self.forbidden[:, None], 0)
        return solve_partial(barred, self.rows, self.columns, self.backend)

    def select(self, pairs: Tensor) -> Self:
        forbidden = None if self.forbidden is None else self.forbidden[pairs]
        return replace(self, rows=self.rows[pairs], columns=self.columns[pairs], forbidden=forbidden)


def likeliest_names(logits: Tensor, mask: Tensor) -> Tensor:
    """(B, C, n, L) log-odds against clutter -> (B, C, n) namings."""
    return Assigner(mask.sum(1), torch.full_like(mask.sum(1), logits.shape[3]), "auto").partial(-logits)
