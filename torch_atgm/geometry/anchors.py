"""Finding a few neighbouring points of one set again in the other, whatever the pose."""

import math

import torch
from torch import Tensor

from torch_atgm.geometry.distances import squared_distances
from torch_atgm.tensors import take_rows

_PATCH = 7  # an anchor and its nearest neighbours
_BASELINE = 2  # the neighbour whose edge to the anchor sets a patch's direction and unit
_EDGES = 12  # edges tried at each point of the larger set
_NEIGHBOURS = 28  # points near such an edge that the patch may land on
_WORST_MISS = 0.3
_FAR = 1e6


def anchored_patches(
    small: Tensor, large: Tensor, small_mask: Tensor, large_mask: Tensor, max_rotation: float, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The `count` best guesses at where a patch of `small` lies in `large`.

    An edge of each patch is laid on every short edge of `large`, and judged by how near the patch's other points
    fall to points of `large`. Returns (B, count, patch) rows of `small`, their partners, and which are real.
    """
    radius = small.square().sum(-1).masked_fill(~small_mask, -1)
    # Most anchors lie near the rim, where points are sparse and noise confuses them least.
    depths = torch.linspace(0, 0.85, max(4, count // 2), dtype=small.dtype, device=small.device) ** 3
    depth = (small_mask.sum(1, keepdim=True) * depths + torch.arange(len(depths), device=small.device)).long()
    depth = torch.minimum(depth, small_mask.sum(1, keepdim=True) - 1)
    anchors = take_rows(small, radius.argsort(dim=1, descending=True, stable=True).gather(1, depth))
    patches, patch_real = _nearest(anchors, small, small_mask, _PATCH)
    hoods, hood_real = _nearest(large, large, large_mask, _NEIGHBOURS)

    patch, patch_direction = _edge_coordinates(take_rows(small, patches), slice(_BASELINE, _BASELINE + 1))
    hood, hood_direction = _edge_coordinates(take_rows(large, hoods), slice(1, 1 + _EDGES))
    edges = hood.shape[2]
    hood = hood.masked_fill(~hood_real[:, :, None, :, None], _FAR).flatten(1, 2)
    patch = patch[:, :, 0]

    others = [k for k in range(1, _PATCH) if k != _BASELINE]
    probes = patch[:, :, others].flatten(1, 2)
    nearest = squared_distances(probes, hood[:, :, 0]).clamp_max_(_WORST_MISS**2)
    for neighbour in hood.unbind(2)[1:]:  # one at a time, to bound the memory
        torch.minimum(nearest, squared_distances(probes, neighbour), out=nearest)
    miss = (nearest.clamp_min_(0).sqrt_().unflatten(1, (len(depths), -1)) * patch_real[:, :, others, None]).sum(2)

    cosine = patch_direction[:, :, 0] @ hood_direction.flatten(1, 2).mT
    real_edge = (hood_real[:, :, 1 : 1 + edges] & large_mask[..., None]).flatten(1)[:, None]
    miss = miss + _FAR * (~real_edge | (cosine < math.cos(math.radians(min(180, max_rotation + 10))) - 1e-9))
    best = miss.flatten(1).argsort(dim=1, stable=True)[:, :count]
    anchor, edge = best // miss.shape[2], best % miss.shape[2]

    def take(values: Tensor, indices: Tensor) -> Tensor:
        return take_rows(values.flatten(2), indices).unflatten(2, values.shape[2:])

    landed = squared_distances(take(patch, anchor), take(hood, edge)).min(-1)
    real = take_rows(patch_real, anchor) & (landed.values < _WORST_MISS**2)
    return take_rows(patches, anchor), take_rows(hoods, edge // edges).gather(2, landed.indices), real


def _nearest(queries: Tensor, points: Tensor, mask: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each query's `count` nearest points in order, and which of them exist."""
    gaps = squared_distances(queries, points).masked_fill_(~mask[:, None], torch.inf)
    if gaps.shape[2] < count:
        gaps = torch.nn.functional.pad(gaps, (0, count - gaps.shape[2]), value=torch.inf)
    values, indices = gaps.topk(count, largest=False)
    real = values.isfinite()
    return indices * real, real


def _edge_coordinates(groups: Tensor, ends: slice) -> tuple[Tensor, Tensor]:
    """(B, G, p, d) groups in the frame of each edge from their first point to one of `ends`: (B, G, E, p, 2).

    The coordinates are along and across the edge, in units of its length. Above 2D "across" is the distance from
    the edge's line, which no turn about it changes. Also returns the edges' directions, (B, G, E, d).
    """
    offsets = groups - groups[:, :, :1]
    edge = offsets[:, :, ends]
    length = edge.norm(dim=-1, keepdim=True).clamp_min(1e-4)
    direction = edge / length
    along = (direction / length) @ offsets.mT
    if groups.shape[-1] == 2:
        across = (torch.stack([-direction[..., 1], direction[..., 0]], -1) / length) @ offsets.mT
    else:
        across = (offsets.square().sum(-1)[:, :, None] / length.square() - along.square()).clamp_min(0).sqrt()
    return torch.stack([along, across], -1), direction
