"""The layer's steps for one batch: which terms take part, and for how long."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from torch_atgm.assignment.sinkhorn import IMPOSSIBLE
from torch_atgm.steps import edges
from torch_atgm.steps.descriptors import UNARY_NATS
from torch_atgm.steps.edges import EdgeTerm, Graphs, likeliest
from torch_atgm.steps.loop import Annealed, Schedule, Term, descend
from torch_atgm.steps.network import BLOCKS, named_weights
from torch_atgm.steps.nodes import UnaryTerm
from torch_atgm.steps.oracle import Oracle
from torch_atgm.steps.pairs import Pairs
from torch_atgm.steps.points import PointTerm
from torch_atgm.tensors import take_matched

# With a unary, a pair takes one more step above each of these sizes: trust has farther to spread.
_SIZES = (48, 192)
_WITH_EDGES = Schedule(edges.STEPS, rounds=10, last_rounds=30, tracked=3)
# The shares at which the nodes' term and the edges' begin in each start, and the step at which both count in full.
_STARTS, _ANNEALED = ((0.01, 1.0), (1.0, 0.3), (1.0, 0.03)), 20
# Neighbours vouch for each other, so the edges' odds between whole matches are too sure. In nats for each node:
_RIVAL_TEMPERATURE = 0.4
# With less, features learn slowly. With more, they outvote the steps even where those are surer.
_OWN_SHARE = 0.5


class Soft(NamedTuple):
    """(B, m, n) log-probabilities where they are `allowed`: what the steps have `found`, and the features `alone`."""

    found: Tensor
    alone: Tensor | None
    allowed: Tensor

    def offered(self) -> Tensor:
        """`log_probs`. The features keep a share of it, or they would learn only what geometry leaves open."""
        mixed = self.found
        if self.alone is not None:
            mixed = torch.logaddexp(mixed + math.log1p(-_OWN_SHARE), self.alone + math.log(_OWN_SHARE))
        # Below 1 even in float32, so that a loss on 1 - p stays finite.
        return torch.where(self.allowed, hardtanh(mixed, IMPOSSIBLE, -1e-6), IMPOSSIBLE)


def schedule_for(pairs: Pairs) -> Schedule:
    """It follows from each pair's own size, so that padding changes nothing."""
    if pairs.unary is None:  # each block of the network then takes two steps
        return Schedule(steps=2 * BLOCKS, rounds=4, last_rounds=12)
    fewest, padded = BLOCKS - len(_SIZES), max(pairs.allowed.shape[1:])
    steps = fewest + len([size for size in _SIZES if padded > size])
    sizes = torch.maximum(pairs.x_mask.sum(1), pairs.y_mask.sum(1))[:, None, None]
    own_steps = fewest + (sizes > _SIZES[0]).long() + (sizes > _SIZES[1]).long()
    return Schedule(steps, rounds=1, last_rounds=8, own_steps=own_steps, fewest=fewest)


def step_bytes(m: int, n: int, has_edges: bool, tracked: bool) -> int:
    """An upper estimate of the memory that one pair takes, with its gradient if that is `tracked`."""
    matches, own = (36, 20) if has_edges else (18, 5)
    return 4 * (matches * (4 if tracked else 1) * m * n + own * (m * m + n * n))


def soft_match(pairs: Pairs, network: Tensor | None, temperature: Tensor | float) -> Soft:
    """`network` holds the weights end to end, or is None for the shipped ones."""
    if pairs.allowed.numel() == 0:
        return Soft(pairs.x @ pairs.y.mT, None, pairs.allowed)
    if pairs.unary is not None and not pairs.fit_unary:
        pairs = pairs._replace(unary=UNARY_NATS * pairs.scales.unary * pairs.unary)
    oracle = Oracle(pairs, pairs.x.dtype)
    nodes = PointTerm(pairs, named_weights(network, pairs.x)) if pairs.x.shape[2] else UnaryTerm(pairs, pairs.x)
    if pairs.x_edges is None:
        log_probs = descend([nodes], oracle, schedule_for(pairs), temperature).match.log_probs
    else:
        log_probs = _with_edges(pairs, nodes, oracle, temperature)
    alone = nodes.features_alone() if isinstance(nodes, PointTerm) else None
    return Soft(log_probs, None if alone is None else oracle(alone, None, 2).log_probs, pairs.allowed)


def _with_edges(pairs: Pairs, nodes: Term, oracle: Oracle, temperature: Tensor | float) -> Tensor:
    """From starts that either term leads, mixed by the likelihood of where each ends."""
    graphs, ends, merits = Graphs(pairs), [], []
    for node_share, edge_share in _STARTS:
        terms = Annealed(nodes, node_share, _ANNEALED), Annealed(EdgeTerm(graphs), edge_share, _ANNEALED)
        last = descend(terms, oracle, _WITH_EDGES, temperature)
        partners, edge_gains = likeliest(last.match, pairs), last.states[1].gains
        node_gains = last.gains * temperature - edge_gains
        merits.append(graphs.merit(partners) + take_matched(node_gains.detach(), partners).sum(1))
        ends.append(last.match.log_probs)
    nodes_in_all = pairs.x_mask.sum(1).clamp_min(1)
    weights = (torch.stack(merits) / (_RIVAL_TEMPERATURE * nodes_in_all)).log_softmax(0)
    return (torch.stack(ends) + weights[..., None, None]).logsumexp(0)
