"""What a match of two graphs shows: whether they are related at all, and how many edges it keeps."""

import math

import torch
from torch import Tensor

from torch_atgm.geometry.weights import non_edges
from torch_atgm.steps.pairs import Pairs
from torch_atgm.tensors import outer_mask, take_block

# The shares of x's edges that may recur in y. Trying each costs the log of their number.
_KEPT = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99)


def graph_evidence(pairs: Pairs, partners: Tensor) -> Tensor:
    """(B,) nats for (B, m) `partners` or -1, against graphs that only have like degrees and like strengths."""
    assert pairs.x_edges is not None and pairs.y_edges is not None
    matched = partners >= 0
    real = ~non_edges(matched)
    a, b = pairs.x_edges.detach() * real, take_block(pairs.y_edges.detach(), partners, partners) * real
    directed = ((a != a.mT) | (b != b.mT)).flatten(1).any(1)
    nats = (_presence(a != 0, b != 0, real) + _weights(a, b)) / (2 - directed.float())
    return nats - _log_matches(pairs.x_mask.sum(1), pairs.y_mask.sum(1), matched.sum(1))


def kept_share(pairs: Pairs, partners: Tensor) -> Tensor:
    """(B,): the share of x's edges that (B, m) `partners` or -1 take to edges of y; 1 if x has none."""
    assert pairs.x_edges is not None and pairs.y_edges is not None
    own = pairs.x_edges != 0
    kept = own & take_block(pairs.y_edges != 0, partners, partners) & outer_mask(partners >= 0, partners >= 0)
    # An undirected edge has two entries, and a self-loop only one.
    undirected = (own == own.mT).flatten(1).all(1)
    kept_count, count = (edges.sum((1, 2)) + undirected * edges.diagonal(0, 1, 2).sum(1) for edges in (kept, own))
    return (kept_count / count.clamp_min(1)).where(count > 0, 1)


def _presence(a: Tensor, b: Tensor, real: Tensor) -> Tensor:
    """Each edge of `b` is a copy of its place in `a`, or else falls by the degrees of its ends."""
    edges = b.float()
    expected = edges.sum(2, keepdim=True) * edges.sum(1, keepdim=True) / edges.sum((1, 2), keepdim=True).clamp_min(1)
    # Where most pairs are joined, the product is itself the chance; where hubs meet, it passes 1.
    count = real.any(2).sum(1)[:, None, None]
    chance = (expected * count / (count - 1).clamp_min(1)).clamp(1e-9, 1 - 1e-6)
    copied = (a == b) / torch.where(b, chance, 1 - chance)
    nats = [((kept * copied + 1 - kept).log() * real).sum((1, 2)) for kept in _KEPT]
    return torch.stack(nats).amax(0) - math.log(len(_KEPT))


def _weights(a: Tensor, b: Tensor) -> Tensor:
    """The ranks of the common edges' weights correlate, beyond what each node's strength explains."""
    common = (a != 0) & (b != 0)
    count = common.sum((1, 2))

    def residuals(weights: Tensor) -> Tensor:
        flat = weights.masked_fill(~common, torch.inf).flatten(1)
        ranks = torch.searchsorted(flat.sort().values, flat).view(common.shape).float() * common
        for axis in 1, 2:
            ranks = (ranks - ranks.sum(axis, keepdim=True) / common.sum(axis, keepdim=True).clamp_min(1)) * common
        return ranks / ranks.square().sum((1, 2), keepdim=True).sqrt().clamp_min(1e-9)

    correlation = (residuals(a) * residuals(b)).sum((1, 2)).clamp(0, 0.999)
    free = (count - common.any(1).sum(1) - common.any(2).sum(1)).clamp_min(0)
    return -free / 2 * (1 - correlation.square()).log()


def _log_matches(m: Tensor, n: Tensor, count: Tensor) -> Tensor:
    """The log of how many ways there are to match `count` of m nodes to as many of n."""
    m, n, count = m.float(), n.float(), count.float()
    return (
        (m + 1).lgamma() - (m - count + 1).lgamma() + (n + 1).lgamma() - (n - count + 1).lgamma() - (count + 1).lgamma()
    )
