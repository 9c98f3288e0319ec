"""The protocols on which a plain smooth-warp model fails: features, missing partners, parts, animals and tiles."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.random import Generator

from torch_atgm.datasets import Keypoints, Pair, read_animal_pose, read_cub
from torch_atgm.datasets.pair import in_order
from torch_atgm.datasets.splits import CategoryPairs, Split
from torch_atgm.datasets.transforms import intersected, turned

Motion = Literal["smooth", "viewpoint", "strays", "random"]
MOTIONS: dict[Motion, str] = {
    "smooth": "smooth warp",
    "viewpoint": "new viewpoint",
    "strays": "30% misplaced",
    "random": "all misplaced",
}
CREATURES = {"Birds": read_cub, "Animals": read_animal_pose}


def described(rng: Generator, motion: Motion) -> Pair:
    """20 points whose noisy features, by themselves, match about nine in ten."""
    x = rng.uniform(-1, 1, (20, 2))
    y = x + 0.25 * np.sin(1.3 * x[:, ::-1] + rng.uniform(0, 2 * np.pi, 2)) if motion == "smooth" else x.copy()
    if motion == "viewpoint":
        y[:, 0] = 0.5 * x[:, 0] + 0.87 * rng.uniform(-1, 1, 20)
    redrawn = {"strays": 6, "random": 20}.get(motion, 0)
    y[:redrawn] = rng.uniform(-1, 1, (redrawn, 2))
    y += 0.01 * rng.standard_normal(y.shape)
    features = (rng.standard_normal((20, 64)) + 1.4 * rng.standard_normal((2, 20, 64))).astype(np.float32)
    return Pair(replace(in_order(x), features=features[0]), replace(in_order(y), features=features[1]))


def _dropping(rng: Generator, sides: Iterable[Keypoints], chance: float) -> Pair:
    source, target = (side.take(rng.random(len(side)) > chance) for side in sides)
    return Pair(source, target)


def depleted(rng: Generator, motion: Motion) -> Pair:
    """As `described`, but each side drops each point with chance 0.2."""
    pair = described(rng, motion)
    return _dropping(rng, (pair.source, pair.target), 0.2)


def cosine_cost(pair: Pair) -> np.ndarray:
    a, b = (np.asarray(side.features, np.float64) for side in (pair.source, pair.target))
    return np.asarray(1 - a @ b.T / np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)))


def tissue(rng: Generator, data: Path) -> Iterable[Pair]:
    """Landmarks on differently stained slices, by Borovec, Munoz-Barrutia and Kybic."""
    folders = sorted(path for path in (data / "histology").glob("*") if path.is_dir())
    if not folders:
        raise FileNotFoundError(f"no tissue landmarks under {data / 'histology'}")
    for folder in folders:
        slides = [in_order(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:]) for path in sorted(folder.glob("*.csv"))]
        for sides in combinations(slides, 2):
            yield _dropping(rng, sides, 0.3)


def creature_pairs(rng: Generator, source: CategoryPairs, filtered: bool = True) -> Iterator[Pair]:
    """Endless random pairs with three or more keypoints in common."""
    while True:
        pair = source.draw(rng)
        if len((common := intersected(pair)).x) >= 3:
            yield common if filtered else pair


def creatures(rng: Generator, data: Path, kind: str, split: Split, count: int, filtered: bool = True) -> list[Pair]:
    source = CREATURES[kind](data, split)
    assert isinstance(source, CategoryPairs)
    pairs = creature_pairs(rng, source, filtered)
    return [next(pairs) for _ in range(count)]


def part(rng: Generator, noise: float, whole: int = 400, size: int = 40) -> Pair:
    """The points nearest a place. The whole is turned by 20 degrees and loses a tenth; `noise` is in spacings."""
    points = rng.random((whole, 2))
    rows = np.linalg.norm(points - rng.random(2), axis=1).argsort()[:size]
    y = turned(points + noise / whole**0.5 * rng.standard_normal(points.shape), 20, rng)
    return Pair(in_order(points).take(rows), in_order(y).take(rng.random(whole) > 0.1))


def tiles(
    rng: Generator, n: int, share: float, bend: float = 0.03, turn: float = 0, dim: int = 2, noise: float = 0.03
) -> Pair:
    """Two unit squares or cubes of `n` points each that have a `share` in common; `noise` is in spacings."""
    common = round(share * n)
    points = rng.random((2 * n - common, dim))
    edges = [(0, 1 - share)] * (n - common) + [(1 - share, 1)] * common + [(1, 2 - share)] * (n - common)
    low, high = np.array(edges).T
    points[:, 0] = low + (high - low) * points[:, 0]
    y = points[n - common :]
    y = y + bend * np.sin(3 * np.roll(y, 1, axis=1) + rng.uniform(0, 2 * np.pi, dim))
    y = turned(y + noise / n ** (1 / dim) * rng.standard_normal(y.shape), turn, rng)
    return Pair(in_order(points[:n]), Keypoints(y, np.arange(n - common, len(points))))


def described_tiles(rng: Generator, n: int, turn: float) -> Pair:
    """Tiles that only their descriptors can match: the noise hides every local pattern."""
    pair = tiles(rng, n, 0.7, turn=turn, noise=0.3)
    f, g = rng.standard_normal((2, n, 16), np.float32) / 4
    shared = pair.truth >= 0
    f[shared] = g[pair.truth[shared]] + 0.2 * f[shared]
    return Pair(replace(pair.source, features=f), replace(pair.target, features=g))


def shifting_parts(rng: Generator, shape: np.ndarray) -> Pair:
    """Landmark k of the 12 belongs to part k % 3, and each part shifts on its own."""
    y = shape + np.tile(0.5 * rng.standard_normal((3, 2)), (4, 1)) + 0.03 * rng.standard_normal((12, 2))
    return Pair(in_order(shape + 0.02 * rng.standard_normal((12, 2))), in_order(y))


def random_shape(rng: Generator) -> np.ndarray:
    return 0.7 * rng.standard_normal((12, 2))


def ten_shapes(rng: Generator, per_shape: int = 30) -> list[Pair]:
    return [shifting_parts(rng, shape) for shape in [random_shape(rng) for _ in range(10)] for _ in range(per_shape)]


def ideal_weights(pair: Pair) -> np.ndarray:
    parts = pair.source.labels % 3
    return np.asarray(parts[:, None] == parts, np.float64)


def far_turned(rng: Generator, n: int) -> Pair:
    x = rng.random((n, 2))
    y = x + 0.03 * np.sin(3 * x[:, ::-1] + rng.uniform(0, 2 * np.pi, 2)) + 0.03 / n**0.5 * rng.standard_normal(x.shape)
    return Pair(in_order(x), in_order(turned(y, 120, rng)))


def five_known(pair: Pair) -> np.ndarray:
    return np.where(pair.source.labels < 5, pair.truth, -1)


def two_objects(rng: Generator, size: int) -> Pair:
    """Two clouds of `size` points that turn and move apart."""
    clouds = rng.random((2, size, 2)) + np.array([[[0, 0]], [[1.3, 0]]])
    moved = [turned(cloud, rng.uniform(-35, 35), rng) + rng.uniform([0, -1], [0.3, 1]) for cloud in clouds]
    y = np.concatenate(moved) + 0.02 / size**0.5 * rng.standard_normal((2 * size, 2))
    return Pair(in_order(np.concatenate(clouds)), in_order(y))


def unrelated(rng: Generator, dim: int) -> Pair:
    """10 to 200 points a side, both uniform or both normal."""
    draw = rng.random if rng.random() < 0.5 else rng.standard_normal
    source, target = (in_order(draw((round(10 * 20 ** rng.random()), dim)), inliers=0) for _ in range(2))
    return Pair(source, target)
