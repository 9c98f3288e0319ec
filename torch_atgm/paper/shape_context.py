"""Shape Context (Belongie, Malik and Puzicha): log-polar histograms of where the other points lie."""

import math

import torch
from torch import Tensor

from torch_atgm.geometry.distances import apart, distances
from torch_atgm.tensors import outer_mask

_SECTORS = 12
_RINGS = 5
_INNER, _OUTER = 1 / 8, 2.0
_BANDS_3D = 3
# Grids put neighbours exactly on the borders of sectors; turning the borders a hair keeps rounding from deciding.
_NUDGE = 1e-6


def _histograms(points: Tensor, mask: Tensor) -> Tensor:
    lengths = distances(points, points)
    edges = outer_mask(mask, mask) & apart(lengths)
    mean = (lengths * edges).sum((1, 2), keepdim=True) / edges.sum((1, 2), keepdim=True).clamp_min(1)
    radius = lengths / mean.clamp_min(1e-12)
    cell = ((radius / _INNER).log() * ((_RINGS - 1) / math.log(_OUTER / _INNER))).ceil().clamp(0, _RINGS - 1)

    def along(axis: int) -> Tensor:
        return points[:, None, :, axis] - points[:, :, None, axis]

    dim = points.shape[-1]
    angle = torch.atan2(along(1) if dim > 1 else torch.zeros_like(lengths), along(0))
    cell = cell * _SECTORS + (angle * (_SECTORS / (2 * math.pi)) + _NUDGE).floor() % _SECTORS
    bands = _BANDS_3D if dim == 3 else 1
    if dim == 3:  # bands of equal height have equal area on the sphere
        cell = cell * bands + ((along(2) / lengths + 1) * (bands / 2) + _NUDGE).floor().clamp(0, bands - 1)
    counted = (edges & (radius <= _OUTER)).to(points.dtype)
    counts = points.new_zeros(*mask.shape, _RINGS * _SECTORS * bands).scatter_add_(2, cell.long(), counted)
    return counts / counts.sum(2, keepdim=True).clamp_min(1)


@torch.no_grad()
def shape_context_cost(x: Tensor, y: Tensor, x_mask: Tensor, y_mask: Tensor) -> Tensor:
    """The chi-squared distance between histograms, (B, m, n) in [0, 1], for points in at most three dimensions.

    In 3D each sector is cut into three bands of elevation.
    """
    of_x, of_y = _histograms(x, x_mask), _histograms(y, y_mask)
    # (a - b)^2 / (a + b) = a + b - 4 / (1/a + 1/b), one bin at a time to stay within O(mn).
    cost = (of_x.sum(2)[:, :, None] + of_y.sum(2)[:, None, :]) / 2
    term = torch.empty_like(cost)
    columns = of_x.reciprocal().permute(2, 0, 1).contiguous(), of_y.reciprocal().permute(2, 0, 1).contiguous()
    for a, b in zip(columns[0][..., None], columns[1][..., None, :], strict=True):
        cost.sub_(torch.add(a, b, out=term).reciprocal_(), alpha=2)
    return cost.clamp_min_(0) * outer_mask(x_mask, y_mask)
