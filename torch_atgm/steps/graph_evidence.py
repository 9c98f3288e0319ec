"""What a match of two graphs shows: whether they are related at all, and which nodes nothing tells apart."""

import math

import torch
from torch import Tensor

from torch_atgm.tensors import outer_mask, take_block

_PRIME = 2**31 - 1
# The shares of x's edges that may recur in y. Trying each costs the log of their number.
_KEPT = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99)


def edge_evidence(x_edges: Tensor, y_edges: Tensor, partners: Tensor) -> Tensor:
    """(B,) nats for (B, m) `partners` or -1, against graphs that only have like degrees and like strengths."""
    matched = partners >= 0
    real = outer_mask(matched, matched) & ~torch.eye(matched.shape[1], dtype=torch.bool, device=matched.device)
    a, b = x_edges.detach() * real, take_block(y_edges.detach(), partners, partners) * real
    directed = ((a != a.mT) | (b != b.mT)).flatten(1).any(1)
    return (_presence(a != 0, b != 0, real) + _weights(a, b)) / (2 - directed.float())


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


def log_matches(m: Tensor, n: Tensor, count: Tensor) -> Tensor:
    """The log of how many ways there are to match `count` of m nodes to as many of n."""
    m, n, count = m.float(), n.float(), count.float()
    return (
        (m + 1).lgamma() - (m - count + 1).lgamma() + (n + 1).lgamma() - (n - count + 1).lgamma() - (count + 1).lgamma()
    )


def _mixed(values: Tensor) -> Tensor:
    """A hash of whole numbers."""
    values = (values % _PRIME * 48271 + 11) % _PRIME
    return (values * values % _PRIME * values + (values >> 7)) % _PRIME


def _hashed(values: Tensor) -> Tensor:
    return _mixed(values.detach().float().add(0).contiguous().view(torch.int32).long())


def alike(edges: Tensor, mask: Tensor, costs: Tensor) -> Tensor:
    """(B, m, m): the nodes that colour refinement leaves equal, starting from their rows of (B, m, n) `costs`.

    Those are all that a symmetry of the graph exchanges and, in a regular graph, some more.
    """
    pair, start, end = edges.nonzero().unbind(1)
    start, end, labels = pair * mask.shape[1] + start, pair * mask.shape[1] + end, _hashed(edges[pair, start, end])
    colours = _mixed(_mixed(_hashed(costs) + torch.arange(costs.shape[2], device=mask.device)).sum(2) + mask).flatten()
    classes = 0
    while classes < (classes := len(colours.unique())):
        heard = colours.index_add(0, start, _mixed(colours[end] + labels))
        colours = _mixed(heard.index_add(0, end, _mixed(2 * colours[start] + labels + 1)))
    colours = colours.view(mask.shape)
    return colours[:, :, None] == colours[:, None]
