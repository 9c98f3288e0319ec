"""The term of a unary between nodes that have no coordinates, and the dustbin_cost of matching one at all."""

import math

from torch import Tensor

from torch_atgm.steps.pairs import Pairs, SoftMatch
from torch_atgm.steps.unary import scores_of

# With `partial`, the share of nodes that are expected to have a partner.
_SHARED = 0.8


class UnaryTerm:
    """It is linear in P, so its gains never change. A fitted unary is worth a nat for each unit of its scores."""

    def __init__(self, pairs: Pairs, like: Tensor) -> None:
        # Before anything speaks for it, a partner is one of n. Its node must be free too.
        odds = math.log(_SHARED / (1 - _SHARED) ** 2) * pairs.partial
        choices = pairs.y_mask.sum(1).clamp_min(1).to(like.dtype)[:, None, None]
        self.gains = (pairs.dustbin_cost + odds - choices.log()).expand(pairs.allowed.shape)
        if pairs.unary is not None:
            self.gains = self.gains + scores_of(pairs.unary, pairs.allowed, pairs.fit_unary).values

    def opening(self) -> tuple[Tensor, None]:
        return self.gains, None

    def linearised(self, match: SoftMatch, state: None, step: int) -> tuple[Tensor, None]:
        return self.gains, None
