"""The objective of two graphs: logits = nodes + edges.

The nodes' logits are those of `points.py` or, without coordinates, the unary alone. The edges' are in `edges.py`.
Either begins at a share of its weight and reaches all of it in time, as in graduated assignment (Gold and
Rangarajan, 1996).
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_atgm.steps.edges import EdgeTerm
from torch_atgm.steps.entries import Candidates, Entries
from torch_atgm.steps.loop import Objective
from torch_atgm.steps.oracle import SoftMatch
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.unary import unary_of
from torch_atgm.tensors import take_matched

# With `partial`, the share of nodes that are expected to have a partner.
_SHARED = 0.8
# Both terms count in full from this step on, and the table is fitted to the match at these.
_ANNEALED, _REFITS = 20, (15, 20, 25)
# How much of each step's edge logits is new. Undamped, neighbours swap places for ever.
_DAMPING = 0.8


class PlainNodes:
    """Nodes without coordinates. Their logits never change, and a standardised unary is worth a nat a unit."""

    def __init__(self, pairs: Pairs) -> None:
        self._all = pairs.candidates(Entries())
        # A priori a partner is one of n, and with `partial` both nodes must have one.
        odds = math.log(_SHARED / (1 - _SHARED) ** 2) * pairs.partial
        choices = pairs.y_mask.sum(1).clamp_min(1).to(pairs.x.dtype)[:, None, None]
        self._logits = (pairs.dustbin_cost + pairs.gate * (odds - choices.log())).expand(self._all.allowed.shape)
        if pairs.scores is not None:
            self._logits = self._logits + unary_of(pairs, pairs.scores, pairs.fit_scores).at(Entries())

    def start(self) -> None:
        return None

    def update(self, state: None, match: SoftMatch, step: int) -> None:
        return None

    def logits(self, state: None, dense: bool = False, keep: Tensor | None = None) -> tuple[Candidates, Tensor]:
        return self._all, self._logits


class GraphState(NamedTuple):
    nodes: Any
    edge_logits: Tensor
    table: Tensor
    # From 0 at the start to 1 once both terms count in full.
    progress: float


def mutual_best(match: SoftMatch) -> Tensor:
    """(B, m): each row's likeliest column, where that column's likeliest row is the same; else -1."""
    allowed = match.candidates.allowed
    log_probs = match.log_probs.detach().where(allowed, -torch.inf)
    columns, rows = log_probs.argmax(2), log_probs.argmax(1)
    mutual = rows.gather(1, columns) == torch.arange(columns.shape[1], device=columns.device)
    return columns.where(mutual & allowed.any(2), -1)


class GraphObjective:
    """The (2, B, 1, 1) `shares` are those at which the nodes' term and the edges' begin."""

    def __init__(self, pairs: Pairs, nodes: Objective, edges: EdgeTerm, shares: Tensor) -> None:
        self._nodes, self._edges, self._shares = nodes, edges, shares
        self._weight = pairs.scales.edge * pairs.gate
        self._loops = edges.loops * self._weight

    def start(self) -> GraphState:
        return GraphState(self._nodes.start(), self._loops, self._edges.first_table(), 0.0)

    def update(self, state: GraphState, match: SoftMatch, step: int) -> GraphState:
        table = self._edges.fitted_table(mutual_best(match)) if step in _REFITS else state.table
        logits = state.edge_logits.lerp(self._edges.logits(match, table) * self._weight + self._loops, _DAMPING)
        return GraphState(self._nodes.update(state.nodes, match, step), logits, table, min(1, step / _ANNEALED))

    def logits(self, state: GraphState, dense: bool = False, keep: Tensor | None = None) -> tuple[Candidates, Tensor]:
        candidates, nodes = self._nodes.logits(state.nodes, dense=True)
        node_share, edge_share = self._shares ** (1 - state.progress)
        return candidates, torch.addcmul(nodes * node_share, state.edge_logits, edge_share)

    @torch.no_grad()
    def log_likelihood_ratio(self, state: GraphState, partners: Tensor) -> Tensor:
        """(B,) nats of a whole match, (B, m) `partners` or -1."""
        nodes = self._nodes.logits(state.nodes, dense=True)[1] + self._loops
        return self._edges.log_likelihood_ratio(partners) + take_matched(nodes, partners).sum(1)
