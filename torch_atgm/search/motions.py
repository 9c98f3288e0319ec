"""Fitting a motion of few parameters within the caller's limits, and finding one among wrong matches."""

import math

import numpy as np
import torch

from torch_atgm.geometry.cloud import Cloud, Floats, Integers, some_rows
from torch_atgm.geometry.maps import Motion
from torch_atgm.search.limits import best_pose
from torch_atgm.search.pair import HostPair

_PROBES, _HYPOTHESES, _FINALISTS = 2000, 3000, 4
_ICP_STEPS = 12


def points_needed(kind: str, dim: int) -> float:
    """How many matches fix a motion of this `kind`."""
    turn = (dim - 1) / 2
    return {"shift": 1, "rigid": 1 + turn, "similarity": 1 + turn + 1 / dim, "affine": dim + 1}.get(kind, dim + 2)


def poses(pair: HostPair, rigid: bool, x: Floats, z: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The linear parts and offsets that carry (..., k, d) `x` to `z`. A `rigid` one keeps the caller's unit."""
    given = x, z, weights, np.full(x.shape[:-2], pair.limit), pair.flips
    linear, offset, _ = (part.numpy() for part in best_pose(*map(torch.from_numpy, given)))
    if not rigid:
        return linear, offset
    linear = linear * (pair.home.linear[0, 0] / np.linalg.norm(linear[..., :1, :], axis=-1, keepdims=True))
    shares = weights / (weights.sum(-1, keepdims=True) + 1e-300)
    return linear, (shares[..., None] * (z - x @ linear)).sum(-2)


def _unbounded(pair: HostPair, kind: str, x: Floats, z: Floats, weights: Floats) -> Motion:
    if kind == "shift":
        return pair.home.moved_by(weights @ (z - pair.home(x)) / (weights.sum() + 1e-300))
    linear, offset = poses(pair, kind == "rigid", x, z, weights)
    if kind in ("rigid", "similarity"):
        return Motion(linear, offset)
    # z (1 + x tilt) = x A + b is linear in all three. What the matches leave open stays the similarity's.
    dim, own = x.shape[1], np.column_stack([x, np.ones(len(x))])
    slopes = np.einsum("ka,bc->kbac", own, np.eye(dim)).reshape(len(x), dim, -1)
    slopes = np.concatenate([slopes, -z[:, :, None] * x[:, None]], 2) if kind == "projective" else slopes
    slopes, misses, weights = slopes.reshape(len(x) * dim, -1), (z - x @ linear - offset).ravel(), weights.repeat(dim)
    gram = slopes.T * weights @ slopes
    step = np.linalg.solve(gram + (1e-10 * gram.trace() + 1e-30) * np.eye(len(gram)), slopes.T * weights @ misses)
    change, tilt = step[: dim * (dim + 1)].reshape(-1, dim), step[dim * (dim + 1) :]
    linear, centre = linear + change[:-1], np.average(x, 0, weights[::dim] + 1e-300)
    turned = _turned_within_limits(pair, linear)
    return Motion(turned, offset + change[-1] + centre @ (linear - turned), tilt if len(tilt) else None)


def _turned_within_limits(pair: HostPair, linear: Floats) -> Floats:
    """The same stretch, with its rotation replaced by the nearest that `max_rotation` and `mirror` allow."""
    left, _, right = np.linalg.svd(linear)
    axes, rotation = np.concatenate([np.eye(len(linear)), -np.eye(len(linear))]), left @ right
    allowed = poses(pair, False, axes, axes @ rotation, np.ones(len(axes)))[0]
    return np.asarray(linear @ rotation.T @ allowed / (np.linalg.norm(allowed[0]) + 1e-300))


def fit_motion(pair: HostPair, kind: str, x: Floats, z: Floats, weights: Floats | None = None) -> Motion:
    """From `x` to its partners `z`. One that would move any point of the pair too far is cut short."""
    motion = _unbounded(pair, kind, x, z, np.ones(len(x)) if weights is None else weights)
    if pair.reach == math.inf:
        return motion
    homes = pair.home(pair.x.points)
    for _ in range(4):
        shifts = motion(pair.x.points) - homes
        if (farthest := np.linalg.norm(shifts, axis=1).max()) <= pair.reach:
            return motion
        motion = _unbounded(
            pair, kind, pair.x.points, homes + 0.99 * pair.reach / farthest * shifts, np.ones(len(homes))
        )
    return pair.home


def _robust(squared: Floats, variance: float, dim: int) -> tuple[Floats, float]:
    """The weights of matches with these `squared` misses, and the variance that they then show."""
    weights = 1 / (1 + squared / (4 * dim * variance)) ** 3
    return weights, 1.5 * float(weights @ squared) / (dim * weights.sum() + 1e-300) + 1e-20


def icp(pair: HostPair, kind: str, motion: Motion, noise: float) -> Motion:
    """By closest-point steps, from a motion that misses its true partners by about `noise`."""
    x, variance = pair.x.points, noise**2 + 1e-20
    near = np.flatnonzero(pair.y.nearest(motion(x), 1, 2 * pair.y.spacing + noise)[0][:, 0] < np.inf)
    x = x[near[some_rows(len(near), _PROBES)]]
    for _ in range(_ICP_STEPS if len(x) else 0):
        gaps, columns = pair.y.closest(motion(x))
        weights, variance = _robust(gaps**2, variance, pair.x.dim)
        motion = fit_motion(pair, kind, x, pair.y.points[columns], weights)
    return motion


def ransac(pair: HostPair, kind: str, rows: Integers, columns: Integers) -> Motion:
    """The motion that most of these matches follow: the best of many that a few of them suggest, refitted."""
    some = some_rows(len(rows), _PROBES // 4)
    x, z, dim = pair.x.points[rows[some]], pair.y.points[columns[some]], pair.x.dim
    draws = np.random.default_rng(0).integers(len(x), size=(min(_HYPOTHESES, len(x) ** dim), dim))
    linear, offset = poses(pair, kind == "rigid", x[draws], z[draws], np.ones(draws.shape))
    squared = ((x @ linear + offset[:, None] - z) ** 2).sum(2)
    variance = pair.y.spacing**2
    misses = squared[np.minimum(squared, 4 * variance).sum(1).argmin()]
    for _ in range(_ICP_STEPS):
        weights, variance = _robust(misses, variance, dim)
        motion = fit_motion(pair, kind, x, z, weights)
        misses = ((motion(x) - z) ** 2).sum(1)
    # A freer motion can bend to a few wrong matches, so it is also fitted to just enough of the likelier ones.
    needed, rng = math.ceil(points_needed(kind, dim)), np.random.default_rng(0)
    likelier = misses.argsort()[: max(3 * needed, (weights > 0.1).sum())]
    for _ in range(40 if needed > dim and len(likelier) > needed else 0):
        few = rng.choice(likelier, needed, replace=False)
        other = fit_motion(pair, kind, x[few], z[few])
        theirs = ((other(x) - z) ** 2).sum(1)
        if np.log(theirs / misses.clip(1e-20) + 1e-20)[np.setdiff1d(likelier, few)].clip(-3, 3).sum() < 0:
            motion, misses, variance = other, theirs, np.median(theirs[likelier]) / dim
    return icp(pair, kind, motion, variance**0.5)


def common_shift(pair: HostPair) -> Motion:
    """The shift from no motion that most points could share, by a vote among those to their near neighbours."""
    homes = pair.home(pair.x.points[some_rows(len(pair.x), _PROBES // 4)])
    gaps, columns = pair.y.nearest(homes, 8, pair.reach)
    votes = (pair.y.points[columns] - homes[:, None])[gaps < np.inf]
    if len(votes) < 3:
        return pair.home
    widths = Cloud(votes).nearest(votes, 2 + math.isqrt(len(homes)))[0][:, -1]
    start = fit_motion(pair, "shift", pair.x.points[:1], pair.home(pair.x.points[:1]) + votes[widths.argmin()])
    return icp(pair, "shift", start, widths.min())


def from_few_points(pair: HostPair, kind: str) -> list[Motion]:
    """For small sets: d points of the smaller one, laid on every d of the other that are as far apart."""
    dim, rng, swap = pair.x.dim, np.random.default_rng(0), len(pair.x) > len(pair.y)
    few, many = (pair.home(pair.x.points), pair.y.points)[:: -1 if swap else 1]
    if len(few) < dim:
        return []
    lengths, bases, found = np.linalg.norm(many[:, None] - many, axis=2), min(16, math.comb(len(few), dim)), []
    for _ in range(bases):
        base = rng.choice(len(few), dim, replace=False)
        sides = np.linalg.norm(few[base, None] - few[base], axis=2) + 1e-30
        misfits = np.abs(lengths - sides[0, 1]) if kind == "rigid" else rng.random(lengths.shape)
        misfits[np.diag_indices(len(many))] = np.inf
        ends = np.column_stack(np.divmod(misfits.ravel().argsort()[: _HYPOTHESES // bases], len(many)))
        if dim == 3:  # the third corner that fits best
            scale = lengths[*ends.T, None] / sides[0, 1]
            misfits = sum(np.abs(lengths[ends[:, k]] - scale * sides[k, 2]) for k in range(2))
            ends = np.column_stack([ends, np.argmin(misfits, axis=1)])
        found.append(np.stack([np.broadcast_to(base, ends.shape), ends]))
    rows, columns = np.concatenate(found, 1)[:: -1 if swap else 1]
    linear, offset = poses(pair, kind == "rigid", pair.x.points[rows], pair.y.points[columns], np.ones(rows.shape))

    probes = pair.x.points[some_rows(len(pair.x), 24 * len(pair.x) // pair.fewer)]
    gaps = pair.y.nearest((probes @ linear + offset[:, None]).reshape(-1, dim), 1)[0].reshape(len(linear), -1)
    # In the smaller of the two spacings, or a shrunken set would be near anything.
    spacings = np.minimum(pair.y.spacing, pair.x.spacing * np.linalg.norm(linear[:, 0], axis=1)) + 1e-30
    best = np.log(np.minimum(gaps / spacings[:, None], 0.5) + 0.02).sum(1).argsort(kind="stable")[:_FINALISTS]
    return [icp(pair, kind, Motion(linear[k], offset[k]), 0.1 * spacings[k]) for k in best]
