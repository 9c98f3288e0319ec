"""Random pairs of point sets, for the shipped weights: every size, motion and worth of features, and none."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

# Keypoints of objects come in sets up to this size.
_FEW = 32


class Setting(NamedTuple):
    """What a batch has in common. `size` is about its larger sets', and `limit` is in radians."""

    size: int
    dim: int
    partial: bool
    limit: float
    mirror: bool
    described: bool
    # Whether y has rigid parts that move apart, which the caller's own weights may tell of.
    weighted: bool = False
    # Whether a grid's features tell as much of their place in it as of the scene.
    misleading: bool = False


class Example(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    unary: np.ndarray | None
    truth: np.ndarray
    edge_weights: np.ndarray | None = None
    shift_weights: np.ndarray | None = None
    forbidden: np.ndarray | None = None


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Evenly on a log scale."""
    return float(low * (high / low) ** rng.random())


def _layout(rng: Generator, count: int, dim: int) -> np.ndarray:
    """Scattered, clustered, on a contour or on a sheet, at an RMS radius of 1."""
    kind, noise = rng.integers(5), rng.standard_normal((count, dim))
    if kind == 0:
        points = noise
    elif kind == 1:
        centres = rng.uniform(-1, 1, (rng.integers(2, 4 + count // 12), dim))
        widths = np.exp(rng.uniform(-2.8, -0.5, (len(centres), 1)))
        members = rng.integers(len(centres), size=count)
        points = centres[members] + widths[members] * noise
    elif kind == 2 and dim == 2:
        angles = (np.arange(count) + rng.random(count))[:, None] * 2 * np.pi / count
        radii = 1 + sum(rng.normal(0, 0.3 / k) * np.sin(k * angles + rng.uniform(0, 7)) for k in (1, 2, 3, 4))
        points = rng.permutation(radii * np.hstack([np.cos(angles), np.sin(angles)]) + rng.uniform(0, 0.2) * noise)
    else:
        points = rng.uniform(-1, 1, (count, dim))
        if kind == 2:
            points[:, 2] = 0.4 * np.sin(points[:, :2] @ rng.normal(0, 1.5, 2))
    points = (points - points.mean(0)) * np.exp(rng.normal(0, 0.3, dim))
    return np.asarray(points / np.sqrt((points**2).sum(1).mean()))


def turn(rng: Generator, dim: int, angle: float) -> np.ndarray:
    axis = rng.standard_normal(3) * [dim > 2, dim > 2, 1]
    return np.asarray(Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix()[:dim, :dim])


def deformed(rng: Generator, points: np.ndarray, strength: float) -> np.ndarray:
    """Bent, with parts that turn, seen from elsewhere, and stretched."""
    count, dim = points.shape
    waves = np.sin(points @ rng.normal(0, 1.3, (dim, dim)) + rng.uniform(0, 7, dim))
    moved = points + strength * rng.uniform(0, 0.3) * waves
    joints = points[rng.integers(count, size=rng.integers(2, 6))]
    parts = cdist(points, joints).argmin(1)
    if rng.random() < 0.3:
        turns = np.stack([turn(rng, dim, rng.normal(0, 0.45 * strength)) for _ in joints])
        moved = joints[parts] + np.einsum("ka,kab->kb", moved - joints[parts], turns[parts])
    if rng.random() < 0.45:
        slopes = rng.normal(0, 0.2, joints.shape)[parts]
        depth = rng.normal(0, 0.15, len(joints))[parts] + (slopes * (points - joints[parts])).sum(1)
        depth += log_uniform(rng, 0.01, min(0.7, 16 / count)) * rng.standard_normal(count)
        moved += strength * depth[:, None] * turn(rng, dim, rng.uniform(0, 7))[0]
    moved /= (1 + points @ rng.normal(0, 0.07 * strength, dim)).clip(0.5)[:, None]
    axes = turn(rng, dim, rng.uniform(0, 7))
    return np.asarray(moved @ axes * np.exp(rng.normal(0, 0.2 * strength, dim)) @ axes.T)


def _jointed(rng: Generator, points: np.ndarray) -> np.ndarray:
    """Rigid parts that turn far about their joints. Lengths are kept there, and shifts are not smooth."""
    joints = points[rng.integers(len(points), size=rng.integers(1, 5))]
    parts = cdist(points, joints).argmin(1)
    turns = np.stack([turn(rng, points.shape[1], rng.normal(0, 0.8) * (k > 0)) for k in range(len(joints))])
    pivots = (joints[parts] + joints[0]) / 2
    return np.asarray(pivots + np.einsum("ka,kab->kb", points - pivots, turns[parts]))


def _moved(rng: Generator, points: np.ndarray, setting: Setting, loose: bool) -> np.ndarray:
    count, dim = points.shape
    if setting.described and not loose and rng.random() < 0.2:
        moved = _jointed(rng, points)
    else:
        moved = deformed(rng, points, rng.uniform(0, 1.3 if setting.described else 1))
    spacing = setting.size ** (-1 / dim)
    noise = log_uniform(rng, 0.02, 0.7) * spacing
    if loose:
        # Two objects of one kind: neighbours move alike, and little else holds.
        kernel = np.exp(-cdist(points, points) / rng.uniform(0.3, 1.5))
        field = np.linalg.cholesky(kernel + 1e-6 * np.eye(count)) @ rng.standard_normal((count, dim))
        moved += rng.uniform(0.15, 1 if setting.described else 0.3) * field
    moved += noise * np.exp(rng.normal(0, rng.uniform(0, 0.6), (count, 1))) * rng.standard_normal((count, dim))
    if setting.described:
        odds = [0.2, 0.55, 0.25] if loose else [0.62, 0.2, 0.18]
        strays = rng.random(count) < rng.choice([0, rng.uniform(0, 0.5), 1], p=odds)
        moved[strays] = _layout(rng, count, dim)[strays]
    if setting.mirror and rng.random() < 0.5:
        moved[:, 0] *= -1
    usual = rng.normal(0, 0.25 if setting.described else 0.17)
    angle = rng.uniform(0, setting.limit) if setting.limit > 1 or rng.random() < 0.1 else usual
    return np.asarray(moved @ turn(rng, dim, angle))


def _costs(rng: Generator, points: np.ndarray, rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """From features that range from useless to sure, with look-alikes near and far."""
    count, width = len(points), int(rng.choice([2, 4, 16, 32, 64], p=[0.04, 0.04, 0.22, 0.3, 0.4]))
    features = rng.standard_normal((count, width))
    if rng.random() < 0.5:
        kinds = rng.standard_normal((rng.integers(3, 5 + count // 4), width))
        features += rng.uniform(0, 1.2) * kinds[rng.integers(len(kinds), size=count)]
    if rng.random() < 0.4:
        features += rng.uniform(0, 2) * np.sin(points @ rng.normal(0, 1.5, (points.shape[1], width)) + features[0] * 9)
    if rng.random() < 0.3:
        twins = rng.permutation(count)[: 2 * int(count * rng.uniform(0, 0.25))].reshape(2, -1)
        features[twins[0]] = features[twins[1]] + rng.uniform(0.1, 0.7) * rng.standard_normal((twins.shape[1], width))
    # How many deviations a true match stands out, against what the best of `size` chance ones does.
    lead = np.sqrt(2 * np.log(size)) + rng.triangular(-1.5, 0.3, 5) if rng.random() > 0.06 else 0.01
    agreement = lead / np.sqrt(width + lead**2 * rng.uniform(0.3, 1))
    noise = np.sqrt(1 / min(agreement, 0.995) - 1) * features.std()
    uneven = rng.choice([0, rng.uniform(0, 0.6)])
    a, b = (
        features[side] + noise * np.exp(rng.normal(0, uneven, (len(side), 1))) * rng.standard_normal((len(side), width))
        for side in (rows, columns)
    )
    if width > 4 and rng.random() < 0.3:
        return np.asarray(-a @ b.T)
    if width > 4 and rng.random() < 0.85:
        a, b = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in (a, b))
    squared = ((a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * a @ b.T).clip(0)
    return np.asarray(np.sqrt(squared) if rng.random() < 0.15 else squared)


def _learned_costs(rng: Generator, points: np.ndarray, rows: np.ndarray, columns: np.ndarray, sided: int) -> np.ndarray:
    """As from a network that names parts: most look alike to a few others, and are still told apart.

    The first `sided` points are the other side's twins of the last.
    """
    count, width = len(points), 24
    spectrum = np.arange(1, width + 1) ** -rng.uniform(0.5, 1.5)
    features = rng.standard_normal((count, width))
    features += rng.uniform(0, 2) * np.sin(points @ rng.normal(0, 1, (points.shape[1], width)) + 9 * features[0])
    twins = rng.permutation(count)[: 2 * int(count * rng.uniform(0, 0.25))].reshape(2, -1)
    features[twins[0]] = features[twins[1]] + rng.uniform(0.1, 0.6) * rng.standard_normal((twins.shape[1], width))
    features[:sided] = features[count - sided :] + rng.uniform(0.5, 1.3) * rng.standard_normal((sided, width))
    noise = log_uniform(rng, 0.08, 0.4) * features.std()
    a, b = (
        spectrum
        * (features[side] + noise * rng.lognormal(0, 0.5, (len(side), 1)) * rng.normal(size=(len(side), width)))
        for side in (rows, columns)
    )
    a, b = (side / np.linalg.norm(side, axis=1, keepdims=True) for side in (a, b))
    # A dot product has no bound: a part that is easy to name gets a long feature, and a doubtful view a short one.
    lengths = rng.lognormal(0, rng.uniform(0, 0.55), count)
    lengths[twins[0]], lengths[:sided] = lengths[twins[1]], lengths[count - sided :]
    a, b = (
        unit * (lengths[side] * rng.lognormal(0, np.log(lengths).std() / 2, len(side)))[:, None]
        for unit, side in ((a, rows), (b, columns))
    )
    costs = -a @ b.T
    # Sinkhorn is blind to a constant in any row or column, so a network that learned through it has them.
    blind = rng.uniform(0, 0.8 if len(rows) == len(columns) == count else 0.15) * costs.std()
    return np.asarray(costs + rng.normal(0, blind, (len(rows), 1)) + rng.normal(0, blind, len(columns)))


def _counts(rng: Generator, setting: Setting, named: bool) -> tuple[int, int, int]:
    """The sizes of x and y, and how many points they share. Two objects share most of their `named` parts."""
    larger = max(2, round(setting.size * rng.uniform(0.75, 1)))
    least = 0.4 if setting.described else 0.55
    smaller = larger if rng.random() < 0.45 else max(2, round(larger * rng.uniform(least, 1)))
    if setting.described and not named and rng.random() < 0.12:  # a few points sought among many
        smaller = max(2, round(larger * log_uniform(rng, 0.005, 0.4)))
    share = 1.0
    if setting.partial and named:
        share = rng.uniform(0.65, 1)
    elif setting.partial and setting.described:
        fewest = 0.08 if setting.size > 100 else 0.3
        share = rng.choice([0, 1, rng.uniform(fewest, 1), rng.uniform(0.7, 0.9)], p=[0.03, 0.12, 0.55, 0.3])
        # Sets of one size are often the same points.
        share = 1.0 if smaller == larger and rng.random() < 0.3 else share
    elif setting.partial:
        share = rng.choice([0, 1, rng.uniform(0.65, 1)], p=[0.03, 0.25, 0.72])
    elif setting.described and rng.random() < 0.12:  # the caller asked for a full match, and was wrong
        share = rng.uniform(0.6, 1)
    m, n = (smaller, larger) if rng.random() < 0.65 else (larger, smaller)
    return m, n, round(share * smaller)


def _in_parts(rng: Generator, points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rigid parts, side by side or interleaved, that shift and turn on their own; and each point's part."""
    (count, dim), groups = points.shape, rng.integers(2, 3 + min(4, size // 6))
    centres = points[rng.integers(count, size=groups)]
    parts = (cdist(points, centres) + rng.choice([0.1, 1, 10]) * rng.random((count, groups))).argmin(1)
    angle, shift = rng.choice([0, rng.uniform(0, 0.4)]), rng.uniform(0, 0.7) * min(1, (16 / size) ** 0.5)
    turns = np.stack([turn(rng, dim, rng.normal(0, angle)) for _ in centres])
    moved = (centres + rng.normal(0, shift, centres.shape))[parts]
    moved += np.einsum("ka,kab->kb", points - centres[parts], turns[parts])
    return moved + log_uniform(rng, 0.02, 0.3) * size ** (-1 / dim) * rng.standard_normal(points.shape), parts


def _callers_weights(rng: Generator, points: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """As a caller's S is at any stage of its training: from nearness alone to knowing the parts."""
    logs = rng.choice([0, rng.uniform(0, 4), rng.uniform(4, 12)], p=[0.15, 0.45, 0.4]) * (parts[:, None] == parts)
    logs -= rng.choice([0, rng.uniform(0, 4)]) * np.log(cdist(points, points) + 0.1)
    return np.asarray(np.exp(logs + rng.uniform(0, 1) * rng.standard_normal(logs.shape)))


def weak_example(rng: Generator, setting: Setting) -> Example:
    """A mild warp, and features by which most points' best partner is a wrong one."""
    m, n, shared = _counts(rng, setting, named=True)
    points, width = _layout(rng, m + n - shared, setting.dim), int(rng.choice([16, 32, 64]))
    moved = deformed(rng, points, rng.uniform(0, 0.6)) @ turn(rng, setting.dim, rng.normal(0, setting.limit / 4))
    moved += log_uniform(rng, 0.02, 0.4) * setting.size ** (-1 / setting.dim) * rng.standard_normal(moved.shape)
    agreement = min(0.95, (np.sqrt(2 * np.log(setting.size)) + rng.uniform(-2, 0.3)) / width**0.5)
    if is_narrow := rng.random() < 0.2:  # such as a brightness: exact, and shared by many points
        width, agreement = int(rng.integers(1, 4)), 1 - log_uniform(rng, 0.002, 0.1)
    features = rng.standard_normal((len(points), width))
    a, b = (
        features[side] + np.sqrt(1 / agreement - 1) * rng.standard_normal(features[side].shape)
        for side in (slice(m), slice(m - shared, None))
    )
    unary = -2 * a @ b.T + (is_narrow or rng.integers(2)) * ((a * a).sum(1)[:, None] + (b * b).sum(1))
    return Example(points[:m], moved[m - shared :], unary, np.maximum(np.arange(m) - (m - shared), -1))


def forced_example(rng: Generator, setting: Setting) -> Example:
    """The caller asks for a full match, though up to a third of the points have no partner."""
    return weak_example(rng, setting._replace(partial=True))


def masked_example(rng: Generator, setting: Setting) -> Example:
    """Another matcher has proposed a few partners for each point, with or without scores."""
    one = weak_example(rng, setting)
    unary = one.unary
    assert unary is not None
    (m, n), is_true = unary.shape, (one.truth >= 0) & (rng.random(len(one.truth)) < rng.uniform(0.3, 1.2))
    if rng.random() < 0.2:  # the proposals are right, and the positions say nothing
        one, is_true = one._replace(y=rng.permutation(one.y)), one.truth >= 0
    allowed = np.zeros((m, n), bool)
    allowed[np.arange(m)[:, None], rng.integers(n, size=(m, rng.choice([0, 0, 1, 3, 7])))] = True
    spare = rng.permutation(np.setdiff1d(np.arange(n), one.truth[is_true]))
    allowed[np.flatnonzero(~is_true)[: len(spare)], spare[: (~is_true).sum()]] = True
    allowed[is_true, one.truth[is_true]] = True
    truth = np.where(allowed[np.arange(m), one.truth], one.truth, -1)
    return one._replace(unary=unary * allowed * rng.integers(2), truth=truth, forbidden=~allowed)


def copy_example(rng: Generator, setting: Setting) -> Example:
    """The same points, or nearly all of them, where they were."""
    points = _layout(rng, setting.size, setting.dim)
    moved = points + log_uniform(rng, 1e-4, 0.3) * setting.size ** (-1 / setting.dim) * rng.normal(size=points.shape)
    lost = round(setting.size * rng.choice([0, rng.uniform(0, 0.03)]) * setting.partial)
    return Example(
        points[: len(points) - lost], moved[lost:], None, np.maximum(np.arange(len(points) - lost) - lost, -1)
    )


def example(rng: Generator, setting: Setting) -> Example:
    learned = setting.described and setting.size <= _FEW and rng.random() < 0.45
    m, n, shared = _counts(rng, setting, learned)
    points = _layout(rng, m + n - shared, setting.dim)
    if rng.random() < (0.3 if setting.described else 0.1):  # each set then sees its own side of the scene
        along = points @ turn(rng, setting.dim, rng.uniform(0, 7))[0]
        points = points[np.argsort(along + rng.uniform(0, 1.5) * rng.standard_normal(len(points)))]
    rows, columns = np.arange(m), np.arange(m - shared, len(points))
    loose = setting.size <= _FEW and rng.random() < (0.8 if learned else 0.2 if setting.described else 0.1)
    # A body seen from its two sides shows other parts at the same places.
    sided = int(rng.binomial(min(m, n) - shared, 0.7)) if learned else 0
    points[:sided] = points[len(points) - sided :] + 0.15 * rng.standard_normal((sided, setting.dim))
    moved, parts = _moved(rng, points, setting, loose), np.zeros(len(points))
    if setting.weighted and rng.random() < 0.75:
        moved, parts = _in_parts(rng, points, setting.size)
    elif rng.random() < ((0.3 if setting.size > 64 else 0.06) if m == n == shared else 0.02):  # a copy, or nearly
        moved = points + log_uniform(rng, 1e-3, 0.3) * setting.size ** (-1 / setting.dim) * rng.normal(
            size=points.shape
        )
    y = moved[columns]
    if rng.random() < 0.2:
        y[shared:] = rng.uniform(y.min(0), y.max(0), (n - shared, setting.dim))
    unary = None
    if learned:
        unary = _learned_costs(rng, points, rows, columns, sided)
    elif setting.described:
        unary = _costs(rng, points, rows, columns, setting.size)
    weights = [_callers_weights(rng, points[rows], parts[rows]) for _ in range(2 * setting.weighted)]
    return Example(points[rows], y, unary, np.maximum(rows - (m - shared), -1), *weights)
