"""Similarities from minimal samples of two sets of points alone, scored on a grid.

Nothing is drawn at random. Points are chosen by their rank in distance from the centre, so that neither their order
nor their padding counts.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_atgm.kernels.choices import nearest
from torch_atgm.pose.fits import MotionModel, Poses, best_distinct, cross, flipped, joined, squared_distances
from torch_atgm.tensors import take_rows

# The grid reaches so many RMS radii from the centre, and has so many cells along each axis in 2D and in 3D.
_REACH, _CELLS = 3.2, {2: 96, 3: 48}
# Each hypothesis is scored at a few points of x, and so many of the best at more.
_FEW_PROBES, _SHORTLIST, _PROBES = 8, 384, 32
# In 2D, so many long edges of x are tried on all edges between so many points of y.
_EDGES, _ENDS = 8, 64
# So many small triangles of x are tried on so many of like shape in y. Their corners are among so many neighbours.
_TRIANGLES, _ALIKE, _NEIGHBOURS = {2: 24, 3: 96}, {2: 24, 3: 64}, {2: 5, 3: 10}
_APEXES = 512
# Between the normalised sets, x may be a small part of y, or lie among some outliers.
_LEAST_SCALE, _MOST_SCALE = 0.25, 1.7
# Hypotheses within so many RMS radii are one.
_SAME = 0.2


def spread_rows(points: Tensor, mask: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """(B, k) rows, from the outside in, and which of them are real. They are all, if there are no more than `count`."""
    order = points.square().sum(2).where(mask, -1).argsort(dim=1, descending=True, stable=True)
    sizes, ranks = mask.sum(1, keepdim=True), torch.arange(min(count, mask.shape[1]), device=mask.device)
    return order.gather(1, ranks * sizes.clamp_min(count) // count), ranks < sizes


def spread_points(points: Tensor, mask: Tensor, count: int) -> tuple[Tensor, Tensor]:
    rows, real = spread_rows(points, mask, count)
    return take_rows(points, rows), real


def mean_gap(points: Tensor, mask: Tensor) -> Tensor:
    """(B, 1, 1): the mean distance to the nearest neighbour."""
    near = nearest(points.permute(2, 0, 1), points.permute(2, 0, 1), mask, 2)
    gaps = ((take_rows(points, near.places) - points[:, :, None]).norm(dim=3) * near.found).amax(2) * mask
    return (gaps.sum(1) / mask.sum(1).clamp_min(1)).clamp_min(1e-3)[:, None, None]


def _frames(corners: Tensor) -> tuple[Tensor, Tensor]:
    """The (..., 1, d) centre of each sample of (..., k, d) `corners`, and d axes that are as long as its first edge."""
    first = corners[..., 1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        axes = [first, torch.stack([-first[..., 1], first[..., 0]], -1)]
    else:
        normal = normalize(cross(first, corners[..., 2, :] - corners[..., 0, :]), dim=-1)
        axes = [first, cross(normal, first), normal * first.norm(dim=-1, keepdim=True)]
    return corners.mean(-2, keepdim=True), torch.stack(axes, -2)


def _similarities(own: Tensor, theirs: Tensor) -> Poses:
    """From (B, S, k, d) samples of x to the (B, S or 1, T, k, d) samples of y that each is tried on."""
    (centre, axes), (other_centre, other_axes) = _frames(own[:, :, None]), _frames(theirs)
    inverse = axes.mT / axes[..., :1, :].square().sum(-1, keepdim=True).clamp_min(1e-9)
    linear = _product(inverse, other_axes)
    return Poses(linear.flatten(1, 2), (other_centre - _product(centre, linear)).flatten(1, 2))


def _product(a: Tensor, b: Tensor) -> Tensor:
    """As a sum, since `matmul` is slow on so many tiny matrices."""
    total = a[..., :1] * b[..., :1, :]
    for axis in range(1, a.shape[-1]):
        total = total + a[..., axis, None] * b[..., axis, None, :]
    return total


def _from_long_edges(x: Tensor, x_mask: Tensor, y: Tensor, y_mask: Tensor) -> tuple[Poses, Tensor]:
    (starts, real), (ends, are_ends) = spread_points(x, x_mask, _EDGES), spread_points(x, x_mask, _PROBES)
    # Not to the farthest point, which is the same for many and may be an outlier.
    order = squared_distances(starts, ends).where(are_ends[:, None], -1).argsort(dim=2, descending=True, stable=True)
    far = order.gather(2, (are_ends.sum(1) // 5)[:, None, None].expand(-1, order.shape[1], 1))[..., 0]
    others, are_others = spread_points(y, y_mask, _ENDS)
    edges = torch.stack(torch.broadcast_tensors(others[:, :, None], others[:, None]), 3).flatten(1, 2)
    usable = real[:, :, None, None] & are_others[:, None, :, None] & are_others[:, None, None]
    return _similarities(torch.stack([starts, take_rows(ends, far)], 2), edges[:, None]), usable.flatten(1)


def _triangles(points: Tensor, mask: Tensor, apexes: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """(B, T, 3, d) corners, from each apex to each two of its `count` neighbours; their shapes; and which are real."""
    apex, real = spread_points(points, mask, apexes)
    near = nearest(apex.permute(2, 0, 1), points.permute(2, 0, 1), mask, count + 1)
    gaps = (take_rows(points, near.places) - apex[:, :, None]).square().sum(3).where(near.found, torch.inf)
    gaps, order = gaps.sort(dim=2, stable=True)
    ends, are_ends = take_rows(points, near.places.gather(2, order)), (gaps < torch.inf) & (gaps > 0)
    corners = torch.broadcast_tensors(apex[:, :, None, None], ends[:, :, :, None], ends[:, :, None])
    triangles = torch.stack(corners, 4).flatten(1, 3)
    sides = (triangles - triangles.roll(1, 2)).norm(dim=3)
    real = (real[:, :, None, None] & are_ends[..., None] & are_ends[:, :, None]).flatten(1) & (sides.amin(2) > 0)
    shapes = sides.clamp_min(1e-9).log()
    return triangles, shapes - shapes.mean(2, keepdim=True), real


def _from_triangles(x: Tensor, x_mask: Tensor, y: Tensor, y_mask: Tensor) -> tuple[Poses, Tensor]:
    dim = x.shape[2]
    own, shapes, real = _triangles(x, x_mask, _TRIANGLES[dim] // 6, 3)
    theirs, other_shapes, are_real = _triangles(y, y_mask, _APEXES, _NEIGHBOURS[dim])
    kept = (~real).argsort(dim=1, stable=True)[:, : _TRIANGLES[dim]]
    unlike = squared_distances(take_rows(shapes, kept), other_shapes).where(are_real[:, None], torch.inf)
    unlike, alike = unlike.topk(min(_ALIKE[dim], unlike.shape[2]), largest=False)
    own, theirs = (
        take_rows(side.flatten(2), rows).unflatten(-1, (3, dim)) for side, rows in ((own, kept), (theirs, alike))
    )
    return _similarities(own, theirs), (real.gather(1, kept)[..., None] & (unlike < torch.inf)).flatten(1)


def _odds_grid(y: Tensor, mask: Tensor) -> Tensor:
    """(B, cells^d): the log-odds that a point at each place has a partner, from a narrow and a wide density."""
    dim, gap = y.shape[2], mean_gap(y, mask)
    cells, densities = torch.linspace(-_REACH, _REACH, _CELLS[dim], dtype=y.dtype, device=y.device), []
    for width in (gap / 2).clamp_min(_REACH / _CELLS[dim]), (2 * gap).clamp_min(0.4):
        first, *others = (-0.5 * ((y[..., None] - cells) / width[..., None]).square()).clamp_min(-20).exp().unbind(2)
        rest = others[0] if dim == 2 else (others[0][..., None] * others[1][:, :, None]).flatten(2)
        sums = (first * mask[..., None]).mT @ rest
        densities.append(sums / (mask.sum(1).clamp_min(1)[:, None, None] * width**dim))
    return (0.1 + densities[0] / (densities[1] + 0.02)).log().flatten(1)


def _mean_odds(grid: Tensor, poses: Poses, probes: Tensor, real: Tensor) -> Tensor:
    side, places = _CELLS[probes.shape[2]], 0.0
    homogeneous = torch.cat([probes, torch.ones_like(probes[..., :1])], 2).mT
    for column in (poses.stacked() * ((side - 1) / (2 * _REACH))).unbind(3):
        places = places * side + (column @ homogeneous + side / 2).clamp(0, side - 1).floor()  # type: ignore[assignment]
    assert isinstance(places, Tensor)
    odds = grid.gather(1, places.long().flatten(1)).view(places.shape)
    return (odds @ (real / real.sum(1, keepdim=True).clamp_min(1)).to(odds.dtype)[..., None])[..., 0]


def sampled_poses(
    x: Tensor, x_mask: Tensor, y: Tensor, y_mask: Tensor, model: MotionModel, count: int
) -> tuple[Poses, Tensor]:
    """So many distinct poses, and (B, count) whether each exists."""
    found = []
    for mirrored in (False, True)[: 1 + model.mirror]:
        own = torch.cat([-x[..., :1], x[..., 1:]], 2) if mirrored else x
        for generate in (_from_triangles, _from_long_edges)[: 4 - x.shape[2]]:
            pose, real = generate(own, x_mask, y, y_mask)
            found.append((pose._replace(linear=flipped(pose.linear)) if mirrored else pose, real))
    poses, usable = joined([pose for pose, _ in found]), torch.cat([real for _, real in found], 1)

    scale = poses.scale()
    if model.motion == "rigid":
        usable = usable & ((scale / model.identity.scale()).log().abs() < _SAME)
    else:
        usable = usable & (scale > _LEAST_SCALE) & (scale < _MOST_SCALE)
    # Any small pose finds points of y near all of its own.
    prior = (scale.log().clamp_max(0) / 2).where(usable & model.allows(poses, is_similarity=True), -torch.inf)

    grid = _odds_grid(y, y_mask)
    merits = _mean_odds(grid, poses, *spread_points(x, x_mask, _FEW_PROBES)) + prior
    places = merits.topk(min(_SHORTLIST, merits.shape[1])).indices
    poses = poses.taken(places)
    merits = _mean_odds(grid, poses, *spread_points(x, x_mask, _PROBES)) + prior.gather(1, places)
    poses, merits = best_distinct(poses, merits, _SAME, min(count, merits.shape[1]))
    return poses.where(merits > -torch.inf, model.identity), merits > -torch.inf
