"""Random changes to a pair: the benchmark protocols and training's augmentation are built from these."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.stats import special_ortho_group

from torch_atgm.datasets.pair import Keypoints, Pair


def shuffled(pair: Pair, rng: Generator) -> Pair:
    source, target = (side.take(rng.permutation(len(side))) for side in (pair.source, pair.target))
    return replace(pair, source=source, target=target)


def intersected(pair: Pair) -> Pair:
    """Without the landmarks that only one side has. Outliers, which are no landmarks, stay."""
    labels = pair.source.labels.tolist(), pair.target.labels.tolist()
    shared = {-1} | set(labels[0]) & set(labels[1])
    source, target = (
        side.take(np.array([label in shared for label in own], bool))
        for side, own in zip((pair.source, pair.target), labels, strict=True)
    )
    return replace(pair, source=source, target=target)


def thinned(side: Keypoints, rng: Generator, *, inliers: int | None = None, outliers: int | None = None) -> Keypoints:
    """At most so many random inliers and outliers; None keeps all."""
    groups = (np.flatnonzero(side.labels >= 0), inliers), (np.flatnonzero(side.labels < 0), outliers)
    return side.take(np.sort(np.concatenate([rng.permutation(rows)[:count] for rows, count in groups])))


def cluttered(side: Keypoints, rng: Generator, count: int) -> Keypoints:
    """With `count` more outliers, uniform in the bounding box. Each borrows the features of a random point."""
    if count == 0 or len(side) == 0:
        return side
    clutter = rng.uniform(side.points.min(0), side.points.max(0), (count, side.points.shape[1]))
    grown = side.take(np.concatenate([np.arange(len(side)), rng.integers(len(side), size=count)]))
    labels = np.concatenate([side.labels, np.full(count, -1)])
    return replace(grown, points=np.concatenate([side.points, clutter]), labels=labels)


def turned(points: np.ndarray, degrees: float, rng: Generator) -> np.ndarray:
    """Rotated about their centre by `degrees`, in a random plane."""
    dim = points.shape[1]
    if dim < 2 or len(points) == 0:
        return points
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.eye(dim)
    turn[:2, :2] = [[cos, sin], [-sin, cos]]
    frame = special_ortho_group.rvs(dim, random_state=rng)
    return (points - points.mean(0)) @ frame @ turn @ frame.T + points.mean(0)
