"""Nodes without coordinates, in the place of the steps' scores and geometry."""

import math
from copy import copy
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_atgm.graphs.edges import REFITS, mutual_best
from torch_atgm.modes import readable
from torch_atgm.steps.block import Geometry
from torch_atgm.steps.network import Heads
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.rivals import unary_of
from torch_atgm.steps.scores import UnaryTerm
from torch_atgm.steps.support import Entries, candidates_at
from torch_atgm.steps.terms import Prediction
from torch_atgm.tensors import take_matched

# With `partial`, the share of nodes that are expected to have a partner.
_SHARED = 0.8
# Standardised scores within the first of the best are the best. Scores of classes have no rivals to set their unit, and
# are standardised as a mask, far beyond the second.
_SAME_NATS, _CLASS_NATS = 1.0, 100.0
# The share of true matches that are expected to differ in their class.
_FIRST_WRONG = 0.1


def _prior_logits(pairs: Pairs) -> Tensor:
    """(B, m, n). A priori a partner is one of n, and with `partial` both nodes must have one."""
    odds = math.log(_SHARED / (1 - _SHARED) ** 2) * pairs.partial
    choices = pairs.y_mask.sum(1).clamp_min(1).to(pairs.x.dtype)[:, None, None]
    return (pairs.dustbin_cost + pairs.gate * (odds - choices.log())).expand(*pairs.x_mask.shape, pairs.y.shape[1])


def node_logits(pairs: Pairs) -> Tensor:
    """(B, m, n). A standardised unary is worth a nat a unit."""
    logits = _prior_logits(pairs)
    return logits if pairs.scores is None else logits + unary_of(pairs, pairs.scores).at(Entries())


class _Classes(NamedTuple):
    """The (B, m, n) entries that `agree` in their class, and the (B, m, 1) share of a row that does so by `chance`.

    Only the (B, 1, 1) pairs that `have` such a unary count.
    """

    agree: Tensor
    chance: Tensor
    have: Tensor

    def log_ratios(self, wrong: Tensor | float) -> Tensor:
        """Of a true match against a chance one, if this share of the true ones disagree."""
        return torch.where(self.agree, (1 - wrong) / self.chance, wrong / (1 - self.chance)).log()

    def wrong_share(self, partners: Tensor) -> Tensor:
        """(B, 1, 1), of (B, m) `partners` or -1."""
        count, agreeing = (partners >= 0).sum(1), take_matched(self.agree, partners).sum(1)
        return ((count - agreeing + _FIRST_WRONG) / (count + 1)).to(self.chance.dtype)[:, None, None]


@torch.no_grad()
def _classes(pairs: Pairs, logits: Tensor) -> _Classes | None:
    """A unary is one of classes, such as one-hot degrees, if its best value recurs and no other comes near it."""
    allowed = candidates_at(pairs, Entries()).allowed
    deficits = (logits.where(allowed, -torch.inf).amax((1, 2), keepdim=True) - logits).where(allowed, torch.inf)
    agree = deficits < _SAME_NATS
    least_gap = deficits.where(~agree, torch.inf).amin((1, 2), keepdim=True)
    have = (least_gap > _CLASS_NATS) & (least_gap < torch.inf)
    if readable(have) and not have.any():
        return None
    chance = (agree.sum(2, keepdim=True) + 0.5) / (allowed.sum(2, keepdim=True) + 1)
    return _Classes(agree, chance.to(logits.dtype), have)


class NodeScores(UnaryTerm):
    """A unary of classes says nothing of how often it errs. That share is fitted to the match."""

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        self._logits, self._prior = node_logits(pairs), _prior_logits(pairs)
        self._classes = _classes(pairs, self._logits) if pairs.scores is not None and pairs.fit_scores else None
        self._wrong: Tensor | float = _FIRST_WRONG

    def after(self, match: SoftMatch, place: Tensor, variance: Tensor, step: int) -> Self:
        if self._classes is None or step not in REFITS:
            return self
        refitted = copy(self)
        refitted._wrong = self._classes.wrong_share(mutual_best(match))
        return refitted

    def logits(self, heads: Heads, entries: Entries, keep: Tensor | None) -> Tensor:
        if self._classes is None:
            return self._logits
        return (self._prior + self._classes.log_ratios(self._wrong)).where(self._classes.have, self._logits)


class NoGeometry(Geometry):
    """It predicts places of no dimension."""

    def __init__(self, pairs: Pairs) -> None:
        self.x, self.y = pairs.x.permute(2, 0, 1), pairs.y.permute(2, 0, 1)

    def start(self, scores: UnaryTerm) -> Prediction:
        x, linear = self.x, self.x[:, None, :, :1]
        return Prediction(x, Heads(*[x] * len(Heads._fields)), x, x, x, linear, linear)

    def update(self, last: Prediction, match: SoftMatch, scores: UnaryTerm, step: int) -> Prediction:
        return last
