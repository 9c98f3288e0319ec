"""Aligning sets in which no pattern repeats: two samplings of one surface, or a cloud under heavy noise.

These are trimmed closest-point steps from several turns. An error counts by the shape of y around its nearest point,
so on a surface only the part along the normal does.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from torch_atgm.geometry.cloud import Cloud, Floats, Integers, blocks
from torch_atgm.geometry.poses import mirror_signs
from torch_atgm.search.large.local_warp import LargePair
from torch_atgm.search.large.sparse_unary import spread_over

# y is thinned to this many points, and so many points of x move in the search and at the end.
_TARGETS, _PROBES, _FINAL_PROBES = 20_000, 300, 3000
_STEPS, _FINALISTS = 12, 3
# The share of x that is trusted to overlap.
_OVERLAP = 0.5
# y is a surface if its neighbourhoods' least variance is typically below this share of the next.
_FLAT = 0.1
_SHARED = 0.35


class Alignment(NamedTuple):
    """x goes to ``x @ linear + offset``. `evidence` is that for a common surface, and -inf if y is none."""

    linear: Floats
    offset: Floats
    evidence: float


class _Target:
    def __init__(self, y: Cloud) -> None:
        thinned = np.random.default_rng(0).permutation(len(y))[:_TARGETS]
        self.cloud = y if len(y) <= _TARGETS else Cloud(y.points[thinned])
        hoods = self.cloud.points[self.cloud.graph[:, : 4 * y.dim]]
        self.centres = hoods.mean(1)
        hoods = hoods - self.centres[:, None]
        variances, axes = np.linalg.eigh(hoods.transpose(0, 2, 1) @ hoods / hoods.shape[1])
        self.is_surface = bool(np.median(variances[:, 0] / (variances[:, 1] + 1e-30)) < _FLAT)
        self.reach = math.sqrt(np.median(variances.sum(1)) + 1e-18)
        # The normal comes first. A little of the other axes keeps a point from sliding off the edge.
        self.whitener = axes * (np.where(np.arange(y.dim) == 0, 1, 0.1) if self.is_surface else 1)

    def errors(self, placed: Floats) -> tuple[Floats, Floats]:
        """For (S, k, d) points: their whitened errors, and the (S, k, d, d) whiteners."""
        nearest = self.cloud.nearest(placed.reshape(-1, placed.shape[-1]), 1)[1].reshape(placed.shape[:2])
        whitener = self.whitener[nearest]
        return np.einsum("ska,skab->skb", self.cloud.points[nearest] - placed, whitener), whitener


def _turns(dim: int, limit: float) -> Floats:
    if dim == 2:
        angles = np.linspace(-1, 1, 2 * math.ceil(limit / 0.6) + 1) * limit * 0.85
        return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]
    axes = np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)]) * min(0.75 * limit, 0.8)
    wide = Rotation.create_group("I")
    wide = wide.as_rotvec()[(wide.magnitude() > 0.1) & (wide.magnitude() < limit + 0.1)]
    return Rotation.from_rotvec(np.concatenate([axes, wide])).as_matrix()


def _descend(target: _Target, x: Floats, linear: Floats, offset: Floats, scales: bool) -> tuple[Floats, Floats, Floats]:
    """Gauss-Newton steps on (S, d, d) `linear` and (S, 1, d) `offset`. Also returns each pose's trimmed error."""
    dim = x.shape[1]
    spins = np.cross(np.eye(3)[:, None], np.eye(3))[3 - dim * (dim - 1) // 2 :, :dim, :dim]
    moves = np.concatenate([spins, np.eye(dim)[None]]) if scales else spins
    for _ in range(_STEPS):
        placed = x @ linear + offset
        errors, whitener = target.errors(placed)
        squared = (errors**2).sum(2)
        weights = 1 / (1 + squared / (2 * np.quantile(squared, _OVERLAP, axis=1, keepdims=True) + 1e-18)) ** 2
        motions = np.concatenate(
            [np.einsum("ska,pab->skpb", placed, moves), np.broadcast_to(np.eye(dim), whitener.shape)], 2
        )
        slopes = (
            (motions @ whitener * np.sqrt(weights)[..., None, None])
            .transpose(0, 2, 1, 3)
            .reshape(len(linear), motions.shape[2], -1)
        )
        pull = slopes @ (errors * np.sqrt(weights)[..., None]).reshape(len(linear), -1, 1)
        step = np.linalg.solve(slopes @ slopes.transpose(0, 2, 1) + 1e-6 * np.eye(slopes.shape[1]), pull)[..., 0]
        half = np.einsum("sp,pab->sab", step[:, : len(moves)].clip(-0.5, 0.5), moves) / 2
        change = np.linalg.solve(np.eye(dim) - half, np.eye(dim) + half)  # Cayley's map keeps a turn a turn
        linear, offset = linear @ change, offset @ change + step[:, None, len(moves) :]
    squared = (target.errors(x @ linear + offset)[0] ** 2).sum(2)
    return linear, offset, np.log(np.minimum(squared / target.reach**2, 1) + 0.01).mean(1)


def is_surface(pair: LargePair) -> bool:
    return _Target(pair.y).is_surface


def shares_points(pair: LargePair, rows: Integers, columns: Integers, placed: Floats) -> bool:
    """Whether matches lie clearly nearer than y's own neighbours do. On a surface, any two samplings lie that near."""
    partners = pair.y.points[columns]
    misses = np.linalg.norm(placed[rows] - partners, axis=1)
    return bool(np.median(misses) < _SHARED * np.median(pair.y.nearest(partners, 2)[0][:, 1]))


def align(pair: LargePair) -> Alignment:
    """From x at y's spread and, as scans come in one unit, at its own."""
    target, dim = _Target(pair.y), pair.x.dim
    sizes = [1.0, *([1 / pair.radius_ratio] if 0.02 < abs(math.log(pair.radius_ratio)) < 1.5 else [])]
    signs = mirror_signs(dim, pair.mirror, pair.limit)
    linear = np.concatenate([size * sign[:, None] * _turns(dim, pair.limit) for size in sizes for sign in signs])
    order = np.random.default_rng(0).permutation(len(pair.x))
    probes, offset = pair.x.points[spread_over(order, _PROBES)], np.zeros((len(linear), 1, dim))
    runs = [_descend(target, probes, linear[b], offset[b], False) for b in blocks(len(linear), 50 * _PROBES)]
    linear, offset, errors = (np.concatenate(parts) for parts in zip(*runs, strict=True))
    best, probes = np.argsort(errors, kind="stable")[:_FINALISTS], pair.x.points[order[:_FINAL_PROBES]]
    linear, offset, errors = _descend(
        target, probes[:: 3 if len(probes) > 900 else 1], linear[best], offset[best], False
    )
    linear, offset, _ = _descend(target, probes, linear[[errors.argmin()]], offset[[errors.argmin()]], True)
    evidence = _surface_evidence(target, probes @ linear + offset) if target.is_surface else -math.inf
    return Alignment(linear[0], offset[0, 0], evidence)


def _surface_evidence(target: _Target, placed: Floats) -> float:
    """Surfaces that only cross leave the points near y at any height above it; a common one leaves them at none.

    A neighbourhood lies alike, so it counts as one point.
    """
    errors = target.errors(placed)[0][0] / target.reach
    heights = np.abs(errors[:, 0])
    over = (np.linalg.norm(errors[:, 1:], axis=1) < 0.1) & (heights < 2)
    width = 0.1
    ratios = 0.9 * 4 / (width * math.sqrt(2 * math.pi)) * np.exp(-0.5 * (heights[over] / width) ** 2) + 0.1
    dim = placed.shape[-1]
    return float(np.log(ratios).sum() / (4 * dim) - dim * (dim + 1) * math.log(1 / width))
