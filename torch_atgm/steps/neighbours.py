"""Each point's edges to the neighbours that it trusts, and the linear maps that fit them. Coordinates come first."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.planes import identity, mapped, nearness, outer, solved, squared_norm, take
from torch_atgm.steps.shifts import SOFTENING
from torch_atgm.tensors import largest

NEIGHBOURS = 10
_CROWD = 6


class Edges(NamedTuple):
    """K edges for each point: the (K, B, m) rows at their far ends, and which are `real`. `spans` are x_k - x_i and
    `ends` z_k, both (d, K, B, m). `squared` are the spans' squared lengths, and `reach`, (B, m), is their mean."""

    rows: Tensor
    real: Tensor
    spans: Tensor
    ends: Tensor
    squared: Tensor
    reach: Tensor


class LocalFit(NamedTuple):
    """The (d, d, B, m) map that fits each point's neighbours, their (B, m) mean squared `misfit`, and the `leverage`,
    which grows as the point lies outside them."""

    linear: Tensor
    misfit: Tensor
    leverage: Tensor


def log_room(y: Tensor, mask: Tensor) -> Tensor:
    """(B, n): the log of the volume that each point has to itself, up to a constant."""
    near = largest(nearness(y) * mask[:, None].to(y.dtype), _CROWD)[0]
    real = (near > 0).to(y.dtype)
    mean = ((real / near.clamp_min(SOFTENING)).sum(2) + SOFTENING) / real.sum(2).clamp_min(1)
    return y.shape[0] / 2 * mean.log()


def trusted_edges(x: Tensor, z: Tensor, near: Tensor, trust: Tensor) -> Edges:
    """By (B, m, m) nearness. A neighbour that is trusted twice as much may be twice as far away."""
    merits, rows = largest(near * (trust * trust).detach()[:, None], NEIGHBOURS)
    rows, real = rows.permute(2, 0, 1).contiguous(), (merits > 0).to(x.dtype).permute(2, 0, 1).contiguous()
    spans = take(x, rows) - x[:, None]
    squared = squared_norm(spans) + SOFTENING
    reach = ((squared * real).sum(0) + 1e-6) / (real.sum(0) + 1e-6)
    return Edges(rows, real, spans, take(z, rows), squared, reach)


def pair_map(edges: Edges, moved: Tensor, weights: Tensor, last: Tensor) -> Tensor:
    """(d, d, B, 1): one robust step from the `last` map towards that which carries all spans to the `moved` ones."""
    misses = squared_norm(moved - mapped(edges.spans, last[:, :, None])) / edges.reach
    weighted = edges.spans * (weights / (edges.reach * (1 + 2 * misses).square()))
    moments = outer(weighted, torch.cat([edges.spans, moved])).sum((2, 4))[..., None]
    own, cross = moments.chunk(2, 1)
    ridge = 1e-2 * (own * identity(own)).sum((0, 1)) + 1e-6
    return solved(own + ridge * identity(own), cross + ridge * last)


def local_fit(edges: Edges, shares: Tensor, prior: Tensor, ridge: Tensor) -> LocalFit:
    """Weighted least squares on the far ends alone, so a wrong partner cannot hold itself in place.

    (K, B, m) `shares` sum to 1, and the (B, m) `ridge` pulls towards the (d, d, B, 1) `prior`.
    """
    both = torch.cat([edges.spans, edges.ends])
    centres = (both * shares).sum(1)
    both = both - centres[:, None]
    (spans, ends), offset = both.chunk(2), centres.chunk(2)[0]
    own, cross = outer(spans * shares, both).sum(2).chunk(2, 1)
    found = solved(own + ridge * identity(own), torch.cat([cross + ridge * prior, offset[:, None]], 1))
    linear, lever = found[:, :-1], found[:, -1]
    misfit = (squared_norm(ends - mapped(spans, linear[:, :, None])) * shares).sum(0)
    return LocalFit(linear, misfit, (lever * offset).sum(0))


def beyond_limits(linear: Tensor, limit: float, mirror: bool) -> Tensor:
    """(B, 1): by how much of a cosine a (d, d, B, 1) map of unit scale turns further than the caller allows."""
    diagonal = (linear * identity(linear)).sum(0)
    trace = diagonal.sum(0) - (2 * diagonal.amin(0).clamp_max(0) if mirror else 0)
    return (math.cos(limit) - (trace - (linear.shape[0] - 2)) / 2).clamp_min(0)
