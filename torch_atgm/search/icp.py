"""Aligning sets in which no pattern repeats: two samplings of one surface, or a cloud under heavy noise.

These are trimmed closest-point steps from several turns. On a surface, only the error along the normal counts.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from torch_atgm.geometry.cloud import Floats, blocks, some_rows
from torch_atgm.geometry.maps import Motion
from torch_atgm.search.pair import HostPair

# So many points of x move in the search, and at the end.
_PROBES, _FINAL_PROBES = 300, 2000
_STEPS, _FINALISTS = 12, 5


def _turns(dim: int, limit: float) -> Floats:
    if dim == 2:
        angles = np.linspace(-1, 1, 2 * math.ceil(limit / 0.6) + 1) * limit * 0.85
        return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]
    axes = np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)]) * min(0.75 * limit, 0.8)
    wide = Rotation.create_group("I")
    wide = wide.as_rotvec()[(wide.magnitude() > 0.1) & (wide.magnitude() < limit + 0.1)]
    return Rotation.from_rotvec(np.concatenate([axes, wide])).as_matrix()


def _errors(pair: HostPair, placed: Floats) -> tuple[Floats, Floats]:
    """For (S, k, d) points: their whitened errors, and the (S, k, d, d) whiteners."""
    offsets, axes = pair.surface.offsets(placed)
    # A little of the other axes keeps a point from sliding off the edge.
    weights = np.where(np.arange(pair.y.dim) == 0, 1, 0.1 if pair.thin else 1)
    return offsets * weights, axes * weights


def _descend(pair: HostPair, x: Floats, linear: Floats, offset: Floats, scales: bool) -> tuple[Floats, Floats, Floats]:
    """Gauss-Newton steps on (S, d, d) `linear` and (S, 1, d) `offset`. Also returns each pose's trimmed error."""
    dim = x.shape[1]
    spins = np.cross(np.eye(3)[:, None], np.eye(3))[3 - dim * (dim - 1) // 2 :, :dim, :dim]
    moves = np.concatenate([spins, np.eye(dim)[None]]) if scales else spins
    for _ in range(_STEPS):
        placed = x @ linear + offset
        errors, whitener = _errors(pair, placed)
        squared = (errors**2).sum(2)
        # Half of x is trusted to overlap, and what lies off the surface is not, once a good part lies on it.
        middle, low = np.quantile(squared, [0.5, 0.25], axis=1, keepdims=True)
        roots = 1 / (1 + squared / (2 * np.minimum(middle, 8 * low) + 1e-18))[..., None]
        motions = np.einsum("ska,pab->skpb", placed, moves)
        motions = np.concatenate([motions, np.broadcast_to(np.eye(dim), whitener.shape)], 2)
        slopes = (
            (motions @ whitener * roots[..., None]).transpose(0, 2, 1, 3).reshape(len(linear), motions.shape[2], -1)
        )
        pull = slopes @ (errors * roots).reshape(len(linear), -1, 1)
        step = np.linalg.solve(slopes @ slopes.transpose(0, 2, 1) + 1e-6 * np.eye(slopes.shape[1]), pull)[..., 0]
        half = np.einsum("sp,pab->sab", step[:, : len(moves)].clip(-0.5, 0.5), moves) / 2
        change = np.linalg.solve(np.eye(dim) - half, np.eye(dim) + half)  # Cayley's map keeps a turn a turn
        linear, offset = linear @ change, offset @ change + step[:, None, len(moves) :]
    squared = (_errors(pair, x @ linear + offset)[0] ** 2).sum(2)
    return linear, offset, np.log(np.minimum(squared / pair.surface.reach**2, 1) + 0.01).mean(1)


def point_to_plane_icp(pair: HostPair, motions: list[Motion], scales: bool = False) -> list[Motion]:
    """Similarities, each taken to its nearest optimum. Their scale changes only if it `scales`."""
    linear, offset = np.stack([one.linear for one in motions]), np.stack([one.offset[None] for one in motions])
    linear, offset, _ = _descend(pair, pair.x.points[some_rows(len(pair.x), _FINAL_PROBES)], linear, offset, scales)
    return list(map(Motion, linear, offset[:, 0]))


def alignments(pair: HostPair) -> list[Motion]:
    """A few different optima, best first, whatever the limits. x starts in place, and centred at either set's size."""
    own, probes = pair.home.linear[0, 0], pair.x.points[some_rows(len(pair.x), _PROBES)]
    sizes = [own] if pair.motion == "rigid" else [1.0, *[own] * (0.02 < abs(math.log(own)) < 1.5)]
    turns = _turns(pair.x.dim, pair.limit)
    linear = np.concatenate([size * flip[:, None] * turns for size in sizes for flip in pair.flips])
    offset = np.zeros((len(linear), 1, pair.x.dim))
    if own in sizes and np.linalg.norm(pair.home.offset) < 3:
        linear, offset = np.concatenate([linear, [pair.home.linear]]), np.concatenate([offset, [[pair.home.offset]]])
    runs = [_descend(pair, probes, linear[b], offset[b], False) for b in blocks(len(linear), 50 * _PROBES)]
    linear, offset, errors = (np.concatenate(parts) for parts in zip(*runs, strict=True))

    ends, chosen = probes[::6] @ linear + offset, list[int]()
    for k in errors.argsort(kind="stable"):
        if len(chosen) < _FINALISTS and all(are_apart(ends[k], ends[other]) for other in chosen):
            chosen.append(k)
    return point_to_plane_icp(pair, [Motion(linear[k], offset[k, 0]) for k in chosen])


def are_apart(placed: Floats, other: Floats) -> bool:
    """Whether two placements of the same points are different poses."""
    return bool(((placed - other) ** 2).sum(1).mean() > 0.3**2 * placed.var(0).sum())
