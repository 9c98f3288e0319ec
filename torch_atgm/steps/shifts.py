"""G, the smoothness of the shifts:

    G = sum_ik S-bar_ik |(z_k - z_i) - (x_k - x_i) A_i|^2,    Z = PY

This is the second objective of "Adaptively Transforming Graph Matching", with a linear map A_i fitted around each
point. With the neighbours z_k held fixed, G is least where z_i is at a *place*, and grows with the squared distance
from there. The logit of i -> j is that distance as a robust log-likelihood ratio:

    logit_ij = log(1 + odds_i * Student(y_j; place_i, variance_i) / density of y at y_j)

Coordinates come first: points are (d, B, m), edges (d, K, B, m) and maps (d, d, B, m).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_atgm.geometry.planes import identity, mapped, outer, solved, squared_norm
from torch_atgm.gradient import gradient
from torch_atgm.steps.entries import Entries
from torch_atgm.steps.neighbours import Edges

# Student's density falls as (1 + r^2 / (4 variance))^-3, which in 2D is four degrees of freedom.
_FREEDOM, _POWER = 4.0, 3.0
# No match gains more nats than this from its place.
_MOST_LOGIT = 20.7
# The ridge of the pair's map towards its last value, as a share of the data's own weight, and its least value.
_PAIR_RIDGE, _LEAST_RIDGE = 1e-2, 1e-6
# The share of the whitener that stays isotropic.
_SHRINKAGE = 0.1


class ShiftFit(NamedTuple):
    """Each point's `place`, the (B, m) mean squared `misfit` of its neighbours to their map, and the `leverage`, which
    grows as the point lies outside them."""

    place: Tensor
    misfit: Tensor
    leverage: Tensor


def shift_roughness(z: Tensor, ends: Tensor, spans: Tensor, weights: Tensor) -> Tensor:
    """The summands of G, for far `ends` z_k, `spans` (x_k - x_i) A_i and `weights` S-bar."""
    return weights * (ends - spans - z[:, None]).square()


def shift_logits(
    entries: Entries, place: Tensor, variance: Tensor, log_odds: Tensor, y: Tensor, log_volume: Tensor
) -> Tensor:
    """(B, m, K). `log_volume`, (B, n), is the log of y's inverse density."""
    squared = squared_norm(entries.of_columns(y) - entries.of_rows(place))
    peak = (log_odds - place.shape[0] / 2 * variance.log()).clamp_min(-_MOST_LOGIT)
    decay = (squared / entries.of_rows(_FREEDOM * variance)).log1p()
    log_ratio = torch.sub(entries.of_rows(peak) + entries.of_columns(log_volume), decay, alpha=_POWER)
    return softplus(log_ratio.clamp(-_MOST_LOGIT, _MOST_LOGIT))


def pair_map(edges: Edges, moved: Tensor, weights: Tensor, last: Tensor) -> Tensor:
    """(d, d, B, 1): one linear map for the whole pair, from all spans to the `moved` ones.

    It is one step of reweighted least squares from the `last` map, under the loss of Geman and McClure.
    """
    misses = squared_norm(moved - mapped(edges.spans, last[:, :, None])) / edges.mean_squared
    weighted = edges.spans * (weights / (edges.mean_squared * (1 + 2 * misses).square()))
    own, cross = outer(weighted, torch.cat([edges.spans, moved])).sum((2, 4))[..., None].chunk(2, 1)
    eye = identity(own)
    ridge = _PAIR_RIDGE * (own * eye).sum((0, 1)) + _LEAST_RIDGE
    return solved(torch.addcmul(own, ridge, eye), torch.addcmul(cross, ridge, last))


def local_fit(z: Tensor, edges: Edges, weights: Tensor, prior: Tensor, ridge: Tensor) -> ShiftFit:
    """Fits each A_i by least squares, and steps down G.

    The fit reads only the far ends, so a wrong partner cannot hold itself in place. The `weights`, S-bar, sum to 1
    for each point. The (B, m) `ridge` pulls A_i towards the pair's map, the `prior`.
    """
    both = torch.cat([edges.spans, edges.ends])
    centres = (both * weights).sum(1)
    both = both - centres[:, None]
    (spans, ends), offset = both.chunk(2), centres.chunk(2)[0]
    own, cross = outer(spans * weights, both).sum(2).chunk(2, 1)
    sides = torch.cat([torch.addcmul(cross, ridge, prior), offset[:, None]], 1)
    found = solved(torch.addcmul(own, ridge, identity(own)), sides)
    linear, lever = found[:, :-1, None], found[:, -1]
    misfit = (squared_norm(ends - mapped(spans, linear)) * weights).sum(0)

    # G's curvature at a point is twice the sum of its weights, so half the gradient is Newton's step.
    slope = gradient(shift_roughness, z, edges.ends, mapped(edges.spans, linear), weights)
    return ShiftFit(torch.sub(z, slope, alpha=0.5), misfit, (lever * offset).sum(0))


def whitener(misses: Tensor, variance: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A (d, d, B, 1) map that evens out the `misses`, as parallax needs, and the (B, 1) log of how uneven they are."""
    eye, dim = identity(misses), misses.shape[0]
    weights = weights / (variance + squared_norm(misses))
    # The identity is a prior of about two points that no direction is special.
    shape = outer(misses * weights, misses).sum(3, keepdim=True) + eye
    shape = shape * (dim / (shape * eye).sum((0, 1)))
    inverse = solved(shape.lerp(eye, _SHRINKAGE / (1 + _SHRINKAGE)), eye.expand_as(shape))
    return inverse, ((inverse * eye).sum((0, 1)) / dim).log()
