"""Each point's edges within x, and how densely y's points lie. Coordinates come first: points are (d, B, m)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_atgm.geometry.planes import squared_norm, take
from torch_atgm.steps.candidates import fits, nearest
from torch_atgm.steps.entries import Entries
from torch_atgm.tensors import largest

# A point has so many edges, which it chooses among so many of its nearest neighbours.
EDGES, _POOL = 10, 128
# The density is that of so many neighbours. They are sought among more, since detectors report one place many times.
_DENSITY_POINTS, _DENSITY_POOL = 6, 24
# Points are normalised, so a squared distance below this is rounding.
COINCIDENT = 1e-8


class Neighbours(NamedTuple):
    """For each point some `entries` of its own set, and their (B, m, K) `nearness`: 1 over the squared distance."""

    entries: Entries
    nearness: Tensor


class Edges(NamedTuple):
    """K edges i -> k for each point i."""

    # (K, B, m): the rows k, and 1 for the edges that exist.
    rows: Tensor
    real: Tensor
    # (d, K, B, m): x_k - x_i, and the moved far ends z_k.
    spans: Tensor
    ends: Tensor
    # (K, B, m) |x_k - x_i|^2, and its (B, m) mean over each point's edges.
    squared: Tensor
    mean_squared: Tensor


def _neighbours(points: Tensor, mask: Tensor, count: int | None) -> Neighbours:
    """The `count` nearest, or all. A point's own copies have a nearness of 0."""
    if count is None or fits(points.shape[2], count):
        entries, real = Entries(), mask[:, None]
    else:
        entries, real = nearest(points, points, mask, count)
    squared = squared_norm(entries.of_columns(points) - entries.of_rows(points))
    return Neighbours(entries, squared.clamp_min(COINCIDENT).reciprocal() * (real & (squared > COINCIDENT)))


def edge_pool(x: Tensor, mask: Tensor, given: list[Tensor]) -> Neighbours:
    """Where edges may lead. The caller's `given` weights can favour any point, so all are then in the pool."""
    entries, nearness = _neighbours(x.detach(), mask, None if given else _POOL)
    return Neighbours(entries, nearness * (given[0] + given[-1]).detach() if given else nearness)


def log_inverse_density(y: Tensor, mask: Tensor) -> Tensor:
    """(B, n): the log of the volume that each point has to itself, up to a constant."""
    nearness = largest(_neighbours(y, mask, _DENSITY_POOL).nearness, _DENSITY_POINTS)[0]
    real = nearness > 0
    squared = (nearness.clamp_min(COINCIDENT).reciprocal() * real).sum(2) / real.sum(2).clamp_min(1)
    return y.shape[0] / 2 * squared.clamp_min(COINCIDENT).log()


def edges_to_inliers(x: Tensor, z: Tensor, pool: Neighbours, inlier: Tensor) -> Edges:
    """By the (B, m) `inlier` probabilities: a neighbour that is twice as likely one may be twice as far away."""
    merits, places = largest(pool.nearness * pool.entries.of_columns(inlier.detach().square()), EDGES)
    rows = pool.entries.column_at(places).permute(2, 0, 1).contiguous()
    real = (merits > 0).permute(2, 0, 1).to(x.dtype, memory_format=torch.contiguous_format)
    spans = take(x, rows) - x[:, None]
    squared = squared_norm(spans).clamp_min(COINCIDENT)
    count = real.sum(0)
    # A point without edges takes the set's radius as its scale.
    mean_squared = ((squared * real).sum(0) / count.clamp_min(1)).where(count > 0, 1)
    return Edges(rows, real, spans, take(z, rows), squared, mean_squared)
