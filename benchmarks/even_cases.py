"""Evenly sampled sets, real and generated: slices, bodies, rooms, films, grids, outlines and sky fields."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from benchmarks.peers import cheapest
from torch_atgm.datasets.transforms import turned


class Case(NamedTuple):
    """`score` takes the partners and the moved points, and gives the percent right."""

    x: np.ndarray
    y: np.ndarray
    options: dict[str, Any]
    score: Callable[[np.ndarray, np.ndarray], float]


def _files(data: Path, pattern: str) -> list[Path]:
    if not (paths := sorted(data.glob(pattern))):
        raise FileNotFoundError(f"no {pattern} under {data}")
    return paths


def _by_truth(x: np.ndarray, y: np.ndarray, truth: np.ndarray, f1: bool = False, **options: Any) -> Case:
    def score(indices: np.ndarray, _: np.ndarray) -> float:
        right, wanted = ((indices == truth) & (truth >= 0)).sum(), (truth >= 0).sum()
        return float(100 * right / ((wanted + (indices >= 0).sum()) / 2 if f1 else wanted))

    return Case(x, y, options, score)


def slices(data: Path) -> Iterator[Case]:
    """Neighbouring Visium slices, by Maynard et al., who drew the layers: the share of matches whose layers agree."""
    tables = {
        int(path.stem): np.genfromtxt(path, str, delimiter=",", skip_header=1) for path in _files(data, "visium/*")
    }
    for first, second in pairwise(tables):
        if second == first + 1:
            a, b = tables[first], tables[second]

            def score(indices: np.ndarray, _: np.ndarray, a: Any = a, b: Any = b) -> float:
                return float(100 * (a[:, 2] == b[indices, 2])[indices >= 0].sum() / max(1, (indices >= 0).sum()))

            yield Case(a[:, :2].astype(float), b[:, :2].astype(float), {"partial": True}, score)


def bodies(data: Path) -> Iterator[Case]:
    """FAUST, by Bogo et al., meshed apart: the share that lands within 5% of y's diagonal from the truth."""
    for file in map(np.load, _files(data, "faust/*.npz")):
        x, y = file["x"].astype(float), file["y"].astype(float)

        def score(_: np.ndarray, moved: np.ndarray, y: Any = y, file: Any = file) -> float:
            misses = y[KDTree(y).query(moved[file["x_rows"]])[1]] - y[file["y_rows"]]
            return float(100 * (np.linalg.norm(misses, axis=1) < 0.05 * np.linalg.norm(np.ptp(y, axis=0))).mean())

        yield Case(x, y, {}, score)


def kitchens(data: Path) -> Iterator[tuple[Case, Callable[[np.ndarray], float]]]:
    """Fragments of 7-Scenes with FPFH: the share of the overlap within 0.1 m, and beside it the RMS error."""
    for file in map(np.load, _files(data, "kitchen/*.npz")):
        x, y, pose = (file[name].astype(float) for name in ("x", "y", "pose"))
        truth = x @ pose[:3, :3].T + pose[:3, 3]

        def misses(moved: np.ndarray, truth: Any = truth, y: Any = y) -> np.ndarray:
            return np.asarray(np.linalg.norm(moved - truth, axis=1)[KDTree(y).query(truth)[0] < 0.05])

        options = {name: file[name] for name in ("x_features", "y_features")} | {"partial": True, "max_rotation": 180}
        yield (
            Case(x, y, options, lambda _, moved, misses=misses: 100 * (misses(moved) < 0.1).mean()),  # type: ignore[misc]
            lambda moved, misses=misses: (misses(moved) ** 2).mean() ** 0.5,  # type: ignore[misc]
        )


def _frames(path: Path, gap: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    (frames, counts), rng = np.unique(table[:, 0], return_counts=True), np.random.default_rng(0)
    starts = np.flatnonzero(np.minimum(counts[:-gap], counts[gap:]) >= 15)  # a walker comes into view, and leaves
    for first in starts[np.linspace(0, len(starts) - 1, 8).round().astype(int)]:
        a, b = (rng.permutation(table[table[:, 0] == frames[k]]) for k in (first, first + gap))
        same = a[:, 1, None] == b[:, 1]
        yield a[:, 2:], b[:, 2:], np.where(same.any(1), same.argmax(1), -1)


def films(data: Path, name: str, limited: bool) -> Iterator[Case]:
    """Cells, 8 frames apart for myoblasts and 3 for epidermis; F1. `max_shift` covers 99% of the true moves."""
    pairs = list(_frames(_files(data, f"tracks/{name}.csv")[0], 8 if name == "myoblasts" else 3))
    moves = np.concatenate([np.linalg.norm(x - y[truth], axis=1)[truth >= 0] for x, y, truth in pairs])
    limit: dict[str, Any] = {"max_shift": float(np.quantile(moves, 0.99))} if limited else {}
    return (_by_truth(x, y, truth, True, partial=True, **limit) for x, y, truth in pairs)


def markers(data: Path) -> Iterator[Case]:
    """Motion capture, half a second apart."""
    return (_by_truth(*pair) for path in _files(data, "tracks/markers-*") for pair in _frames(path, 5))


def centred(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The simplest rival: the nearest point, once the centres agree."""
    moved = case.x - case.x.mean(0) + case.y.mean(0)
    return KDTree(case.y).query(moved)[1], moved


def gated_assignment(case: Case, spacings: float) -> np.ndarray:
    gate = spacings * np.median(KDTree(case.y).query(case.y, 2)[0][:, 1])
    costs = np.minimum(cdist(case.x, case.y, "sqeuclidean") - gate**2, 0)
    indices = cheapest(costs)
    return np.where(costs[np.arange(len(costs)), indices] < 0, indices, -1)


def _kept(rng: Generator, points: np.ndarray, moved: np.ndarray, shares: tuple[float, float], **options: Any) -> Case:
    """Each side keeps its share of the points, in a random order."""
    rows, columns = (rng.permutation(len(points))[: round(share * len(points))] for share in shares)
    same = rows[:, None] == columns
    given: dict[str, Any] = {
        name: options.pop(name)[side]
        for name, side in (("x_features", rows), ("y_features", columns))
        if name in options
    }
    return _by_truth(points[rows], moved[columns], np.where(same.any(1), same.argmax(1), -1), **given, **options)


def _noisy(rng: Generator, points: np.ndarray, noise: float) -> np.ndarray:
    return points + noise * rng.standard_normal(points.shape)


def lattice(width: int, height: int) -> np.ndarray:
    return np.indices((width, height), float).reshape(2, -1).T - [width / 2, height / 2]


def grid(rng: Generator) -> Case:
    """A board of dots, tilted by 30 degrees before a camera."""
    dots, heading = lattice(20, 15), rng.uniform(0, 7)
    pose = Rotation.from_rotvec([0, 0, rng.uniform(-0.3, 0.3)]) * Rotation.from_rotvec(
        np.radians(30) * np.array([np.cos(heading), np.sin(heading), 0])
    )
    seen = pose.apply(np.pad(dots, ((0, 0), (0, 1)))) + np.array([0, 0, 30])
    return _kept(rng, dots, _noisy(rng, 1000 * seen[:, :2] / seen[:, 2:], 0.3), (1, 0.9))


def sky(rng: Generator) -> Case:
    """Pixels against raw RA and Dec, at Dec 60."""
    pixels = rng.uniform(0, 2000, (400, 2))
    angles = turned(_noisy(rng, pixels, 0.3), rng.uniform(0, 180), rng) * [-2e-4, 1e-4] + [150, 60]
    return _kept(rng, pixels, angles, (0.9, 0.9), partial=True, max_rotation=180, mirror=True)


def voxels(rng: Generator) -> Case:
    cells = rng.uniform(0, 100, (1500, 3))
    return _kept(rng, cells * [1, 1, 1 / 3], turned(_noisy(rng, cells, 0.2), 15, rng), (0.9, 0.9), partial=True)


def _on_shape(x: np.ndarray, y: np.ndarray, truth: np.ndarray, **options: Any) -> Case:
    """Right is within a spacing and a half of the true place."""
    reach = 1.5 * KDTree(y).query(y, 2)[0][:, 1].mean()
    return Case(x, y, options, lambda _, moved: float(100 * (np.linalg.norm(moved - truth, axis=1) < reach).mean()))


def curve(rng: Generator, *counts: int) -> list[np.ndarray]:
    sizes, phases = rng.normal(0, [0.15, 0.1, 0.06]), rng.uniform(0, 7, 3)
    angles = [(np.arange(count) + rng.random())[:, None] * 2 * np.pi / count for count in counts]
    return [(1 + np.sin(t * [2, 3, 5] + phases) @ sizes[:, None]) * np.hstack([np.cos(t), np.sin(t)]) for t in angles]


def outline(rng: Generator) -> Case:
    x, y = curve(rng, 100, 120)
    both = turned(np.concatenate([x, y]), rng.uniform(0, 180), rng)
    return _on_shape(x, both[100:], both[:100], max_rotation=180)


def bone(rng: Generator, count: int) -> np.ndarray:
    """Points on a random lumpy surface, in millimetres."""
    waves, directions = rng.normal(0, 2, (3, 4)), rng.standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(directions * (1 + 0.1 * np.sin(directions @ waves + 1).sum(1, keepdims=True)) * [48, 23, 17])


def patch(rng: Generator, probes: int = 60, count: int = 600) -> Case:
    """Points probed on half of a bone, nearly in place."""
    points = bone(rng, count + 4 * probes)
    truth = points[count:][points[count:, 0] > -5][:probes]
    x = _noisy(rng, turned(truth, 4, rng), 0.1) + rng.uniform(-1.5, 1.5, 3)
    return _on_shape(x, points[:count], truth, motion="rigid", max_shift=8)


def catalogues(rng: Generator) -> Case:
    stars = rng.uniform(0, 100, (540, 2))
    y = _noisy(rng, stars[240:], 0.02) + turned(np.array([[2.0, 0], [-2, 0]]), rng.uniform(0, 180), rng)[0]
    return _by_truth(stars[:300], y, np.maximum(np.arange(300) - 240, -1), partial=True, max_shift=3)


def three_marks(rng: Generator) -> Case:
    marks = rng.uniform(0, 100, (10, 2))
    y = turned(_noisy(rng, marks, 0.01), rng.uniform(0, 180), rng) + 5000
    return _kept(rng, marks, y, (0.3, 1), motion="rigid", max_rotation=180)


def brightness(rng: Generator) -> Case:
    """Crowded diffusion, with one feature a point."""
    spots, values = rng.uniform(0, 20, (400, 2)), rng.standard_normal((400, 1))
    features = {f"{side}_features": _noisy(rng, values, 0.1) for side in "xy"}
    return _kept(rng, spots, _noisy(rng, spots, 0.45), (0.94, 0.94), partial=True, **features)


def few_cells(rng: Generator) -> Case:
    cells = rng.uniform(0, 300, (29, 2))
    y = turned(_noisy(rng, cells, 1), rng.uniform(0, 30), rng) + rng.uniform(-30, 30, 2)
    return _kept(rng, cells, y, (0.62, 0.62), partial=True, motion="rigid")


def large_patch(rng: Generator) -> Case:
    return patch(rng, 40, 3000)


# Each with the percent at which a draw counts as right.
KINDS: dict[str, tuple[Callable[[Generator], Case], float]] = {
    "A tilted grid": (grid, 95),
    "Pixels against RA and Dec": (sky, 95),
    "Voxels, one axis shrunk threefold": (voxels, 95),
    "An outline, sampled twice": (outline, 95),
    "60 probes on 600 samples": (patch, 95),
    "40 probes on 3000 samples": (large_patch, 95),
    "Catalogues with a fifth in common": (catalogues, 95),
    "Three marks among ten": (three_marks, 95),
    "Crowded diffusion with brightness": (brightness, 80),
    "18 cells with 11 in common": (few_cells, 90),
}


def _blob(rng: Generator) -> np.ndarray:
    """A lattice within a random outline."""
    points, sizes, phases = lattice(60, 60) + rng.random(2), rng.normal(0, 0.13, 4), rng.uniform(0, 7, 4)
    edge = 14 * (1 + np.sin(np.arctan2(*points.T)[:, None] * [2, 3, 4, 5] + phases) @ sizes)
    return _noisy(rng, points[np.linalg.norm(points, axis=1) < edge], 0.02)


def _room(rng: Generator) -> np.ndarray:
    """A floor, two walls and some boxes, thinned to voxels."""
    size, faces = rng.uniform([2, 2, 1.2], [3.5, 3.5, 2]), []
    boxes = [(rng.uniform(0, size * [0.8, 0.8, 0]), rng.uniform(0.3, 1, 3), 1) for _ in range(5)]
    for corner, sides, end in [(np.zeros(3), size, 0), *boxes]:
        for axis in range(3):
            points = rng.random((int(1500 * sides.prod() / sides[axis]), 3))
            points[:, axis] = end
            faces.append(corner + points * sides)
    points = turned(_noisy(rng, np.concatenate(faces), 0.004), rng.uniform(0, 20), rng)
    return np.asarray(points[np.unique(np.floor(points / 0.1), axis=0, return_index=True)[1]])


def _disks(rng: Generator) -> np.ndarray:
    """Points that keep their distance, as cells do."""
    points = rng.random((4000, 2)) * rng.uniform(0.8, 1.25, 2)
    kept = np.ones(len(points), bool)
    for first, second in sorted(KDTree(points).query_pairs(0.04)):
        kept[second] &= not kept[first]
    return np.asarray(points[kept])


UNRELATED: dict[str, Callable[[Generator], np.ndarray]] = {
    "Lattices with other outlines": _blob,
    "Rooms": _room,
    "Lumpy surfaces": lambda rng: bone(rng, 1500) * rng.uniform(0.6, 1.6, 3),
    "Closed curves": lambda rng: curve(rng, int(rng.integers(80, 160)))[0],
    "Evenly spaced cells": _disks,
}
